//! The IP address check table (TS 33.203 §N.2.1.1): which user is registered at which address.
//!
//! An association is stored under the packet's source address or, for a flow that may pass a NAT, its address and port.
//! That of a protected phone is under its TLS session or its SAs, so that an unprotected packet never matches it.
//!
//! The standard has one user at an address. Here several may share one, as softphones on one computer do, and a user
//! displaces another only at the same port.

mod matches;
mod record;
mod table;

pub use self::matches::{MAX_USERS, Matches};
pub use self::record::{covers, is_same_uri};
pub use self::table::Associations;
