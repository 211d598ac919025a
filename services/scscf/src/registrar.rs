//! One REGISTER from its arrival to its answer: read the record, decide, tell the HSS, swap, and only then respond.

use std::sync::Arc;

use ims_cscf::Protection;
use ims_cx::ServerAssignmentType::{self, AuthenticationFailure, AuthenticationTimeout};
use ims_cx::multimedia_auth_answer::Vector as Offered;
use ims_cx::{AuthenticationScheme, CxError, Resynchronisation};
use ims_history::Cause;
use ims_runtime::{UnixTime, trace};
use ims_sip::{Request, Response};

use crate::Scscf;
use crate::authentication::{Attempt, Basis, Proof, Verdict};
use crate::draft::{ATTEMPTS, Draft};
use crate::hss::Offer;
use crate::record::{Answered, Outcome, REPEAT_WINDOW, Vector};
use crate::refusal::Refusal;
use crate::register::Register;

enum Step {
    Answer(Answered),
    /// The derived private identity was not the user's, and this one is.
    Redirect(String),
}

impl Scscf {
    pub(crate) async fn register(self: &Arc<Self>, request: &Request) -> Result<Response, Refusal> {
        let register = Register::read(request, &self.cscf.domain, &self.settings)?;
        let mut owner = None;
        for _ in 0..ATTEMPTS {
            let mut draft = self.load(owner.as_deref().unwrap_or(register.registrant.impi.as_str())).await?;
            let now = draft.now;
            let is_repeat = |last: &&Answered| last.fingerprint == register.fingerprint && last.until > now.as_millis();
            if let Some(last) = draft.user.last.as_ref().filter(is_repeat) {
                return Ok(self.respond(&register, &draft, last));
            }

            if is_overtaken(&register, &draft) {
                return Err(Refusal::Overtaken);
            }
            let answered = match self.decide(&register, &mut draft).await {
                Ok(Step::Answer(answered)) => answered,
                Ok(Step::Redirect(impi)) => {
                    owner = Some(impi);
                    continue;
                }
                Err(Refusal::Behind(backup)) => {
                    Box::pin(self.catch_up(&draft.impi, draft.revision, *backup)).await?;
                    continue;
                }
                Err(refusal) => return Err(refusal),
            };
            let response = self.respond(&register, &draft, &answered);
            let until = (now + REPEAT_WINDOW).as_millis();
            draft.user.last =
                Some(Answered { fingerprint: register.fingerprint, until, receipt: register.receipt, ..answered });
            if self.save(draft).await? {
                return Ok(response);
            }
        }
        Err(Refusal::Contended)
    }

    async fn decide(self: &Arc<Self>, register: &Register<'_>, draft: &mut Draft) -> Result<Step, Refusal> {
        trace::attribute("ims.impi", || draft.impi.clone());
        let attempt = Attempt { register, home: &self.cscf.domain, settings: &self.settings, now: draft.now };
        if draft.user.registrations.is_empty() && attempt.answered(&draft.user).is_none() {
            self.meet_unknown(register, draft).await?;
        }
        match attempt.judge(&mut draft.user)? {
            Verdict::Challenge => {
                let was_answer = attempt.answered(&draft.user).is_some();
                Ok(match self.authenticate(&attempt, draft, None).await? {
                    Step::Answer(it) if was_answer && it.outcome() == Outcome::Challenged && it.detail.is_empty() => {
                        let text = "it came outside IPsec, or had an unexpected nonce count";
                        Step::Answer(it.because(Cause::BadCredentials, text))
                    }
                    step => step,
                })
            }
            Verdict::Resynchronise(auts) => match self.authenticate(&attempt, draft, Some(auts)).await {
                Err(Refusal::HssRefused(_)) => {
                    self.fail(register, draft, Cause::WrongAuts, "the HSS found the AUTS wrong").await
                }
                other => other,
            },
            Verdict::Failed(cause, text) => self.fail(register, draft, cause, text).await,
            Verdict::Authenticated(proof) => match self.accept(register, draft, proof).await {
                // The HSS has the user at another S-CSCF, and only an authentication moves them here.
                Err(Refusal::Elsewhere) => self.authenticate(&attempt, draft, None).await,
                other => other,
            },
        }
    }

    /// §5.4.1.2.3A, §5.4.1.2.3B, §5.4.1.4.1A: the P-CSCF may vouch for a user of whom we know nothing.
    async fn meet_unknown(&self, register: &Register<'_>, draft: &Draft) -> Result<(), Refusal> {
        let Some(protection) = register.registrant.protection().filter(|it| *it != Protection::No) else {
            return Ok(());
        };
        let is_secured = matches!(protection, Protection::Yes | Protection::TlsYes);
        if !self.cscf.settings.restoration {
            // Without a response it is a new attempt, from an address that the P-CSCF still knows.
            let is_claim = is_secured || register.registrant.param("response").is_some();
            return if is_claim && draft.user.challenge.is_none() { Err(Refusal::UnknownRegistration) } else { Ok(()) };
        }
        // Any other is challenged, and restored by the SAR that follows.
        match Box::pin(self.check_known(draft, register.impu(), is_secured)).await {
            Err(Refusal::Elsewhere) => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    /// §5.4.1.2.1: asks the HSS how this user authenticates. A challenge replaces an open one (TS 33.203 §N.2.2.3).
    async fn authenticate(
        self: &Arc<Self>,
        attempt: &Attempt<'_>,
        draft: &mut Draft,
        auts: Option<Resynchronisation>,
    ) -> Result<Step, Refusal> {
        let (register, is_resynchronisation) = (attempt.register, auts.is_some());
        // The pending flag is kept for each implicit set, and this challenge's end would not clear another's.
        if let Some(open) = draft.user.challenge.as_ref().filter(|open| open.impu != register.impu()) {
            self.hss.release(&draft.impi, &open.impu, AuthenticationTimeout).await?;
        }
        let Offer { impi: owner, vector: offered, vacant_revision } =
            self.hss.vector(register, attempt.likely_scheme(), auts).await?;
        if register.registrant.impi_is_derived && !owner.is_empty() && owner != draft.impi {
            return Ok(Step::Redirect(owner));
        }
        draft.user.vacant_revision = vacant_revision;
        let vector = match offered {
            Offered::Aka(vector) => Vector::Aka(vector),
            Offered::Digest(vector) => Vector::Digest(vector),
            Offered::Giba(giba) => return Box::pin(self.giba(attempt, draft, giba.address)).await,
            Offered::Nass(nass) => {
                let located = self.locate(attempt, draft, AuthenticationScheme::NassBundled, nass.line_identifiers);
                return Box::pin(located).await;
            }
        };
        let random = self.cscf.context.entropy.bytes();
        if let Some((cause, text)) = attempt.challenge(&mut draft.user, vector, is_resynchronisation, random) {
            tracing::info!(impi = draft.impi, cause = "a wrong response, challenged again", "authentication failed");
            return Ok(Step::Answer(Answered::with(Outcome::Challenged).because(cause, text)));
        }
        Ok(Step::Answer(Answered::with(Outcome::Challenged)))
    }

    /// §5.4.1.2.1E steps 3 and 4: an address that does not match is asked for once more, since the packet core's
    /// word may reach the HSS later than the REGISTER reaches us. With one stored, that was the query just made.
    async fn giba(
        self: &Arc<Self>,
        attempt: &Attempt<'_>,
        draft: &mut Draft,
        address: String,
    ) -> Result<Step, Refusal> {
        let (scheme, mut addresses) = (AuthenticationScheme::Giba, vec![address]);
        if draft.user.locations.is_empty()
            && !attempt.comes_from(scheme, &addresses)
            && let Offered::Giba(again) = self.hss.vector(attempt.register, scheme, None).await?.vector
        {
            addresses = vec![again.address];
        }
        self.locate(attempt, draft, scheme, addresses).await
    }

    /// The bundled schemes have no challenge: the access network vouches for where the request comes from.
    async fn locate(
        self: &Arc<Self>,
        attempt: &Attempt<'_>,
        draft: &mut Draft,
        scheme: AuthenticationScheme,
        locations: Vec<String>,
    ) -> Result<Step, Refusal> {
        let is_there = attempt.comes_from(scheme, &locations);
        if is_there || draft.user.scheme() == scheme {
            draft.user.locations = locations;
        }
        match is_there {
            true => self.accept(attempt.register, draft, Proof::new(scheme, Basis::Lookup)).await,
            false => {
                self.fail(
                    attempt.register,
                    draft,
                    Cause::WrongLocation,
                    "the request is not from the user's address or line",
                )
                .await
            }
        }
    }

    /// TS 24.228 §6.9.3. A registration that the user already has stays as it is.
    async fn fail(
        &self,
        register: &Register<'_>,
        draft: &mut Draft,
        cause: Cause,
        text: &'static str,
    ) -> Result<Step, Refusal> {
        tracing::info!(impi = draft.impi, cause = text, "authentication failed");
        trace::attribute("ims.authentication_failure", || text);
        self.end_authentication(draft, register.impu(), AuthenticationFailure).await?;
        Ok(Step::Answer(Answered::with(Outcome::AuthenticationFailed).because(cause, text)))
    }

    async fn accept(
        self: &Arc<Self>,
        register: &Register<'_>,
        draft: &mut Draft,
        mut proof: Proof,
    ) -> Result<Step, Refusal> {
        let (basis, rspauth) = (proof.basis, std::mem::take(&mut proof.rspauth));
        let attempt = Attempt { register, home: &self.cscf.domain, settings: &self.settings, now: draft.now };
        attempt.remember(&mut draft.user, proof, self.cscf.context.entropy.bytes());
        let applied = self.apply(register, draft).await?;
        match basis {
            Basis::Standing => {}
            Basis::Answer | Basis::Lookup if applied.is_reported => draft.user.challenge = None,
            // The HSS still waits for a SAR.
            Basis::Answer | Basis::Lookup => {
                self.end_authentication(draft, register.impu(), AuthenticationTimeout).await?
            }
        }
        let answered = Answered { rspauth, ..applied.answered };
        if let Some(mut notice) = applied.notice {
            notice.enclose(register, &draft.impi, || self.respond(register, draft, &answered));
            draft.post(notice);
        }
        Ok(Step::Answer(answered))
    }

    /// Closes an authentication without a registration. The HSS forgets our name unless the user is registered.
    pub(crate) async fn end_authentication(
        &self,
        draft: &mut Draft,
        impu: &str,
        why: ServerAssignmentType,
    ) -> Result<(), CxError> {
        let challenged = draft.user.challenge.take().map(|challenge| challenge.impu);
        self.hss.release(&draft.impi, challenged.as_deref().unwrap_or(impu), why).await
    }
}

/// Whether the request has waited somewhere, as in the socket of a frozen replica, while the phone went on without it.
fn is_overtaken(register: &Register<'_>, draft: &Draft) -> bool {
    let Some(own) = register.receipt else { return false };
    let (received, last) = (UnixTime::from_millis(own.at), draft.user.last.as_ref().and_then(|last| last.receipt));
    received + REPEAT_WINDOW < draft.now || last.is_some_and(|last| own.is_overtaken_by(&last))
}
