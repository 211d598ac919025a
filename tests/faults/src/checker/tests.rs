use std::time::Duration;

use ims_auth::Sqn;

use super::Breach::*;
use super::*;
use crate::journal::Purpose::{self, Deregister, Refresh, Register};
use crate::journal::{Allowance, Exchange, Proof, Step};

const ALICE: PhoneId = 1;
const CHECKER: PhoneId = 9;
const OK: Outcome = Outcome::Accepted;
const SECOND: Duration = Duration::from_secs(1);

fn refused(status: u16) -> Outcome {
    Outcome::Refused { status, reason: String::new() }
}

/// Alice's journal, in which each step takes a second.
#[derive(Default)]
struct Story {
    journal: Journal,
    now: Duration,
    phase: Phase,
}

impl Story {
    fn registered() -> Self {
        Self { phase: Phase::Load, ..Self::default() }.then(Register, 0, OK)
    }

    fn deregistered() -> Self {
        Self::registered().then(Deregister, 0, OK)
    }

    fn tick(&mut self) -> Duration {
        self.now += SECOND;
        self.now
    }

    fn then(mut self, purpose: Purpose, place: PlaceId, outcome: Outcome) -> Self {
        let (began, ended, phase) = (self.tick(), self.tick(), self.phase);
        let (phone, held, other_contacts) = (ALICE, Duration::ZERO, Vec::new());
        let operation = Operation { phone, phase, purpose, place, began, ended, held, outcome, other_contacts };
        self.journal.operations.push(operation);
        self
    }

    fn checking(self) -> Self {
        Self { phase: Phase::Check, ..self }
    }

    fn message(mut self, from: PhoneId, to: PhoneId, outcome: Outcome) -> Self {
        let (id, began) = (self.journal.messages.len() as u64, self.tick());
        self.journal.messages.push(Message { id, phase: self.phase, from, to, began, outcome });
        self
    }

    fn gets_message(self, outcome: Outcome) -> Self {
        self.message(CHECKER, ALICE, outcome)
    }

    fn sends(self, outcome: Outcome) -> Self {
        self.message(ALICE, CHECKER, outcome)
    }

    /// The last MESSAGE comes to Alice.
    fn arrives(mut self, place: PlaceId) -> Self {
        let (id, noticed) = (self.journal.messages.len() as u64 - 1, self.tick());
        self.journal.deliveries.push(Delivery { id, phone: ALICE, place, noticed });
        self
    }

    fn passes_at(self, place: PlaceId) -> Self {
        self.checking().sends(OK).gets_message(OK).arrives(place)
    }

    fn exchange(mut self, count: &str, status: u16, sqn: Option<u64>) -> Self {
        let (proof, sqn) =
            (Some(Proof { nonce: "n".into(), count: count.into() }), sqn.map(|it| Sqn::new(it).unwrap()));
        let ended = self.tick();
        self.journal.exchanges.push(Exchange {
            phone: ALICE,
            ended,
            proof,
            is_replay: false,
            status: Some(status),
            sqn,
        });
        self
    }

    fn retrying(self) -> Self {
        Self { phase: Phase::Retry, ..self }
    }

    /// The operations that may fail, and the caps that are broken.
    fn caps(mut self, allowances: &[Allowance]) -> (usize, Vec<&'static str>) {
        self.journal.allowances = allowances.to_vec();
        let report = Report::of(self.journal);
        (report.caps.may_fail, report.broken_caps().collect())
    }

    fn verdict(self) -> Verdict {
        check(&self.checking().then(Register, 7, OK).journal)
    }

    fn breaches(self) -> Vec<Breach> {
        breaches(&self.verdict())
    }
}

fn breaches(verdict: &Verdict) -> Vec<Breach> {
    verdict.violations.iter().map(|violation| violation.breach).collect()
}

#[test]
fn a_phone_that_is_reached_and_can_send_passes() {
    let verdict = Story::registered().passes_at(0).verdict();
    assert_eq!((verdict.registered, verdict.deregistered, verdict.in_doubt), (1, 0, 0));
    assert!(verdict.violations.is_empty() && verdict.tried_again.is_empty());
}

#[test]
fn only_a_delivery_with_its_200_shows_a_phone_reachable() {
    let story = || Story::registered().checking().sends(OK);
    assert_eq!(story().gets_message(refused(480)).breaches(), [Lost]);
    assert_eq!(story().gets_message(OK).breaches(), [Lost]);
    assert_eq!(story().gets_message(Outcome::Unanswered).arrives(0).breaches(), [Lost]);
}

#[test]
fn a_message_from_before_the_check_proves_nothing() {
    assert_eq!(Story::registered().sends(OK).gets_message(OK).arrives(0).breaches(), [Lost, Mute]);
}

#[test]
fn a_phone_that_cannot_send_is_mute() {
    assert_eq!(Story::registered().checking().sends(refused(403)).gets_message(OK).arrives(0).breaches(), [Mute]);
}

#[test]
fn a_second_try_passes_and_is_counted() {
    let verdict = Story::registered().checking().gets_message(refused(504)).passes_at(0).verdict();
    assert_eq!((breaches(&verdict), verdict.tried_again), (vec![], vec![ALICE]));
}

#[test]
fn a_deregistered_phone_must_be_said_to_be_absent() {
    let story = || Story::deregistered().checking();
    assert_eq!(story().gets_message(refused(480)).breaches(), []);
    assert_eq!(story().gets_message(refused(504)).breaches(), [NotShownGone]);
    assert_eq!(story().gets_message(OK).arrives(0).breaches(), [Revived, NotShownGone]);
}

#[test]
fn a_place_that_was_left_gets_nothing() {
    let moved = || Story::registered().then(Register, 1, OK);
    assert_eq!(moved().passes_at(1).breaches(), []);
    assert_eq!(moved().passes_at(0).breaches(), [Lost, Revived]);
    assert_eq!(moved().gets_message(OK).arrives(0).passes_at(1).breaches(), [Revived]);
}

#[test]
fn a_message_may_cross_a_change() {
    let leaving = Story::registered().gets_message(OK).then(Register, 1, OK).arrives(0);
    assert_eq!(leaving.passes_at(1).breaches(), []);
    let coming = Story::deregistered().gets_message(OK).then(Register, 0, OK).arrives(0);
    assert_eq!(coming.passes_at(0).breaches(), []);
    let too_early = Story::deregistered().gets_message(OK).arrives(0).then(Register, 0, OK);
    assert_eq!(too_early.passes_at(0).breaches(), [Revived]);
}

#[test]
fn a_phone_in_doubt_may_be_reachable_or_not() {
    for outcome in [Outcome::Unanswered, refused(504)] {
        let story = || Story::registered().then(Deregister, 0, outcome.clone()).checking();
        for verdict in [story().gets_message(refused(480)).verdict(), story().gets_message(OK).arrives(0).verdict()] {
            assert_eq!((verdict.in_doubt, verdict.registered, breaches(&verdict)), (1, 0, vec![]));
        }
    }
}

#[test]
fn a_failed_refresh_leaves_the_promise_standing() {
    for outcome in [Outcome::Unanswered, refused(500)] {
        let story = Story::registered().then(Refresh, 0, outcome).checking().sends(OK);
        assert_eq!(story.gets_message(refused(480)).breaches(), [Lost]);
    }
}

#[test]
fn a_200_lists_no_contact_that_has_gone() {
    let mut story = Story::registered().then(Register, 1, OK);
    story.journal.operations[1].other_contacts.push("sip:alice@192.0.2.1".into());
    assert_eq!(story.passes_at(1).breaches(), [StaleContact]);
}

#[test]
fn a_message_for_another_phone_is_misdelivered() {
    assert_eq!(Story::registered().message(CHECKER, 2, OK).arrives(0).passes_at(0).breaches(), [Misdelivered]);
}

#[test]
fn no_sqn_comes_twice() {
    let challenged = |sqn| Story::registered().exchange("1", 401, Some(33)).exchange("1", 401, Some(sqn)).passes_at(0);
    assert_eq!(challenged(65).breaches(), []);
    assert_eq!(challenged(33).breaches(), [SqnReused]);
}

#[test]
fn no_nonce_count_is_accepted_twice() {
    let again = |count, status| Story::registered().exchange("1", 200, None).exchange(count, status, None).passes_at(0);
    assert_eq!(again("2", 200).breaches(), []);
    assert_eq!(again("1", 401).breaches(), []);
    assert_eq!(again("1", 200).breaches(), [ProofReused]);
}

#[test]
fn a_refusal_may_not_blame_the_phone() {
    let refreshed = |outcome| Story::registered().then(Refresh, 0, outcome).then(Register, 0, OK).passes_at(0);
    assert_eq!(refreshed(refused(503)).breaches(), []);
    assert_eq!(refreshed(refused(403)).breaches(), [WronglyRefused]);
    assert_eq!(refreshed(Outcome::Senseless("grants nothing".into())).breaches(), [WronglyRefused]);
}

#[test]
fn service_must_be_back_at_the_end() {
    let story = || Story::registered().passes_at(0);
    assert_eq!(breaches(&check(&story().then(Refresh, 0, refused(500)).journal)), [NoService]);
    assert_eq!(breaches(&check(&story().journal)), [NoService]);
}

#[test]
fn figures_count_the_load_alone_and_not_the_phones_own_wait() {
    let mut story = Story::registered().then(Refresh, 0, refused(500)).gets_message(OK).arrives(0).arrives(0);
    story.journal.operations.iter_mut().for_each(|operation| operation.held = SECOND / 4);
    let figures = Figures::of(&story.checking().then(Refresh, 0, refused(500)).journal);
    assert_eq!((figures.operations, figures.failed, figures.repeated), (2, 1, 1));
    assert_eq!(figures.worst_delay, SECOND * 3 / 4);
}

const BEYOND: &str = "operations failed beyond the cap";

/// Registered in seconds 1 to 2, and then refused in 3 to 4 and in 5 to 6.
fn refused_twice() -> Story {
    Story::registered().then(Refresh, 0, refused(500)).then(Refresh, 0, refused(500))
}

fn seconds(from: f64, until: f64) -> std::ops::Range<Duration> {
    SECOND.mul_f64(from)..SECOND.mul_f64(until)
}

#[test]
fn without_an_allowance_no_operation_may_fail() {
    assert_eq!(Story::registered().caps(&[]), (0, vec![]));
    assert_eq!(refused_twice().caps(&[]), (0, vec![BEYOND]));
}

#[test]
fn an_operation_may_fail_only_if_it_met_the_outage() {
    let outage = |from, until| refused_twice().caps(&[Allowance::InHand(seconds(from, until))]);
    assert_eq!(outage(3.5, 5.5), (2, vec![]));
    assert_eq!(outage(3.5, 4.5), (1, vec![BEYOND]));
    // Those that succeed during the outage make no room for a failure after it.
    assert_eq!(outage(0.0, 4.5), (2, vec![BEYOND]));
    assert_eq!(outage(4.5, 9.0), (1, vec![BEYOND]));
}

#[test]
fn a_start_covers_only_the_answers_that_it_gave() {
    let start = |from, until| refused_twice().caps(&[Allowance::Answered(seconds(from, until))]);
    assert_eq!(start(3.5, 6.5), (2, vec![]));
    assert_eq!(start(3.5, 5.5), (1, vec![BEYOND]));
}

#[test]
fn a_loss_costs_each_phone_one_operation() {
    let loss = |at| refused_twice().caps(&[Allowance::OneEach(SECOND.mul_f64(at))]);
    assert_eq!(loss(2.5), (1, vec![BEYOND]));
    assert_eq!(loss(3.5), (2, vec![]));
}

#[test]
fn a_phone_may_not_stay_in_doubt() {
    let outage = [Allowance::InHand(seconds(3.0, 4.0))];
    let retried = |outcome| Story::registered().then(Register, 1, refused(504)).retrying().then(Register, 1, outcome);
    assert_eq!(retried(refused(504)).caps(&outage), (1, vec!["phones stayed in doubt"]));
    assert_eq!(retried(OK).caps(&outage), (1, vec![]));
    assert_eq!(Figures::of(&retried(OK).journal).retried, 1);
    assert_eq!(retried(OK).checking().sends(OK).gets_message(refused(480)).breaches(), [Lost]);
}

#[test]
fn a_step_must_get_through() {
    let ended = |outcome| {
        let mut story = Story::registered();
        story.journal.steps.push(Step { phone: ALICE, what: "BYE".into(), began: story.now, outcome });
        story.passes_at(0).breaches()
    };
    assert_eq!(ended(OK), []);
    assert_eq!(ended(refused(503)), [Interrupted]);
}
