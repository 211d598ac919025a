//! Reads a request's Route, and recognises the URIs that name this I-CSCF.

use ims_sip::{Endpoint, HeaderName, NameAddr, Request, Uri};

#[derive(Clone)]
pub struct OwnNames {
    pub endpoint: Endpoint,
    /// The host name that stands for any replica.
    pub common: String,
}

impl OwnNames {
    pub fn matches(&self, uri: &Uri<'_>) -> bool {
        self.endpoint.is_named_by(uri) || uri.host().is_some_and(|it| it.eq_ignore_ascii_case(&self.common))
    }
}

pub fn routes(request: &Request) -> impl Iterator<Item = Uri<'_>> {
    request.headers().list(HeaderName::ROUTE).filter_map(|hop| Some(NameAddr::parse(hop).ok()?.uri()))
}
