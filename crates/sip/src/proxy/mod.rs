//! The steps of a stateful proxy (RFC 3261 §16) that do not depend on where it routes to.
//!
//! A proxy calls [`check`], [`has_looped`], [`forward`] and [`remove_own_route`], and sends the copy. A [`Fork`]
//! follows the copies, and [`relay`] turns a response to one into the answer.

mod best;
mod branch;
mod fork;

use std::hash::{DefaultHasher, Hash, Hasher};

pub use branch::{Branch, OnFailure};
pub use fork::{Fork, Progress};

pub use crate::endpoint::NEXT_HOP;
use crate::transaction::branch::{BranchId, MARK_MASK};
use crate::{Endpoint, HeaderName, NameAddr, Request, Response, Scheme, Status, Uri};

const INITIAL_MAX_FORWARDS: u8 = 70;

/// §16.3 steps 2, 3 and 5; parsing has done step 1. `supported` are the option tags that this proxy understands.
/// The error is the response to send.
pub fn check(request: &Request, supported: &[&str]) -> Result<(), Response> {
    if request.uri().scheme() == Scheme::Other {
        return Err(
            request.refusal(Status::UNSUPPORTED_URI_SCHEME, "The Request-URI is not a sip, sips, tel or urn URI")
        );
    }
    if request.max_forwards() == Some(0) {
        return Err(request.refusal(Status::TOO_MANY_HOPS, "Max-Forwards has reached 0"));
    }
    let required = request.headers().list(HeaderName::PROXY_REQUIRE);
    let unsupported: Vec<_> =
        required.filter(|tag| !supported.iter().any(|ours| ours.eq_ignore_ascii_case(tag))).collect();
    if !unsupported.is_empty() {
        return Err(request
            .refusal(Status::BAD_EXTENSION, "Proxy-Require names an extension that is not supported")
            .with_header(HeaderName::UNSUPPORTED, unsupported.join(", ")));
    }
    Ok(())
}

/// §16.3 step 4, as RFC 5393 §4.2.2 corrects it: whether `endpoint` has sent on this very request before. One that
/// comes back with another Request-URI or Route is a spiral. `request` is as it was received.
pub fn has_looped(endpoint: &Endpoint, request: &Request) -> bool {
    let ours = request.vias().filter(|via| endpoint.wrote(via));
    ours.filter_map(|via| BranchId::parse(via.branch()?)?.loop_mark).any(|mark| mark == loop_mark(request))
}

/// A digest of what decides where a request goes (RFC 5393 §4.2.1).
fn loop_mark(request: &Request) -> u32 {
    let mut hasher = DefaultHasher::new();
    (request.uri().as_str(), request.call_id(), request.cseq().number).hash(&mut hasher);
    request.headers().list(HeaderName::ROUTE).for_each(|route| route.hash(&mut hasher));
    hasher.finish() as u32 & MARK_MASK
}

/// §16.6 steps 1 and 3: the copy to send on, with one hop fewer left. The endpoint adds the Via.
///
/// For [`has_looped`] to recognise it, `request` must still have the Request-URI and Route that it arrived with.
pub fn forward(request: &Request) -> Request {
    let hops = request.max_forwards().map_or(INITIAL_MAX_FORWARDS, |hops| hops.saturating_sub(1));
    let mut copy = request.clone();
    copy.loop_mark = Some(loop_mark(request));
    copy.headers_mut().set(HeaderName::MAX_FORWARDS, hops);
    copy
}

/// §16.4: removes the top Route if it names us, and says whether it did.
/// [`Endpoint::is_named_by`](crate::Endpoint::is_named_by) is the usual test.
pub fn remove_own_route(request: &mut Request, names_us: impl FnOnce(&Uri<'_>) -> bool) -> bool {
    let top = request.headers().list(HeaderName::ROUTE).next().and_then(|route| NameAddr::parse(route).ok());
    let ours = top.is_some_and(|route| names_us(&route.uri()));
    if ours {
        request.headers_mut().remove_first_element(HeaderName::ROUTE);
    }
    ours
}

/// §16.7: the answer to `request`, as it was received, given the next hop's `response` to the forwarded copy.
pub fn relay(request: &Request, mut response: Response) -> Response {
    // Step 6: passed on, a 503 would tell the previous hop that this proxy is the one out of service.
    if response.status() == Status::SERVICE_UNAVAILABLE {
        return best::replace(request, &response, Status::SERVER_INTERNAL_ERROR, NEXT_HOP);
    }
    response.headers_mut().remove_first_element(HeaderName::VIA);
    // Step 3: with no Via left it cannot be forwarded, yet the request still needs an answer.
    if !response.headers().contains(HeaderName::VIA) {
        return request
            .refusal(Status::BAD_GATEWAY, "The response of the next hop lacks the Via headers of the request");
    }
    response
}
