//! One REGISTER from its arrival to its answer: read the record, decide, tell the HSS, swap, and only then respond.

use ims_cx::ServerAssignmentType::{self, AuthenticationFailure, AuthenticationTimeout};
use ims_cx::{Binding, CxError, ResultCode, Resynchronisation};
use ims_runtime::{UnixTime, trace};
use ims_sip::{Request, Response};
use ims_store::{Loaded, Swap};

use crate::authentication::{Attempt, Proof, Verdict};
use crate::record::{Answered, Outcome, REPEAT_WINDOW, Registration, User};
use crate::refusal::Refusal;
use crate::register::{Intent, Register};
use crate::{Scscf, bindings};

/// How often a request starts again because another one for the same user was stored first.
const ATTEMPTS: usize = 5;

/// One reading of a user's record, and the changes made to it since.
struct Draft {
    impi: String,
    user: User,
    now: UnixTime,
    /// Whether the HSS has been told of bindings that this draft has and the store does not yet.
    hss_is_ahead: bool,
}

enum Step {
    Answer(Answered),
    /// The derived private identity was not the user's, and this one is.
    Redirect(String),
}

impl Scscf {
    pub(crate) async fn register(&self, request: &Request) -> Result<Response, Refusal> {
        let register = Register::read(request, &self.cscf.domain, &self.settings)?;
        let mut impi = register.registrant.impi.to_string();
        for _ in 0..ATTEMPTS {
            let Loaded { record, revision } = self.users.get(&impi).await?;
            let (user, now) = (record.unwrap_or_default(), self.cscf.context.clock.now());
            let is_repeat = |last: &&Answered| last.fingerprint == register.fingerprint && last.until > now.as_millis();
            if let Some(last) = user.last.as_ref().filter(is_repeat) {
                return Ok(self.respond(&register, &user, last, now));
            }

            let mut draft = Draft { impi, user, now, hss_is_ahead: false };
            let answered = match self.decide(&register, &mut draft).await? {
                Step::Answer(answered) => answered,
                Step::Redirect(owner) => {
                    impi = owner;
                    continue;
                }
            };
            let response = self.respond(&register, &draft.user, &answered, now);
            let until = (now + REPEAT_WINDOW).as_millis();
            draft.user.last = Some(Answered { fingerprint: register.fingerprint, until, ..answered });
            impi = draft.impi;
            match self.users.swap(&impi, revision, draft.user.into_change(now).as_ref()).await? {
                Swap::Done => return Ok(response),
                Swap::Conflict if draft.hss_is_ahead => self.realign_hss(&impi).await?,
                Swap::Conflict => {}
            }
        }
        Err(Refusal::Contended)
    }

    async fn decide(&self, register: &Register<'_>, draft: &mut Draft) -> Result<Step, Refusal> {
        trace::attribute("ims.impi", || draft.impi.clone());
        let attempt = Attempt { register, home: &self.cscf.domain, settings: &self.settings, now: draft.now };
        match attempt.judge(&draft.user) {
            Verdict::Challenge => self.challenge(&attempt, draft, None, 0).await,
            Verdict::Resynchronise(auts, count) => match self.challenge(&attempt, draft, Some(auts), count).await {
                Err(Refusal::HssRefused(_)) => self.fail(draft, "the HSS found the AUTS wrong").await,
                other => other,
            },
            Verdict::Failed(cause) => self.fail(draft, cause).await,
            Verdict::Authenticated(proof) => match self.accept(register, draft, proof).await {
                // The HSS has the user at another S-CSCF, and only an authentication moves them here.
                Err(Refusal::HssRefused(ResultCode::IdentityAlreadyRegistered)) => {
                    self.challenge(&attempt, draft, None, 0).await
                }
                other => other.map(Step::Answer),
            },
        }
    }

    /// §5.4.1.2.1. The new challenge replaces an open one (TS 33.203 §N.2.2.3).
    async fn challenge(
        &self,
        attempt: &Attempt<'_>,
        draft: &mut Draft,
        auts: Option<Resynchronisation>,
        resynchronisations: u32,
    ) -> Result<Step, Refusal> {
        // The pending flag is kept for each implicit set, and this challenge's end would not clear another's.
        if draft.user.challenge.as_ref().is_some_and(|open| open.impu != attempt.register.impu()) {
            self.end_challenge(&draft.impi, &mut draft.user, AuthenticationTimeout).await?;
        }
        let (owner, vector) = self.hss.vector(attempt.register, attempt.likely_scheme(), auts).await?;
        if attempt.register.registrant.impi_is_derived && !owner.is_empty() && owner != draft.impi {
            return Ok(Step::Redirect(owner));
        }
        let challenge = attempt.challenge(vector, resynchronisations, self.cscf.context.entropy.bytes());
        if attempt.is_wrong_guess(&challenge) {
            tracing::info!(impi = draft.impi, cause = "a wrong response to no open challenge", "authentication failed");
        }
        draft.user.challenge = Some(challenge);
        Ok(Step::Answer(Answered::with(Outcome::Challenged)))
    }

    /// TS 24.228 §6.9.3. A registration that the user already has stays as it is.
    async fn fail(&self, draft: &mut Draft, cause: &'static str) -> Result<Step, Refusal> {
        tracing::info!(impi = draft.impi, cause, "authentication failed");
        trace::attribute("ims.authentication_failure", || cause);
        self.end_challenge(&draft.impi, &mut draft.user, AuthenticationFailure).await?;
        Ok(Step::Answer(Answered::with(Outcome::AuthenticationFailed)))
    }

    /// §5.4.1.2.2 from step 5, and §5.4.1.4.
    async fn accept(&self, register: &Register<'_>, draft: &mut Draft, proof: Proof) -> Result<Answered, Refusal> {
        let mut answered = match register.intent {
            Intent::Query => Answered::with(Outcome::Accepted),
            _ => self.rebind(register, draft, &proof).await?,
        };
        if proof.ends_challenge && draft.hss_is_ahead {
            draft.user.challenge = None;
        } else if proof.ends_challenge {
            // No SAR has gone out, and the HSS still waits for one.
            self.end_challenge(&draft.impi, &mut draft.user, AuthenticationTimeout).await?;
        }
        draft.user.digest = proof.session;
        answered.rspauth = proof.rspauth;
        Ok(answered)
    }

    async fn rebind(&self, register: &Register<'_>, draft: &mut Draft, proof: &Proof) -> Result<Answered, Refusal> {
        let (impi, impu, now) = (&draft.impi, register.impu(), draft.now);
        let live = |set: Option<&Registration>| -> Vec<Binding> {
            set.into_iter().flat_map(|set| set.live_bindings(now)).cloned().collect()
        };
        let had = live(draft.user.registration(impu));
        let kind =
            if had.is_empty() { ServerAssignmentType::Registration } else { ServerAssignmentType::ReRegistration };
        let bound = match bindings::apply(had, register, self.settings.max_contacts.into(), now) {
            Ok(bound) => bound,
            Err(outcome) => return Ok(Answered::with(outcome)),
        };
        let mut answered = Answered { removed: bound.removed, ..Answered::with(Outcome::Accepted) };

        if bound.bindings.is_empty() {
            self.hss.release(impi, impu, ServerAssignmentType::UserDeregistration).await?;
            let released = draft.user.registrations.extract_if(.., |set| set.covers(impu)).last();
            answered.released = released.map(|set| set.profile);
        } else {
            let mut set = Registration {
                profile: Default::default(),
                bindings: bound.bindings,
                scheme: proof.scheme.into(),
                icid: register.charging("icid-value"),
                orig_ioi: register.charging("orig-ioi"),
            };
            set.profile = self.hss.register(impi, impu, kind, set.restoration_info()).await?;
            // An identity may have joined a set that is already registered under its old members.
            let overlaps = |old: &mut Registration| old.profile.identities().any(|it| set.covers(&it.identity));
            let superseded: Vec<_> = draft.user.registrations.extract_if(.., overlaps).collect();
            if let Some(old) = superseded.iter().find(|old| !old.covers(impu))
                && let Ok(merged) = bindings::apply(live(Some(old)), register, self.settings.max_contacts.into(), now)
            {
                set.bindings = merged.bindings;
                self.hss.refresh(impi, &set).await?;
            }
            draft.user.registrations.push(set);
        }
        draft.hss_is_ahead = true;
        Ok(answered)
    }

    /// Closes the open challenge without a registration. The HSS forgets our name unless the user is registered.
    pub(crate) async fn end_challenge(
        &self,
        impi: &str,
        user: &mut User,
        why: ServerAssignmentType,
    ) -> Result<(), CxError> {
        let Some(challenge) = user.challenge.take() else { return Ok(()) };
        self.hss.release(impi, &challenge.impu, why).await
    }

    /// After a lost swap, our SAR may have reached the HSS later than the winner's. Tells it what the store holds.
    pub(crate) async fn realign_hss(&self, impi: &str) -> Result<(), Refusal> {
        for registration in self.users.get(impi).await?.record.unwrap_or_default().registrations {
            self.hss.refresh(impi, &registration).await?;
        }
        Ok(())
    }
}
