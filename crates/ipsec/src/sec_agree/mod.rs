//! sec-agree (RFC 3329, TS 33.203 Annex H): Security-Client, Security-Server and Security-Verify.
//!
//! No error here holds a key or a peer's text, so all are safe to log.

pub(crate) mod list;
pub(crate) mod mechanism;
pub(crate) mod offer;
pub(crate) mod policy;
