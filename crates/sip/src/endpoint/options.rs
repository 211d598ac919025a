//! What the sender of a request knows about its next hop beyond the address.

use crate::Uri;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SendOptions {
    /// A request for UDP stays on UDP however large it is.
    pub udp_only: bool,
    /// There is no NAT between us and the peer. Via then omits `rport` if its sent-by names our source port, which
    /// keeps messages shorter.
    pub no_nat: bool,
}

impl SendOptions {
    /// For a target that was resolved from `uri`.
    pub fn for_uri(uri: &Uri<'_>) -> Self {
        let udp_only = uri.unescaped_param("transport").is_some_and(|name| name.eq_ignore_ascii_case("udp"));
        Self { udp_only, no_nat: false }
    }
}
