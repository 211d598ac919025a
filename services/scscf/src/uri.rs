//! Comparing single parts of URIs, by the rules of RFC 3261 §19.1.4. Whole URIs have [`Uri::equivalent`].

use std::borrow::Cow;

use ims_sip::{DEFAULT_PORT, Uri};
use percent_encoding::percent_decode_str;

pub fn unescaped(text: &str) -> Cow<'_, str> {
    percent_decode_str(text).decode_utf8_lossy()
}

/// The host in one spelling: a name in lower case, and an IPv6 address in its shortest form.
pub fn canonical_host(uri: &Uri<'_>) -> Option<String> {
    match uri.ip() {
        Some(ip) if ip.is_ipv6() => Some(format!("[{ip}]")),
        _ => uri.host().map(str::to_ascii_lowercase),
    }
}

pub fn same_host(one: &Uri<'_>, other: &Uri<'_>) -> bool {
    canonical_host(one).is_some_and(|host| Some(host) == canonical_host(other))
}

/// Whether both name one host and port. Unlike in a comparison of whole URIs, no port stands for the default one.
pub fn same_node(one: &Uri<'_>, other: &Uri<'_>) -> bool {
    same_host(one, other) && one.port().unwrap_or(DEFAULT_PORT) == other.port().unwrap_or(DEFAULT_PORT)
}
