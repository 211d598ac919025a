//! From a transcript to verdicts. Nothing here does I/O or reads a clock.

mod agreement;
mod authorization;
mod headers;

use ims_auth::Keys;
use ims_sip::{HeaderName, Request};

pub(super) use self::agreement::security_client_of;
pub(super) use self::authorization::card_sqn;
pub(super) use self::headers::host_names;
use super::transcript::{Exchange, Heard, Path, Seen, Transcript, Unreadable};
use super::{Case, Check, Fault, Finding, Verdict};
use crate::Identity;

const SECURITY_CLIENT: HeaderName = HeaderName::new("Security-Client");
const EVENT: HeaderName = HeaderName::new("Event");

/// What a check can look at.
#[derive(Clone, Copy)]
struct Evidence<'a> {
    who: &'a Identity,
    keys: &'a Keys,
    exchange: &'a Exchange,
    /// The REGISTER that followed the 401.
    answer: &'a Seen,
}

pub(super) fn judge(case: Case, transcript: &Transcript, who: &Identity, keys: &Keys) -> Vec<Finding> {
    let verdict = |check| match transcript {
        Transcript::NotStarted(why) => Verdict::NotReached(why.clone()),
        Transcript::NoAgreement(first, why) if check == Check::SecurityClient => {
            Verdict::Fail(blame(&first.request, SECURITY_CLIENT, why.clone()))
        }
        Transcript::NoAgreement(_, why) => Verdict::NotReached(format!("no set can be agreed: {why}")),
        Transcript::Challenged(exchange) => match &exchange.answer {
            Heard::Request(answer) => of_answer(check, Evidence { who, keys, exchange, answer }),
            Heard::Unreadable(unreadable) => of_unreadable(case, check, unreadable),
            Heard::Nothing(silence) if check == case.checks()[0] => {
                Verdict::Fail(Fault::new(format!("no REGISTER followed the 401 {silence}"), None))
            }
            Heard::Nothing(_) => Verdict::NotReached("the 401 was not answered".to_owned()),
        },
    };
    case.checks().iter().map(|&check| Finding { case, check, verdict: verdict(check) }).collect()
}

fn of_answer(check: Check, evidence: Evidence<'_>) -> Verdict {
    let judged = match check {
        Check::Protected => agreement::protected(evidence),
        Check::Authorization => authorization::answers(evidence),
        Check::From => headers::from(evidence),
        Check::To => headers::to(evidence),
        Check::Contact => headers::contact(evidence),
        Check::Via => headers::via(evidence),
        Check::Expires => headers::expires(evidence),
        Check::RequestUri => headers::request_uri(evidence),
        Check::SecurityClient => agreement::security_client(evidence),
        Check::SecurityVerify => agreement::security_verify(evidence),
        Check::Supported => headers::supported(evidence),
        Check::AccessNetwork => headers::access_network(evidence),
        Check::CallId | Check::SameCallId => headers::same_call_id(evidence),
        Check::MaxForwards => headers::max_forwards(evidence),
        Check::CSeq => headers::cseq(evidence),
        Check::ContentLength => headers::content_length(evidence),
        Check::Subscribe => match &evidence.exchange.subscribe {
            Some(heard) => subscribe(heard),
            None => return Verdict::NotReached("a 200 is sent only over the temporary set".to_owned()),
        },
        Check::NewCallId => headers::new_call_id(evidence),
        Check::Unprotected => agreement::unprotected(evidence),
        Check::NoResponse => authorization::no_response(evidence),
        Check::NoAuts => authorization::no_auts(evidence),
        Check::Auts => authorization::auts(evidence),
        Check::NoRes => authorization::no_res(evidence),
        Check::NewSpis => agreement::new_spis(evidence),
    };
    judged.map_or_else(Verdict::Fail, |()| Verdict::Pass)
}

/// Only the way that it came is judged, not what it says.
fn subscribe(heard: &Heard) -> Result<(), Fault> {
    match heard {
        Heard::Request(seen) if seen.path == Path::NewSet => Ok(()),
        Heard::Request(seen) => Err(blame(&seen.request, HeaderName::VIA, format!("it came {}", way(seen.path)))),
        Heard::Unreadable(unreadable) => Err(unreadable_fault(unreadable, None)),
        Heard::Nothing(silence) => Err(Fault::new(format!("no SUBSCRIBE to the reg event came {silence}"), None)),
    }
}

/// A SUBSCRIBE to anything else is not the one that is awaited.
pub(super) fn is_for_reg_event(request: &Request) -> bool {
    let package = request.headers().get(EVENT).and_then(|event| event.split(';').next());
    package.is_some_and(|package| package.trim() == "reg")
}

/// The check of the part that the parser names fails, or else the case's first. The others have nothing to read.
fn of_unreadable(case: Case, check: Check, unreadable: &Unreadable) -> Verdict {
    const PARTS: [(&str, Check); 10] = [
        ("From", Check::From),
        ("To", Check::To),
        ("Contact", Check::Contact),
        ("Via", Check::Via),
        ("Expires", Check::Expires),
        ("Request-URI", Check::RequestUri),
        ("Call-ID", Check::CallId),
        ("Max-Forwards", Check::MaxForwards),
        ("CSeq", Check::CSeq),
        ("Content-Length", Check::ContentLength),
    ];
    let named = unreadable.reason.split([' ', ':']).find_map(|word| PARTS.iter().find(|(part, _)| *part == word));
    let guilty = named.map(|(_, check)| *check).filter(|check| case.checks().contains(check));
    if check == guilty.unwrap_or(case.checks()[0]) {
        Verdict::Fail(unreadable_fault(unreadable, named.map(|(part, _)| *part)))
    } else {
        Verdict::NotReached("the answer to the 401 was malformed".to_owned())
    }
}

fn unreadable_fault(Unreadable { reason, lines }: &Unreadable, part: Option<&str>) -> Fault {
    let line = lines.iter().find(|line| line.split_once(':').is_some_and(|(name, _)| Some(name) == part));
    Fault::new(format!("the request is malformed: {reason}"), line.cloned())
}

fn way(path: Path) -> &'static str {
    match path {
        Path::Unprotected => "unprotected",
        Path::NewSet => "over the set of this challenge",
        Path::EarlierSet => "over the set of an earlier challenge",
    }
}

/// A fault that quotes the header `name`, with all its values on one line.
fn blame(request: &Request, name: HeaderName, reason: String) -> Fault {
    let values: Vec<_> = request.headers().all(name).collect();
    Fault::new(reason, (!values.is_empty()).then(|| format!("{name}: {}", values.join(", "))))
}

/// Judges a header that must be there. An error of `rule` is the reason.
fn header(request: &Request, name: HeaderName, rule: impl FnOnce(&str) -> Result<(), String>) -> Result<(), Fault> {
    let value = request.headers().get(name).ok_or_else(|| format!("there is no {name} header"));
    value.and_then(rule).map_err(|reason| blame(request, name, reason))
}

fn require(holds: bool, otherwise: impl Into<String>) -> Result<(), String> {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}
