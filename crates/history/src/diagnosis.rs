//! Explains in one sentence why a phone is registered or not, from its entries and its state in the HSS. No I/O.

use std::fmt::Display;
use std::time::Duration;

use ims_runtime::UnixTime;

use crate::wire::Why;
use crate::{AuthStep, Cause, HistoryEntry, advice, ladder};

/// A phone that is going to answer a challenge has done so by then, even if it had to send the answer four times.
const ANSWER_TIME: Duration = Duration::from_secs(5);
/// One resynchronisation is normal for a card that is new to the HSS. This many in a row are a fault.
const TOO_MANY_RESYNCS: usize = 3;

/// An identity's present state in the HSS.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SubscriberState {
    Unknown,
    Provisioned,
    Registered,
}

/// `entries` has the oldest first. `trace_url` is where Jaeger's pages are.
pub fn explain(
    id: &str,
    subscriber: SubscriberState,
    entries: &[HistoryEntry],
    now: UnixTime,
    trace_url: Option<&str>,
) -> Why {
    // While the user is registered, an ended registration was that of another contact.
    let is_relevant = |entry: &&HistoryEntry| match entry.cause() {
        Cause::NothingToDeregister => false,
        Cause::Displaced => subscriber == SubscriberState::Registered && !had_moved(entry, entries),
        cause => !cause.is_ending() || subscriber != SubscriberState::Registered,
    };
    let last =
        entries.iter().rfind(is_relevant).or(entries.last().filter(|_| subscriber != SubscriberState::Registered));
    let (cause, rest, advice) = match last {
        Some(last) => from_entries(subscriber, last, entries, now),
        None => from_nothing(subscriber),
    };
    let state = match subscriber {
        SubscriberState::Unknown => "is no subscriber",
        SubscriberState::Provisioned => "is not registered",
        SubscriberState::Registered if cause == Cause::Displaced.label() => "cannot be reached",
        SubscriberState::Registered => "is registered",
    };
    Why {
        cause: cause.into(),
        sentence: format!("{id} {state}{rest}."),
        advice: advice.map(String::from),
        registered: subscriber == SubscriberState::Registered,
        attempts: entries.iter().map(|entry| ladder::attempt(entry, trace_url)).collect(),
    }
}

/// The explanation when a store that it needs is unreachable.
pub fn explain_outage(registered: bool, error: impl Display) -> Why {
    Why {
        cause: Cause::StoreUnreachable.label().into(),
        sentence: format!("No phone can register while Redis is unreachable, and for this HSS {error}."),
        advice: Some(advice::CHECK_REDIS.into()),
        registered,
        attempts: Vec::new(),
    }
}

/// The cause, the rest of the sentence, and the advice.
type Diagnosis = (&'static str, String, Option<&'static str>);

fn from_nothing(subscriber: SubscriberState) -> Diagnosis {
    const NEVER_SEEN: &str = "Check that the phone has this P-CSCF's address and can reach it. A handset needs VoLTE \
        turned on, and an `ims` APN that gives it that address. Attempts are kept for --history-time, but \
        those that never reached the HSS can be pushed out sooner, by an outage or a flood.";
    match subscriber {
        SubscriberState::Registered => (Cause::Registered.label(), String::new(), None),
        SubscriberState::Provisioned => ("never_seen", ": no REGISTER from it has been seen".into(), Some(NEVER_SEEN)),
        SubscriberState::Unknown => {
            let rest = ", and no REGISTER from it has been seen".into();
            (Cause::UnknownSubscriber.label(), rest, Some(advice::ADD_SUBSCRIBER))
        }
    }
}

fn from_entries(
    subscriber: SubscriberState,
    last: &HistoryEntry,
    entries: &[HistoryEntry],
    now: UnixTime,
) -> Diagnosis {
    let at = UnixTime::from_millis(last.at);
    let own: Vec<_> = entries.iter().filter(|entry| entry.impi == last.impi).collect();
    let cause = match last.cause() {
        Cause::Registered | Cause::Challenged if resyncs_in_a_row(&own) >= TOO_MANY_RESYNCS => Cause::RepeatedResync,
        cause => cause,
    };
    let (label, (what, advice)) = match (cause, subscriber) {
        (Cause::Challenged, _) if now.since(at) >= ANSWER_TIME || keeps_starting_again(&own) => {
            ("unanswered", ("it was challenged and never answered", Some(advice::unanswered(last))))
        }
        (Cause::Registered, SubscriberState::Provisioned | SubscriberState::Unknown) => {
            let advice = "The S-CSCF did not record how it ended. Have the phone register again.";
            ("not_registered", ("it registered, but the HSS no longer has that", Some(advice)))
        }
        (Cause::UnknownSubscriber, SubscriberState::Provisioned | SubscriberState::Registered) => {
            let advice = "The HSS knows this ID now. Have the phone try again, and if it is still refused, compare both \
                identities below with `ims subscriber get`.";
            (cause.label(), (advice::of(cause).0, Some(advice)))
        }
        _ => (cause.label(), advice::of(cause)),
    };
    let joint = match subscriber {
        SubscriberState::Registered if !matches!(cause, Cause::Registered | Cause::Displaced) => ", but",
        SubscriberState::Unknown if cause != Cause::UnknownSubscriber => ", and",
        _ => ":",
    };
    let detail =
        if last.detail.is_empty() || !adds_detail(cause) { String::new() } else { format!(" ({})", last.detail) };
    (label, format!("{joint} at {at} {what}{detail}"), advice)
}

/// Whether the user last registered from another address than the one at which it was displaced.
fn had_moved(displaced: &HistoryEntry, entries: &[HistoryEntry]) -> bool {
    let last = entries.iter().rfind(|it| it.impi == displaced.impi && it.cause() == Cause::Registered);
    last.is_some_and(|it| it.address() != displaced.address())
}

/// The resynchronisations since the last challenge that the SIM accepted at once, or left unanswered.
fn resyncs_in_a_row(entries: &[&HistoryEntry]) -> usize {
    let (mut count, mut is_open) = (0, false);
    for entry in entries {
        match (entry.cause(), entry.step()) {
            (Cause::Challenged, AuthStep::Auts) => (count, is_open) = (count + 1, false),
            (Cause::Challenged | Cause::Registered, _) if is_open => count = 0,
            (Cause::Challenged, _) => is_open = true,
            _ => {}
        }
    }
    count
}

/// Whether the last three requests were all challenged, and none was a resynchronisation.
fn keeps_starting_again(entries: &[&HistoryEntry]) -> bool {
    let is_start = |entry: &&HistoryEntry| entry.cause() == Cause::Challenged && entry.step() != AuthStep::Auts;
    entries.last_chunk::<3>().is_some_and(|last| last.iter().all(is_start))
}

/// Whether the detail text says more than the cause does.
fn adds_detail(cause: Cause) -> bool {
    use Cause::*;
    matches!(
        cause,
        Refused
            | Malformed
            | BadCredentials
            | NoCommonAlgorithm
            | NatBeforeEsp
            | SecAgreeFault
            | ForeignDomain
            | Displaced
    )
}
