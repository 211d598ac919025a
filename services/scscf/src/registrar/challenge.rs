//! Asking the HSS how a user authenticates, and challenging them (TS 24.229 §5.4.1.2.1, TS 29.228 §6.3).

use ims_cx::ServerAssignmentType::AuthenticationTimeout;
use ims_cx::multimedia_auth_answer::Vector as Offered;
use ims_cx::{AuthenticationScheme, MultimediaAuthAnswer, MultimediaAuthRequest, ResultCode, Resynchronisation};
use ims_history::Cause;
use ims_identity::Impi;

use super::{Registrar, Stage, Step};
use crate::authentication::{Basis, Proof};
use crate::draft::Draft;
use crate::hss;
use crate::procedure::Action;
use crate::record::{Answered, Outcome, Vector};
use crate::refusal::Refusal;

#[derive(Default)]
pub struct VectorRequest {
    /// The scheme that the MAR names, and after it those to try if the HSS lacks that.
    pub schemes: Vec<AuthenticationScheme>,
    pub auts: Option<Resynchronisation>,
    /// The REGISTER answered the open challenge, and is challenged all the same.
    pub was_answer: bool,
    /// The HSS has been asked for the phone's address once already.
    pub is_second_lookup: bool,
}

impl VectorRequest {
    pub fn after(auts: Resynchronisation) -> Self {
        Self { schemes: vec![AuthenticationScheme::Aka], auts: Some(auts), ..Self::default() }
    }
}

impl Registrar<'_> {
    pub(super) fn vector_request(&self, draft: &Draft) -> VectorRequest {
        VectorRequest { schemes: self.attempt(draft.now).schemes_to_ask_for(&draft.user), ..VectorRequest::default() }
    }

    /// A challenge replaces an open one (TS 33.203 §N.2.2.3).
    pub(super) fn fetch_vector(&mut self, draft: &Draft, request: VectorRequest) -> Step {
        // The pending flag is kept for each implicit set, and this challenge's end would not clear another's.
        match draft.user.challenge.as_ref().filter(|open| open.impu != self.register.impu()) {
            Some(open) => {
                let sar = hss::sar(&open.server_name, Some(&draft.impi), &open.impu, AuthenticationTimeout);
                self.wait(Stage::EndingOtherChallenge(request), Action::Sar(sar))
            }
            None => self.send_mar(draft, request),
        }
    }

    pub(super) fn send_mar(&mut self, draft: &Draft, request: VectorRequest) -> Step {
        let register = self.register;
        let mar = MultimediaAuthRequest {
            private_identity: register.registrant.impi.to_string(),
            public_identity: register.impu().into(),
            server_name: self.rules.name.as_str().into(),
            scheme: request.schemes.first().copied().ok_or(Refusal::NoScheme)?.into(),
            resynchronisation: request.auts.clone(),
            private_identity_derived: register.registrant.impi_is_derived,
            preferred_scheme: self.attempt(draft.now).likely_scheme().into(),
            receipt: register.receipt_for_hss(),
        };
        self.wait(Stage::FetchingVector(request), Action::Mar(mar))
    }

    pub(super) fn take_vector(
        &mut self,
        draft: &mut Draft,
        mut request: VectorRequest,
        maa: MultimediaAuthAnswer,
    ) -> Step {
        let offered = match (maa.result(), maa.vector) {
            (ResultCode::Success, Some(offered)) => offered,
            (ResultCode::Success | ResultCode::AuthSchemeNotSupported, _) if request.auts.is_none() => {
                request.schemes.remove(0);
                return self.send_mar(draft, request);
            }
            (refused, _) => {
                return match Refusal::from_hss(refused) {
                    Refusal::HssRefused(_) | Refusal::NoScheme if request.auts.is_some() => {
                        self.fail(draft, Cause::WrongAuts, "the HSS found the AUTS wrong")
                    }
                    refusal => Err(refusal),
                };
            }
        };
        if self.register.registrant.impi_is_derived
            && let Ok(owner) = Impi::parse(&maa.private_identity)
            && owner != draft.impi
        {
            return Ok(Action::Redirect(owner));
        }
        draft.user.vacant_revision = maa.vacant_revision;
        match offered {
            Offered::Aka(vector) => self.challenge(draft, &request, Vector::Aka(vector)),
            Offered::Digest(vector) => self.challenge(draft, &request, Vector::Digest(vector)),
            Offered::Giba(giba) => self.giba(draft, &request, giba.address),
            Offered::Nass(nass) => self.locate(draft, AuthenticationScheme::NassBundled, nass.line_identifiers),
        }
    }

    fn challenge(&self, draft: &mut Draft, request: &VectorRequest, vector: Vector) -> Step {
        let (random, answered) = (self.rules.cscf.context.entropy.bytes(), Answered::with(Outcome::Challenged));
        let answered = match self.attempt(draft.now).challenge(&mut draft.user, vector, request.auts.is_some(), random)
        {
            Some((cause, text)) => {
                tracing::info!(impi = %draft.impi, cause = "a wrong response, challenged again", "authentication failed");
                answered.because(cause, text)
            }
            None if request.was_answer => {
                answered.because(Cause::BadCredentials, "it came outside IPsec, or had an unexpected nonce count")
            }
            None => answered,
        };
        self.answer(draft, answered)
    }

    /// §5.4.1.2.1E steps 3 and 4: an address that does not match is asked for once more, since the packet core's
    /// word may reach the HSS later than the REGISTER reaches us. With one stored, that was the query just made.
    fn giba(&mut self, draft: &mut Draft, request: &VectorRequest, address: String) -> Step {
        let (scheme, addresses) = (AuthenticationScheme::Giba, vec![address]);
        let may_ask_again = !request.is_second_lookup && draft.user.locations.is_empty();
        if may_ask_again && !self.attempt(draft.now).comes_from(scheme, &addresses) {
            let again = VectorRequest { schemes: vec![scheme], is_second_lookup: true, ..VectorRequest::default() };
            return self.send_mar(draft, again);
        }
        self.locate(draft, scheme, addresses)
    }

    /// The bundled schemes have no challenge: the access network vouches for where the request comes from.
    fn locate(&mut self, draft: &mut Draft, scheme: AuthenticationScheme, locations: Vec<String>) -> Step {
        let is_there = self.attempt(draft.now).comes_from(scheme, &locations);
        if is_there || draft.user.scheme() == scheme {
            draft.user.locations = locations;
        }
        match is_there {
            true => self.accept(draft, Proof::new(scheme, Basis::Lookup)),
            false => self.fail(draft, Cause::WrongLocation, "the request is not from the user's address or line"),
        }
    }
}
