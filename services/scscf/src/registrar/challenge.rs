//! Asking the HSS how a user authenticates, and challenging them (TS 24.229 §5.4.1.2.1, TS 29.228 §6.3).

use ims_cx::ServerAssignmentType::AuthenticationTimeout;
use ims_cx::multimedia_auth_answer::Vector as Offered;
use ims_cx::{AuthenticationScheme, MultimediaAuthAnswer, MultimediaAuthRequest, ResultCode, Resynchronisation};
use ims_history::Cause;
use ims_identity::Impi;

use super::procedure::{Action, Input, Next};
use crate::authentication::{Authenticator, Basis, Proof, comes_from};
use crate::record::{RegisterResult, StoredAnswer, UserRecord, Vector};
use crate::{Refusal, Result, hss};

#[derive(Default)]
pub struct VectorRequest {
    /// The scheme that the MAR names, and after it those to try if the HSS lacks that.
    schemes: Vec<AuthenticationScheme>,
    auts: Option<Resynchronisation>,
    /// The REGISTER answered the open challenge, and is challenged all the same.
    was_answer: bool,
    /// The HSS has been asked for the phone's address once already.
    is_second_lookup: bool,
}

impl VectorRequest {
    pub fn new(auth: &Authenticator<'_>, record: &UserRecord, was_answer: bool) -> Self {
        Self { schemes: auth.schemes_to_ask_for(&record.user), was_answer, ..Self::default() }
    }

    pub fn resynchronising(auts: Resynchronisation) -> Self {
        Self { schemes: vec![AuthenticationScheme::Aka], auts: Some(auts), ..Self::default() }
    }

    pub fn step(&mut self, auth: &Authenticator<'_>, record: &mut UserRecord, input: Input) -> Result<Next> {
        match (input, &record.user.challenge) {
            // A challenge replaces an open one (TS 33.203 §N.2.2.3). The HSS keeps a pending flag for each implicit
            // set, so the authentication of another set must be ended first.
            (Input::Start, Some(open)) if open.impu != auth.register.impu() => {
                let sar = hss::sar(&open.server_name, Some(&record.impi), &open.impu, AuthenticationTimeout);
                Ok(Next::Perform(Action::Sar(sar)))
            }
            (Input::Maa(maa), _) => self.take_vector(auth, record, maa),
            _ => self.mar(auth),
        }
    }

    fn mar(&self, auth: &Authenticator<'_>) -> Result<Next> {
        let register = auth.register;
        let mar = MultimediaAuthRequest {
            private_identity: register.registrant.impi.to_string(),
            public_identity: register.impu().into(),
            server_name: auth.config.name.as_str().into(),
            scheme: self.schemes.first().copied().ok_or(Refusal::NoScheme)?.into(),
            resynchronisation: self.auts.clone(),
            private_identity_derived: register.registrant.impi_is_derived,
            preferred_scheme: auth.likely_scheme().into(),
            receipt: register.receipt_for_hss(),
        };
        Ok(Next::Perform(Action::Mar(mar)))
    }

    fn take_vector(
        &mut self,
        auth: &Authenticator<'_>,
        record: &mut UserRecord,
        maa: MultimediaAuthAnswer,
    ) -> Result<Next> {
        let offered = match (maa.result(), maa.vector) {
            (ResultCode::Success, Some(offered)) => offered,
            (ResultCode::Success | ResultCode::AuthSchemeNotSupported, _) if self.auts.is_none() => {
                self.schemes.remove(0);
                return self.mar(auth);
            }
            (refused, _) => {
                return match Refusal::from_hss(refused) {
                    Refusal::HssRefused(_) | Refusal::NoScheme if self.auts.is_some() => {
                        Ok(Next::Fail(Cause::WrongAuts, "the HSS found the AUTS wrong"))
                    }
                    refusal => Err(refusal),
                };
            }
        };
        if auth.register.registrant.impi_is_derived
            && let Ok(owner) = Impi::parse(&maa.private_identity)
            && owner != record.impi
        {
            return Ok(Next::Perform(Action::Redirect(owner)));
        }
        record.user.vacant_revision = maa.vacant_revision;
        match offered {
            Offered::Aka(vector) => Ok(self.challenge(auth, record, Vector::Aka(vector))),
            Offered::Digest(vector) => Ok(self.challenge(auth, record, Vector::Digest(vector))),
            Offered::Giba(giba) => self.giba(auth, record, giba.address),
            Offered::Nass(nass) => {
                Ok(check_location(auth, record, AuthenticationScheme::NassBundled, nass.line_identifiers))
            }
        }
    }

    fn challenge(&self, auth: &Authenticator<'_>, record: &mut UserRecord, vector: Vector) -> Next {
        let (random, answer) =
            (auth.config.cscf.context.entropy.bytes(), StoredAnswer::with(RegisterResult::Challenged));
        let answer = match auth.challenge(&mut record.user, vector, self.auts.is_some(), random) {
            Some((cause, text)) => {
                tracing::info!(impi = %record.impi, cause = "a wrong response, challenged again", "authentication failed");
                answer.because(cause, text)
            }
            None if self.was_answer => {
                answer.because(Cause::BadCredentials, "it came outside IPsec, or had an unexpected nonce count")
            }
            None => answer,
        };
        Next::Answer(answer)
    }

    /// §5.4.1.2.1E steps 3 and 4: if the address does not match, the HSS is asked once more, since the packet core's
    /// update may reach it after the REGISTER. If the record already had an address, this MAR was that second query.
    fn giba(&mut self, auth: &Authenticator<'_>, record: &mut UserRecord, address: String) -> Result<Next> {
        let (scheme, addresses) = (AuthenticationScheme::Giba, vec![address]);
        let may_ask_again = !self.is_second_lookup && record.user.locations.is_empty();
        if may_ask_again && !comes_from(auth.register, scheme, &addresses) {
            *self = Self { schemes: vec![scheme], is_second_lookup: true, ..Self::default() };
            return self.mar(auth);
        }
        Ok(check_location(auth, record, scheme, addresses))
    }
}

/// The bundled schemes have no challenge: the access network vouches for where the request comes from.
fn check_location(
    auth: &Authenticator<'_>,
    record: &mut UserRecord,
    scheme: AuthenticationScheme,
    locations: Vec<String>,
) -> Next {
    let is_there = comes_from(auth.register, scheme, &locations);
    if is_there || record.user.scheme() == scheme {
        record.user.locations = locations;
    }
    match is_there {
        true => Next::Accept(Proof::new(scheme, Basis::Location)),
        false => Next::Fail(Cause::WrongLocation, "the request is not from the user's address or line"),
    }
}
