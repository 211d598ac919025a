//! The reg-event package (RFC 3680, TS 24.229 §5.4.2.1). A SUBSCRIBE enters at `subscribe`.
//!
//! A subscription is stored with the private identity whose contact or P-CSCF made it, called its holder. That of an
//! application server is stored with any private identity that has the implicit set registered, until it ends.

mod implied;
mod notify;
mod reginfo;
mod subscribe;

use ims_cscf::header::EVENT;
use ims_sip::{Method, Request};

pub use self::implied::ImpliedNotifier;
pub use self::notify::Notifier;
pub use self::subscribe::SubscribeHandler;

/// Whether the S-CSCF is itself the notifier for this request, and does not route it.
pub fn is_ours(request: &Request) -> bool {
    let package = request.headers().get(EVENT).and_then(|event| event.split(';').next()).map(str::trim);
    let package = package.filter(|name| !name.is_empty());
    request.method() == Method::Subscribe && (package.is_none_or(|name| name == "reg") || request.to().tag().is_some())
}
