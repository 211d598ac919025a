//! The reg-event package (RFC 3680, TS 24.229 §5.4.2.1). A SUBSCRIBE enters at `subscribe`.
//!
//! A subscription is stored with the private identity whose contact or P-CSCF made it, called its holder. That of an
//! application server is stored with any private identity that has the implicit set registered, until it ends.

mod implied;
mod notify;
mod reginfo;
mod subscribe;

pub use self::implied::notify_pcscfs;
pub use self::notify::Notifier;
pub use self::subscribe::{is_ours, subscribe};
