//! The names and parameters in Route, Service-Route and Record-Route, which all CSCFs must read alike.

use std::fmt::Display;

use ims_runtime::directory::{Directory, Pool};
use ims_sip::{HeaderName, Method, NameAddr, Request, Response, Uri};

/// Marks a value that a network has encrypted for THIG, and names that network (TS 24.229 §7.2A.3).
pub const TOKENIZED_BY: &str = "tokenized-by";

/// Names the pool in a URI whose host is an address that peers outside the core can reach.
pub const POOL: &str = "pool";
/// The user part of a Service-Route, and the parameter with which an application server asks for originating handling.
pub const ORIGINATING: &str = "orig";
/// The parameter of a Service-Route that identifies the device it was given to.
pub const DEVICE: &str = "ue";
/// Marks the S-CSCF's entry in the Route of a request for which the I-CSCF got no decision from the HSS. Its value is
/// the pool's position in the order in which the pools are tried.
pub const UNLOCATED: &str = "unlocated";
/// Starts the user part of an S-CSCF's Record-Route.
pub const DIALOG: &str = "dlg.";

/// The P-CSCF adds this parameter to the last Route entry of a phone's request if the Request-URI is not the far end's
/// first Contact. The S-CSCF then checks that the far end has moved there.
pub const RETARGETED: &str = "retargeted";

/// Whether this is an OPTIONS to the node itself: it names no user and is outside any dialog.
pub fn is_probe(request: &Request) -> bool {
    let names_node = |uri: Uri<'_>| uri.host().is_some() && uri.user().is_none();
    request.method() == Method::Options && names_node(request.uri()) && request.to().tag().is_none()
}

/// An OPTIONS of our own. `id` is the From tag, and follows `prefix` in the Call-ID.
pub(crate) fn options(to: Uri<'_>, from_host: impl Display, prefix: &str, id: impl Display) -> Request {
    Request::new(Method::Options, to)
        .with_header(HeaderName::MAX_FORWARDS, 70)
        .with_header(HeaderName::FROM, format_args!("<sip:{from_host}>;tag={id}"))
        .with_header(HeaderName::TO, format_args!("<{to}>"))
        .with_header(HeaderName::CALL_ID, format_args!("{prefix}{id}"))
        .with_header(HeaderName::CSEQ, "1 OPTIONS")
}

/// The URI of the top Route, or else the Request-URI.
pub(crate) fn next_hop(request: &Request) -> Uri<'_> {
    let route = request.headers().list(HeaderName::ROUTE).next().and_then(|route| NameAddr::parse(route).ok());
    route.map_or(request.uri(), |route| route.uri())
}

pub fn starts_dialog(request: &Request) -> bool {
    matches!(request.method(), Method::Invite | Method::Subscribe | Method::Refer) && request.to().tag().is_none()
}

pub fn is_hidden(uri: &Uri<'_>) -> bool {
    uri.param(TOKENIZED_BY).is_some()
}

/// Whether a request is sent for a user: by their phone along its Service-Route, or by a server.
pub fn is_originating(route: &Uri<'_>) -> bool {
    route.unescaped_user().is_some_and(|user| user == ORIGINATING) || route.param(ORIGINATING).is_some()
}

/// The pool whose name has this host. Such a host is in the directory and not in DNS.
pub fn pool_at<'a>(directory: &'a Directory, host: &str) -> Option<&'a Pool> {
    let is_named = |name: Uri<'_>| name.host().is_some_and(|own| own.eq_ignore_ascii_case(host));
    directory.scscf.iter().find(|pool| Uri::parse(&pool.name).is_ok_and(is_named))
}

/// The pool that a URI names by its `pool` parameter, or else by its host. A dialog can outlive its pool, and then
/// another in the same domain stands in.
pub fn pool_of<'a>(directory: &'a Directory, uri: &Uri<'_>) -> Option<&'a Pool> {
    let host = uri.unescaped_param(POOL).or(uri.host().map(Into::into))?;
    pool_at(directory, &host).or_else(|| {
        let (_, domain) =
            host.split_once('.').filter(|_| uri.unescaped_user().is_some_and(|user| user.starts_with(DIALOG)))?;
        let is_in_domain =
            |pool: &Pool| pool.name.split_once('.').is_some_and(|(_, own)| own.eq_ignore_ascii_case(domain));
        directory.scscf.iter().find(|pool| pool.can_serve() && is_in_domain(pool))
    })
}

/// Replaces the Vias below our own with those that `request` arrived with. The next hop may have seen others.
pub fn restore_vias(request: &Request, response: &mut Response) {
    let own = response.top_via().to_string();
    let vias: Vec<_> = [own.as_str()].into_iter().chain(request.headers().list(HeaderName::VIA)).collect();
    response.headers_mut().set(HeaderName::VIA, vias.join(", "));
}
