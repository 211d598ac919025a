//! Reading the names in a route, which the P-CSCF and the I-CSCF must do alike.

use ims_runtime::directory::{Directory, Pool};
use ims_sip::{HeaderName, Request, Response, Uri};

/// Marks a value that a network has encrypted, and names that network (TS 24.229 §7.2A.3).
pub const TOKENIZED_BY: &str = "tokenized-by";

pub fn is_hidden(uri: &Uri<'_>) -> bool {
    uri.params().contains(TOKENIZED_BY)
}

/// The pool whose name has this host. Such a host is in the directory and not in DNS.
pub fn pool_at<'a>(directory: &'a Directory, host: &str) -> Option<&'a Pool> {
    let is_named = |name: Uri<'_>| name.host().is_some_and(|own| own.eq_ignore_ascii_case(host));
    directory.scscf.iter().find(|pool| Uri::parse(&pool.name).is_ok_and(is_named))
}

/// Below our own Via, gives a response those that `request` came with, whatever the next hop was shown or sent back.
pub fn restore_vias(request: &Request, response: &mut Response) {
    let own = response.top_via().to_string();
    let vias: Vec<_> = [own.as_str()].into_iter().chain(request.headers().list(HeaderName::VIA)).collect();
    response.headers_mut().set(HeaderName::VIA, vias.join(", "));
}
