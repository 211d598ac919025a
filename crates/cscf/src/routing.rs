//! Reading the names in a route, which the CSCFs must do alike.

use ims_runtime::directory::{Directory, Pool};
use ims_sip::{HeaderName, Method, Request, Response, Uri};

/// Marks a value that a network has encrypted, and names that network (TS 24.229 §7.2A.3).
pub const TOKENIZED_BY: &str = "tokenized-by";

/// Names the pool in a URI whose host is an address that peers outside the core can reach.
pub const POOL: &str = "pool";
/// The user part of a Service-Route, and the parameter with which a server asks for the same handling.
pub const ORIGINATING: &str = "orig";
/// The parameter of a Service-Route that says whose it is.
pub const DEVICE: &str = "ue";
/// Marks the S-CSCF's entry in the Route of a request for which the I-CSCF got no decision from the HSS. Its value is the
/// pool's position in the order in which the pools are tried.
pub const UNLOCATED: &str = "unlocated";
/// Starts the user part of an S-CSCF's Record-Route.
pub const DIALOG: &str = "dlg.";

/// The P-CSCF adds this parameter to the last Route entry of a phone's request if the Request-URI is not the far end's
/// first Contact. The S-CSCF then checks that the far end has moved there.
pub const RETARGETED: &str = "retargeted";

/// An OPTIONS for no user and outside any dialog asks about the node itself.
pub fn is_probe(request: &Request) -> bool {
    let names_node = |uri: Uri<'_>| uri.host().is_some() && uri.user().is_none();
    request.method() == Method::Options && names_node(request.uri()) && request.to().tag().is_none()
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
        let is_beside =
            |pool: &Pool| pool.name.split_once('.').is_some_and(|(_, own)| own.eq_ignore_ascii_case(domain));
        directory.scscf.iter().find(|pool| pool.can_serve() && is_beside(pool))
    })
}

/// Below our own Via, gives a response those that `request` came with, whatever the next hop was shown or sent back.
pub fn restore_vias(request: &Request, response: &mut Response) {
    let own = response.top_via().to_string();
    let vias: Vec<_> = [own.as_str()].into_iter().chain(request.headers().list(HeaderName::VIA)).collect();
    response.headers_mut().set(HeaderName::VIA, vias.join(", "));
}
