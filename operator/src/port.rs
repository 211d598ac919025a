//! The ports of a core's pods.

pub const SIP: u16 = 5060;
pub const TLS: u16 = 5061;
/// The P-CSCF's side towards the core.
pub const CORE_SIP: u16 = 5070;
pub const CX: u16 = 50051;
pub const ADMIN: u16 = 8080;
pub const HTTP: u16 = 9100;
/// Replaces `HTTP` on the host network, where Prometheus's node exporter often uses 9100.
pub const HOST_HTTP: u16 = 5080;
pub const REDIS: u16 = 6379;
