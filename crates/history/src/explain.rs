//! From a phone's entries, and what the HSS has, to one sentence. There is no I/O here.

use std::fmt::Display;
use std::time::Duration;

use ims_runtime::UnixTime;

use crate::wire::Why;
use crate::{Cause, Entry, Step, advice, ladder};

/// A phone that is going to answer a challenge has done so by then, though it had to send the answer four times.
const ANSWER_TIME: Duration = Duration::from_secs(5);
/// One resynchronisation is how a card and an HSS meet. This many in a row are a fault.
const TOO_MANY_RESYNCS: usize = 3;

/// What the HSS has of an identity now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Unknown,
    Provisioned,
    Registered,
}

/// `entries` has the oldest first. `trace_url` is where Jaeger's pages are.
pub fn explain(id: &str, standing: Standing, entries: &[Entry], now: UnixTime, trace_url: Option<&str>) -> Why {
    // While there is a registration, what has ended was some other contact.
    let is_telling = |entry: &&Entry| match entry.cause() {
        Cause::NothingToDeregister => false,
        Cause::Displaced => standing == Standing::Registered && !had_moved(entry, entries),
        cause => !cause.is_ending() || standing != Standing::Registered,
    };
    let last = entries.iter().rfind(is_telling).or(entries.last().filter(|_| standing != Standing::Registered));
    let (cause, rest, advice) = match last {
        Some(last) => from_entries(standing, last, entries, now),
        None => from_nothing(standing),
    };
    let state = match standing {
        Standing::Unknown => "is no subscriber",
        Standing::Provisioned => "is not registered",
        Standing::Registered if cause == Cause::Displaced.label() => "cannot be reached",
        Standing::Registered => "is registered",
    };
    Why {
        cause: cause.into(),
        sentence: format!("{id} {state}{rest}."),
        advice: advice.map(String::from),
        registered: standing == Standing::Registered,
        attempts: entries.iter().map(|entry| ladder::attempt(entry, trace_url)).collect(),
    }
}

/// For when a store that the answer needs is away, which is then the answer.
pub fn explain_outage(registered: bool, error: impl Display) -> Why {
    Why {
        cause: Cause::StoreAway.label().into(),
        sentence: format!("No phone can register while Redis is away, and for this HSS {error}."),
        advice: Some(advice::CHECK_REDIS.into()),
        registered,
        attempts: Vec::new(),
    }
}

/// The cause, the rest of the sentence, and the advice.
type Finding = (&'static str, String, Option<&'static str>);

fn from_nothing(standing: Standing) -> Finding {
    const NEVER_SEEN: &str = "Check that the phone has this P-CSCF's address and can reach it. A handset needs VoLTE \
        turned on, and an `ims` APN that gives it that address. Attempts are kept for --history-time, but \
        those that never reached the HSS can be pushed out sooner, by an outage or a flood.";
    match standing {
        Standing::Registered => (Cause::Registered.label(), String::new(), None),
        Standing::Provisioned => ("never_seen", ": no REGISTER from it has been seen".into(), Some(NEVER_SEEN)),
        Standing::Unknown => {
            let rest = ", and no REGISTER from it has been seen".into();
            (Cause::UnknownSubscriber.label(), rest, Some(advice::ADD_SUBSCRIBER))
        }
    }
}

fn from_entries(standing: Standing, last: &Entry, entries: &[Entry], now: UnixTime) -> Finding {
    let at = UnixTime::from_millis(last.at);
    let own: Vec<_> = entries.iter().filter(|entry| entry.impi == last.impi).collect();
    let cause = match last.cause() {
        Cause::Registered | Cause::Challenged if resyncs_in_a_row(&own) >= TOO_MANY_RESYNCS => Cause::RepeatedResync,
        cause => cause,
    };
    let (label, (what, advice)) = match (cause, standing) {
        (Cause::Challenged, _) if now.since(at) >= ANSWER_TIME || keeps_starting_again(&own) => {
            ("unanswered", ("it was challenged and never answered", Some(advice::unanswered(last))))
        }
        (Cause::Registered, Standing::Provisioned | Standing::Unknown) => {
            let advice = "The S-CSCF left no word of how it ended. Have the phone register again.";
            ("not_registered", ("it registered, but the HSS no longer has that", Some(advice)))
        }
        (Cause::UnknownSubscriber, Standing::Provisioned | Standing::Registered) => {
            let advice = "The HSS knows this ID now. Have the phone try again, and if it is still refused, compare both \
                identities below with `ims subscriber get`.";
            (cause.label(), (advice::of(cause).0, Some(advice)))
        }
        _ => (cause.label(), advice::of(cause)),
    };
    let joint = match standing {
        Standing::Registered if !matches!(cause, Cause::Registered | Cause::Displaced) => ", but",
        Standing::Unknown if cause != Cause::UnknownSubscriber => ", and",
        _ => ":",
    };
    let detail =
        if last.detail.is_empty() || !adds_detail(cause) { String::new() } else { format!(" ({})", last.detail) };
    (label, format!("{joint} at {at} {what}{detail}"), advice)
}

/// Whether the user last registered from another place than the one at which it was displaced.
fn had_moved(displaced: &Entry, entries: &[Entry]) -> bool {
    let last = entries.iter().rfind(|it| it.impi == displaced.impi && it.cause() == Cause::Registered);
    last.is_some_and(|it| it.address() != displaced.address())
}

/// Those since the last challenge that the SIM took at once, or left unanswered.
fn resyncs_in_a_row(entries: &[&Entry]) -> usize {
    let (mut count, mut is_open) = (0, false);
    for entry in entries {
        match (entry.cause(), entry.step()) {
            (Cause::Challenged, Step::Auts) => (count, is_open) = (count + 1, false),
            (Cause::Challenged | Cause::Registered, _) if is_open => count = 0,
            (Cause::Challenged, _) => is_open = true,
            _ => {}
        }
    }
    count
}

/// Whether the last three requests were all challenged, and none was a resynchronisation.
fn keeps_starting_again(entries: &[&Entry]) -> bool {
    let is_start = |entry: &&Entry| entry.cause() == Cause::Challenged && entry.step() != Step::Auts;
    entries.last_chunk::<3>().is_some_and(|last| last.iter().all(is_start))
}

/// Whether the role's own words say more than the cause does.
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
