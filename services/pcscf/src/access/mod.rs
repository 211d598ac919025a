//! The side that faces phones: flows (RFC 5626), sec-agree, IPsec, TLS and NAT keep-alives.

mod endpoints;
mod flow_token;
mod flows;
mod ipsec;
mod keep_alive;
mod lines;
pub mod sec_agree;
mod siblings;

pub use self::endpoints::{Access, AccessSide};
pub use self::flows::device;
pub use self::ipsec::{BadIpsecSettings, IpsecSettings, SecAgree};
pub use self::keep_alive::KeepAlives;
pub use self::lines::{AccessLine, Lines};
