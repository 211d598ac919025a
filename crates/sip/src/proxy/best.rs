//! Which failure answers a request whose branches have all failed (RFC 3261 §16.7 steps 6 and 7).

use crate::{HeaderName, Method, Request, Response, Status};

/// A placeholder for our Via, so that a response that we generate is relayed like a received one.
const OWN_VIA: &str = "SIP/2.0/UDP proxy.invalid";

pub(super) struct Failure {
    pub(super) branch: usize,
    pub(super) status: Status,
    pub(super) peer: &'static str,
    /// The response, or the text of a Warning if none was received.
    pub(super) response: Result<Response, String>,
}

impl Failure {
    /// Lower is better: 6xx, then the lowest class, and within it what tells the sender most.
    fn rank(&self) -> (u16, u8, bool) {
        let code = self.status.code();
        let within_class = match code {
            401 | 407 | 415 | 420 | 484 => 0,
            408 | 430 | 487 | 503 => 2,
            _ => 1,
        };
        (code / 100 % 6, within_class, self.response.is_err())
    }

    fn is_challenge(&self) -> bool {
        matches!(self.status, Status::UNAUTHORIZED | Status::PROXY_AUTHENTICATION_REQUIRED)
    }
}

/// The response has our Via on top.
pub(super) fn choose(request: &Request, mut failures: Vec<Failure>, cancelled: bool) -> Option<(usize, Response)> {
    let at = (0..failures.len()).min_by_key(|&at| failures[at].rank())?;
    let best = failures.remove(at);
    let (branch, is_challenge) = (best.branch, best.is_challenge());
    let status = match best.status {
        // Passed on, a 503 would tell the previous hop that this proxy is the one out of service.
        Status::SERVICE_UNAVAILABLE => Status::SERVER_INTERNAL_ERROR,
        // RFC 4320 §4.2 forbids 408 here.
        Status::REQUEST_TIMEOUT if request.method() != Method::Invite => Status::SERVER_TIMEOUT,
        status => status,
    };
    let mut response = match best.response {
        Ok(response) if response.status() == status => response,
        Ok(response) => with_own_via(replace(request, &response, status, best.peer)),
        Err(_) if cancelled => with_own_via(request.response(Status::REQUEST_TERMINATED)),
        Err(cause) => with_own_via(request.refusal(status, cause)),
    };
    let challenges = failures.iter().filter(|other| is_challenge && other.is_challenge());
    for other in challenges.filter_map(|other| other.response.as_ref().ok()) {
        for name in [HeaderName::WWW_AUTHENTICATE, HeaderName::PROXY_AUTHENTICATE] {
            other.headers().all(name).for_each(|challenge| response.headers_mut().append(name, challenge));
        }
    }
    Some((branch, response))
}

/// Our own response in place of one that must not be relayed. The original's Warnings come first, since they are nearer
/// to the cause.
pub(super) fn replace(request: &Request, response: &Response, status: Status, peer: &str) -> Response {
    let mut own = request.refusal(status, format_args!("The {peer} answered {}", response.status()));
    let earlier: Vec<_> = response.headers().all(HeaderName::WARNING).collect();
    earlier.into_iter().rev().for_each(|warning| own.headers_mut().prepend(HeaderName::WARNING, warning));
    own
}

fn with_own_via(mut response: Response) -> Response {
    response.headers_mut().prepend(HeaderName::VIA, OWN_VIA);
    response
}
