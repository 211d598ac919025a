//! The reg event package (RFC 3680, TS 24.229 §5.4.2.1): who watches an implicit set, and what they are told.
//!
//! A subscription is in the record of the private identity whose contact or P-CSCF made it. A server's is in the record of
//! any who has the set registered, and stays there until it ends.

mod backup;
mod implied;
mod notify;
mod reginfo;
mod subscribe;

use ims_cscf::header::EVENT;
use ims_sip::{Method, NameAddr, Request, Uri};

pub use self::backup::restore_subscriptions;
use crate::record::{Binding, Subscription, Watcher};
use crate::uri::same_node;

const CONTENT_TYPE: &str = "application/reginfo+xml";

/// Whether the S-CSCF is itself the notifier for this request, and does not route it.
pub fn is_ours(request: &Request) -> bool {
    let package = request.headers().get(EVENT).and_then(|event| event.split(';').next()).map(str::trim);
    let package = package.filter(|name| !name.is_empty());
    request.method() == Method::Subscribe && (package.is_none_or(|name| name == "reg") || request.to().tag().is_some())
}

impl Subscription {
    /// Whether the watcher is a registered phone or its P-CSCF. Their requests find a pool by its name.
    fn knows_pool_name(&self) -> bool {
        !self.tied_to.is_empty()
    }

    /// Whether this binding is a reason for the subscription to go on.
    fn lives_by(&self, binding: &Binding) -> bool {
        let Ok(tied_to) = Uri::parse(&self.tied_to) else { return true };
        match self.watcher() {
            Watcher::Pcscf => passes_through(binding, &tied_to),
            Watcher::User | Watcher::ApplicationServer => has_contact(binding, &tied_to),
        }
    }
}

fn has_contact(binding: &Binding, uri: &Uri<'_>) -> bool {
    binding.address().is_some_and(|contact| contact.uri().equivalent(uri))
}

fn passes_through(binding: &Binding, proxy: &Uri<'_>) -> bool {
    binding.path.iter().filter_map(|hop| NameAddr::parse(hop).ok()).any(|hop| same_node(&hop.uri(), proxy))
}
