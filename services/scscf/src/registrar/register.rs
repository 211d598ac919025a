//! The order of steps for one REGISTER (TS 24.229 §5.4.1), as a [`Procedure`].
//!
//! `challenge` fetches a vector from the HSS, and `assignment` applies an authenticated request.

use ims_cscf::Protection;
use ims_cx::ServerAssignmentType::{self, AuthenticationFailure, AuthenticationTimeout};
use ims_history::Cause;
use ims_runtime::{UnixTime, trace};
use ims_sip::Response;

use super::assignment::Assignment;
use super::challenge::VectorRequest;
use super::procedure::{Action, Input, Next, Procedure};
use super::response::respond;
use crate::authentication::{Authenticator, Proof, Verdict};
use crate::hss::{self, HssState};
use crate::record::{REPEAT_WINDOW, RegisterResult, StoredAnswer, UserRecord};
use crate::register_request::Register;
use crate::{Config, Refusal};

type Step = super::procedure::Step<Response>;

pub struct RegisterProcedure<'a> {
    config: &'a Config,
    register: &'a Register<'a>,
    stage: Stage<'a>,
}

/// Who gets the result of the last action.
enum Stage<'a> {
    Start,
    /// Reading the restoration information of a user who has no record, but whose request is integrity-protected.
    CheckingUnknownUser,
    Challenging(VectorRequest),
    Assigning(Box<Assignment<'a>>),
    /// Ending an authentication that led to no registration.
    EndingAuthentication(StoredAnswer),
}

impl Procedure for RegisterProcedure<'_> {
    type Output = Response;

    fn step(&mut self, record: &mut UserRecord, input: Input) -> Step {
        let authenticator = self.authenticator(record.now);
        let next = match (&mut self.stage, input) {
            (Stage::Start, _) => return self.start(record),
            (Stage::CheckingUnknownUser, Input::HssState(HssState::Restorable(it))) if it.is_ahead_of(&record.user) => {
                return Ok(Action::Restore(it));
            }
            (Stage::CheckingUnknownUser, _) => return self.authenticate(record),
            (Stage::Challenging(request), input) => request.step(&authenticator, record, input)?,
            (Stage::Assigning(assignment), input) => assignment.step(record, input)?,
            // If the HSS refuses the SAR, the user has gone or moved, and so has no authentication to end.
            (Stage::EndingAuthentication(stored), _) => Next::Answer(std::mem::take(stored)),
        };
        self.proceed(record, next)
    }
}

impl<'a> RegisterProcedure<'a> {
    pub fn new(config: &'a Config, register: &'a Register<'a>) -> Self {
        Self { config, register, stage: Stage::Start }
    }

    fn proceed(&mut self, record: &mut UserRecord, next: Next) -> Step {
        match next {
            Next::Perform(action) => Ok(action),
            Next::Challenge => {
                self.challenge(record, VectorRequest::new(&self.authenticator(record.now), record, false))
            }
            Next::Accept(proof) => self.accept(record, proof),
            Next::Fail(cause, text) => self.fail(record, cause, text),
            Next::EndAuthentication(stored) => self.end_pending(record, AuthenticationTimeout, stored),
            Next::Answer(stored) => self.answer(record, stored),
        }
    }

    fn start(&mut self, record: &mut UserRecord) -> Step {
        let (register, now) = (self.register, record.now);
        let is_repeat = |last: &&StoredAnswer| last.fingerprint == register.fingerprint && last.is_recent(now);
        if let Some(last) = record.user.last_answer.as_ref().filter(is_repeat) {
            record.effects.checks_index = true;
            return Ok(Action::Finish(respond(self.config, register, record, last)));
        }
        if self.is_overtaken(record) {
            return Err(Refusal::Overtaken);
        }
        if record.user.registrations.is_empty() && self.authenticator(now).answered_challenge(&record.user).is_none() {
            return self.check_unknown_user(record);
        }
        self.authenticate(record)
    }

    /// Whether the request was delayed, as by a frozen replica, until the phone gave up or sent a later one.
    fn is_overtaken(&self, record: &UserRecord) -> bool {
        let Some(own) = self.register.receipt else { return false };
        let (received, last) =
            (UnixTime::from_millis(own.at), record.user.last_answer.as_ref().and_then(|last| last.receipt));
        received + REPEAT_WINDOW < record.now || last.is_some_and(|last| own.is_overtaken_by(&last))
    }

    /// §5.4.1.2.3A, §5.4.1.2.3B, §5.4.1.4.1A: a request may be integrity-protected and its user unknown to us.
    fn check_unknown_user(&mut self, record: &mut UserRecord) -> Step {
        let registrant = &self.register.registrant;
        let is_secured = matches!(registrant.protection(), Some(Protection::Yes | Protection::TlsYes));
        if self.config.cscf.settings.restoration && is_secured {
            return self.wait(Stage::CheckingUnknownUser, Action::ReadRestorationData(registrant.impu.clone()));
        }
        // A request without a digest response is a new registration, from an address that the P-CSCF still knows.
        let claims_registration =
            is_secured || (self.register.is_protected() && registrant.param("response").is_some());
        // A record that still has the user's last REGISTER, such as a deregistration, has not been lost.
        let is_unknown = record.user.challenge.is_none() && record.user.last_answer.is_none();
        if !self.config.cscf.settings.restoration && claims_registration && is_unknown {
            return Err(Refusal::UnknownRegistration);
        }
        // It is challenged, and the SAR that follows restores what the HSS has.
        self.authenticate(record)
    }

    fn authenticate(&mut self, record: &mut UserRecord) -> Step {
        let authenticator = self.authenticator(record.now);
        match authenticator.judge(&mut record.user)? {
            Verdict::Challenge => {
                let was_answer = authenticator.answered_challenge(&record.user).is_some();
                self.challenge(record, VectorRequest::new(&authenticator, record, was_answer))
            }
            Verdict::Resynchronise(auts) => self.challenge(record, VectorRequest::resynchronising(auts)),
            Verdict::Failed(cause, text) => self.fail(record, cause, text),
            Verdict::Authenticated(proof) => self.accept(record, proof),
        }
    }

    fn challenge(&mut self, record: &mut UserRecord, mut request: VectorRequest) -> Step {
        let next = request.step(&self.authenticator(record.now), record, Input::Start)?;
        self.stage = Stage::Challenging(request);
        self.proceed(record, next)
    }

    fn accept(&mut self, record: &mut UserRecord, mut proof: Proof) -> Step {
        let mut assignment =
            Box::new(Assignment::new(self.config, self.register, proof.basis, std::mem::take(&mut proof.rspauth)));
        self.authenticator(record.now).remember(&mut record.user, proof, self.config.cscf.context.entropy.bytes());
        let next = assignment.step(record, Input::Start)?;
        self.stage = Stage::Assigning(assignment);
        self.proceed(record, next)
    }

    /// TS 24.228 §6.9.3. A registration that the user already has stays as it is.
    fn fail(&mut self, record: &mut UserRecord, cause: Cause, text: &'static str) -> Step {
        tracing::info!(impi = %record.impi, cause = text, "authentication failed");
        trace::attribute("ims.authentication_failure", || text);
        let stored = StoredAnswer::with(RegisterResult::AuthenticationFailed).because(cause, text);
        self.end_pending(record, AuthenticationFailure, stored)
    }

    /// Ends the pending authentication. The HSS then forgets the S-CSCF's name, unless the user is registered.
    fn end_pending(&mut self, record: &mut UserRecord, why: ServerAssignmentType, stored: StoredAnswer) -> Step {
        let sar = match record.user.challenge.take() {
            Some(open) => hss::sar(&open.server_name, Some(&record.impi), &open.impu, why),
            None => hss::sar(self.config.name.as_str(), Some(&record.impi), self.register.impu(), why),
        };
        self.wait(Stage::EndingAuthentication(stored), Action::Sar(sar))
    }

    fn answer(&self, record: &mut UserRecord, stored: StoredAnswer) -> Step {
        let (register, until) = (self.register, (record.now + REPEAT_WINDOW).as_millis());
        let response = respond(self.config, register, record, &stored);
        record.user.last_answer =
            Some(StoredAnswer { fingerprint: register.fingerprint, until, receipt: register.receipt, ..stored });
        Ok(Action::Store(response))
    }

    fn wait(&mut self, stage: Stage<'a>, action: Action<Response>) -> Step {
        self.stage = stage;
        Ok(action)
    }

    fn authenticator(&self, now: UnixTime) -> Authenticator<'a> {
        Authenticator { config: self.config, register: self.register, now }
    }
}
