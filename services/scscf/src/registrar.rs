//! One REGISTER from its arrival to its answer (TS 24.229 §5.4.1), as a [`Procedure`].
//!
//! This file has its order. `challenge` asks the HSS for a vector, and `assignment` applies an authenticated request.

mod assignment;
mod challenge;
#[cfg(test)]
mod tests;

use ims_cscf::Protection;
use ims_cx::ServerAssignmentType::{self, AuthenticationFailure};
use ims_history::Cause;
use ims_runtime::{UnixTime, trace};
use ims_sip::Response;

use self::assignment::{Assigning, Unchanged};
use self::challenge::VectorRequest;
use crate::authentication::{Attempt, Verdict};
use crate::draft::Draft;
use crate::hss::{self, Held};
use crate::procedure::{Action, Input, Procedure, Rules};
use crate::record::{Answered, Outcome, REPEAT_WINDOW};
use crate::refusal::Refusal;
use crate::register::Register;

type Step = crate::procedure::Step<Response>;

pub struct Registrar<'a> {
    rules: Rules<'a>,
    register: &'a Register<'a>,
    stage: Stage,
}

/// What the last action was for.
#[derive(Default)]
enum Stage {
    #[default]
    Start,
    /// Reading the backup of a user for whom the P-CSCF vouches, and of whom the record has nothing.
    MeetingUnknown,
    /// Ending the authentication of another implicit set, before this one's MAR.
    EndingOtherChallenge(VectorRequest),
    FetchingVector(VectorRequest),
    /// Reading the backup, since a request that changes nothing makes no SAR that would show the record to be behind.
    Confirming(Unchanged),
    /// Reading the other contacts that the answer to a query lists.
    Listing(Unchanged),
    Assigning(Box<Assigning>),
    /// Reading the other contacts that the 200 lists.
    Sharing(Box<Assigning>),
    /// Ending an authentication that led to no registration.
    EndingAuthentication(Answered),
}

impl Procedure for Registrar<'_> {
    type Output = Response;

    fn step(&mut self, draft: &mut Draft, input: Input) -> Step {
        match (std::mem::take(&mut self.stage), input) {
            (Stage::Start, Input::Start) => self.start(draft),
            (Stage::MeetingUnknown, Input::Backup(Held::Backup(it))) if it.is_ahead_of(&draft.user) => {
                Ok(Action::Restore(it))
            }
            (Stage::MeetingUnknown, Input::Backup(_)) => self.judge(draft),
            // Here and below, a refusal means that the user has gone or moved, and so has no authentication to end.
            (Stage::EndingOtherChallenge(request), Input::Saa(_)) => self.send_mar(draft, request),
            (Stage::FetchingVector(request), Input::Maa(maa)) => self.take_vector(draft, request, maa),
            (Stage::Confirming(unchanged), Input::Backup(held)) => self.confirm(draft, unchanged, held),
            (Stage::Listing(unchanged), Input::Sharers(sharers)) => self.list(draft, unchanged, sharers),
            (Stage::Assigning(assigning), Input::Saa(saa)) => self.take_assignment(draft, *assigning, saa),
            (Stage::Sharing(assigned), Input::Sharers(sharers)) => self.complete(draft, *assigned, sharers),
            (Stage::EndingAuthentication(answered), Input::Saa(_)) => self.answer(draft, answered),
            _ => unreachable!("the driver answers the action that it was given"),
        }
    }
}

impl<'a> Registrar<'a> {
    pub fn new(rules: Rules<'a>, register: &'a Register<'a>) -> Self {
        Self { rules, register, stage: Stage::Start }
    }

    fn start(&mut self, draft: &mut Draft) -> Step {
        let (register, now) = (self.register, draft.now);
        let is_repeat = |last: &&Answered| last.fingerprint == register.fingerprint && last.is_recent(now);
        if let Some(last) = draft.user.last.as_ref().filter(is_repeat) {
            draft.effects.checks_index = true;
            return Ok(Action::Finish(self.rules.respond(register, draft, last)));
        }
        if self.is_overtaken(draft) {
            return Err(Refusal::Overtaken);
        }
        if draft.user.registrations.is_empty() && self.attempt(now).answered(&draft.user).is_none() {
            return self.meet_unknown(draft);
        }
        self.judge(draft)
    }

    /// Whether the request has waited somewhere, as in the socket of a frozen replica, while the phone went on without it.
    fn is_overtaken(&self, draft: &Draft) -> bool {
        let Some(own) = self.register.receipt else { return false };
        let (received, last) = (UnixTime::from_millis(own.at), draft.user.last.as_ref().and_then(|last| last.receipt));
        received + REPEAT_WINDOW < draft.now || last.is_some_and(|last| own.is_overtaken_by(&last))
    }

    /// §5.4.1.2.3A, §5.4.1.2.3B, §5.4.1.4.1A: the P-CSCF may vouch for a user of whom we know nothing.
    fn meet_unknown(&mut self, draft: &mut Draft) -> Step {
        let registrant = &self.register.registrant;
        let is_secured = matches!(registrant.protection(), Some(Protection::Yes | Protection::TlsYes));
        if self.rules.cscf.settings.restoration && is_secured {
            return self.wait(Stage::MeetingUnknown, Action::ReadBackup(registrant.impu.clone()));
        }
        // Without a response it is a new attempt, from an address that the P-CSCF still knows.
        let is_protected = registrant.protection().is_some_and(|it| it != Protection::No);
        let is_claim = is_secured || (is_protected && registrant.param("response").is_some());
        // A record that still has the user's last REGISTER, such as a deregistration, has not been lost.
        let is_unknown = draft.user.challenge.is_none() && draft.user.last.is_none();
        if !self.rules.cscf.settings.restoration && is_claim && is_unknown {
            return Err(Refusal::UnknownRegistration);
        }
        // It is challenged, and the SAR that follows restores what the HSS has.
        self.judge(draft)
    }

    fn judge(&mut self, draft: &mut Draft) -> Step {
        let attempt = self.attempt(draft.now);
        match attempt.judge(&mut draft.user)? {
            Verdict::Challenge => {
                let was_answer = attempt.answered(&draft.user).is_some();
                self.fetch_vector(draft, VectorRequest { was_answer, ..self.vector_request(draft) })
            }
            Verdict::Resynchronise(auts) => self.fetch_vector(draft, VectorRequest::after(auts)),
            Verdict::Failed(cause, text) => self.fail(draft, cause, text),
            Verdict::Authenticated(proof) => self.accept(draft, proof),
        }
    }

    /// TS 24.228 §6.9.3. A registration that the user already has stays as it is.
    fn fail(&mut self, draft: &mut Draft, cause: Cause, text: &'static str) -> Step {
        tracing::info!(impi = %draft.impi, cause = text, "authentication failed");
        trace::attribute("ims.authentication_failure", || text);
        let answered = Answered::with(Outcome::AuthenticationFailed).because(cause, text);
        self.end_authentication(draft, AuthenticationFailure, answered)
    }

    /// The HSS then forgets the S-CSCF's name, unless the user is registered.
    fn end_authentication(&mut self, draft: &mut Draft, why: ServerAssignmentType, answered: Answered) -> Step {
        let sar = match draft.user.challenge.take() {
            Some(open) => hss::sar(&open.server_name, Some(&draft.impi), &open.impu, why),
            None => hss::sar(self.rules.name.as_str(), Some(&draft.impi), self.register.impu(), why),
        };
        self.wait(Stage::EndingAuthentication(answered), Action::Sar(sar))
    }

    fn answer(&self, draft: &mut Draft, answered: Answered) -> Step {
        let (register, until) = (self.register, (draft.now + REPEAT_WINDOW).as_millis());
        let response = self.rules.respond(register, draft, &answered);
        draft.user.last =
            Some(Answered { fingerprint: register.fingerprint, until, receipt: register.receipt, ..answered });
        Ok(Action::Store(response))
    }

    fn wait(&mut self, stage: Stage, action: Action<Response>) -> Step {
        self.stage = stage;
        Ok(action)
    }

    fn attempt(&self, now: UnixTime) -> Attempt<'a> {
        let Rules { cscf, settings, name } = self.rules;
        Attempt { register: self.register, home: &cscf.domain, settings, server_name: name.as_str(), now }
    }
}
