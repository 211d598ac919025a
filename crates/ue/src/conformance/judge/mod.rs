//! From a transcript to verdicts. Nothing here does I/O or reads a clock.

mod authorization;
mod evidence;
mod headers;
mod sec_agree;

use ims_auth::Keys;
use ims_sip::{HeaderName, Request};

pub(super) use self::authorization::card_sqn;
use self::evidence::{Evidence, SECURITY_CLIENT, blame, describe};
pub(super) use self::headers::host_names;
pub(super) use self::sec_agree::security_client_of;
use super::transcript::{Received, SaPath, Transcript, Unreadable};
use super::{Case, Check, Fault, Finding, Verdict};
use crate::Identity;

const EVENT: HeaderName = HeaderName::new("Event");

pub(super) fn judge(case: Case, transcript: &Transcript, who: &Identity, keys: &Keys) -> Vec<Finding> {
    let verdict = |check| match transcript {
        Transcript::NotStarted(why) => Verdict::NotReached(why.clone()),
        Transcript::NoAgreement(first, why) if check == Check::SecurityClient => {
            Verdict::Fail(blame(&first.request, SECURITY_CLIENT, why.clone()))
        }
        Transcript::NoAgreement(_, why) => Verdict::NotReached(format!("no set can be agreed: {why}")),
        Transcript::Challenged(exchange) => match &exchange.answer {
            Received::Request(answer) => of_answer(check, Evidence { who, keys, exchange, answer }),
            Received::Unreadable(unreadable) => of_unreadable(case, check, unreadable),
            Received::Nothing(silence) if check == case.checks()[0] => {
                Verdict::Fail(Fault::new(format!("no REGISTER followed the 401 {silence}"), None))
            }
            Received::Nothing(_) => Verdict::NotReached("the 401 was not answered".to_owned()),
        },
    };
    case.checks().iter().map(|&check| Finding { case, check, verdict: verdict(check) }).collect()
}

fn of_answer(check: Check, evidence: Evidence<'_>) -> Verdict {
    let judged = match check {
        Check::Protected => sec_agree::came_over(evidence, SaPath::NewSet),
        Check::Authorization => authorization::answers(evidence),
        Check::From => headers::from(evidence),
        Check::To => headers::to(evidence),
        Check::Contact => headers::contact(evidence),
        Check::Via => headers::via(evidence),
        Check::Expires => headers::expires(evidence),
        Check::RequestUri => headers::request_uri(evidence),
        Check::SecurityClient => sec_agree::security_client(evidence),
        Check::SecurityVerify => sec_agree::security_verify(evidence),
        Check::Supported => headers::supported(evidence),
        Check::AccessNetwork => headers::access_network(evidence),
        Check::CallId | Check::SameCallId => headers::same_call_id(evidence),
        Check::MaxForwards => headers::max_forwards(evidence),
        Check::CSeq => headers::cseq(evidence),
        Check::ContentLength => headers::content_length(evidence),
        Check::Subscribe => match &evidence.exchange.subscribe {
            Some(received) => subscribe(received),
            None => return Verdict::NotReached("a 200 is sent only over the temporary set".to_owned()),
        },
        Check::NewCallId => headers::new_call_id(evidence),
        Check::Unprotected => sec_agree::came_over(evidence, SaPath::Unprotected),
        Check::NoResponse => authorization::no_response(evidence),
        Check::NoAuts => authorization::no_auts(evidence),
        Check::Auts => authorization::auts(evidence),
        Check::NoRes => authorization::no_res(evidence),
        Check::NewSpis => sec_agree::new_spis(evidence),
    };
    judged.map_or_else(Verdict::Fail, |()| Verdict::Pass)
}

/// Checks only the SA set that the SUBSCRIBE came over, not its content.
fn subscribe(received: &Received) -> Result<(), Fault> {
    match received {
        Received::Request(raw) if raw.path == SaPath::NewSet => Ok(()),
        Received::Request(raw) => Err(blame(&raw.request, HeaderName::VIA, format!("it came {}", describe(raw.path)))),
        Received::Unreadable(unreadable) => Err(unreadable_fault(unreadable, None)),
        Received::Nothing(silence) => Err(Fault::new(format!("no SUBSCRIBE to the reg event came {silence}"), None)),
    }
}

/// A SUBSCRIBE to anything else is not the one that is awaited.
pub(super) fn is_for_reg_event(request: &Request) -> bool {
    let package = request.headers().get(EVENT).and_then(|event| event.split(';').next());
    package.is_some_and(|package| package.trim() == "reg")
}

/// For a malformed request, the check of the header that the parser names fails, or else the first check of the case.
/// The other checks are not reached.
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
