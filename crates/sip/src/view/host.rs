//! Hosts and ports as URIs and Via write them, with the IPv6 forms of RFC 5118.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use super::SyntaxError;
use super::text::{Class, number};

static HOSTNAME: Class = Class::alphanumeric_and(b"-._");

/// Splits `text` after the host it opens with. An IPv6 host keeps its brackets.
pub(super) fn take_host(text: &str) -> Result<(&str, &str), SyntaxError> {
    if text.starts_with('[') {
        let split = text.find(']').map(|end| text.split_at(end + 1));
        return split.filter(|(host, _)| ip_of(host).is_some()).ok_or(SyntaxError("malformed IPv6 address"));
    }
    match HOSTNAME.take(text) {
        ("", _) => Err(SyntaxError("missing host")),
        split => Ok(split),
    }
}

pub(super) fn parse_port(text: &str) -> Result<u16, SyntaxError> {
    number(text).map_err(|_| SyntaxError("malformed port"))
}

/// Splits `text` after its host and port, which end where it does or at one of `marks`.
#[inline]
pub(super) fn take_host_port<'a>(text: &'a str, marks: &[u8]) -> Result<(&'a str, Option<u16>, &'a str), SyntaxError> {
    with_port(take_host(text)?, marks)
}

/// The same for a global telephone number in the place of the host. That is outside the grammar, but a handset that
/// knows itself only by a `tel` URI writes its own number there.
pub(super) fn take_number_port<'a>(
    text: &'a str,
    marks: &[u8],
) -> Result<(&'a str, Option<u16>, &'a str), SyntaxError> {
    let number = text.strip_prefix('+').unwrap_or_default().bytes();
    let length = number.take_while(|byte| byte.is_ascii_digit() || b"-.()".contains(byte)).count();
    let split = text.split_at_checked(1 + length).filter(|(host, _)| host.bytes().any(|byte| byte.is_ascii_digit()));
    with_port(split.ok_or(SyntaxError("malformed host"))?, marks)
}

#[inline]
fn with_port<'a>(
    (host, rest): (&'a str, &'a str),
    marks: &[u8],
) -> Result<(&'a str, Option<u16>, &'a str), SyntaxError> {
    match rest.split_at(rest.bytes().position(|byte| marks.contains(&byte)).unwrap_or(rest.len())) {
        ("", rest) => Ok((host, None, rest)),
        (port, rest) => {
            Ok((host, Some(parse_port(port.strip_prefix(':').ok_or(SyntaxError("malformed host"))?)?), rest))
        }
    }
}

/// As `Display` writes it, and for IPv4 at a fraction of the cost.
pub(crate) fn push_ip(text: &mut String, ip: IpAddr) {
    let IpAddr::V4(ip) = ip else { return text.push_str(&ip.to_string()) };
    for (at, octet) in ip.octets().into_iter().enumerate() {
        text.extend((at > 0).then_some('.'));
        text.push_str(itoa::Buffer::new().format(octet));
    }
}

/// The address that a numeric host stands for. An IPv4-mapped one comes back as IPv4.
pub(crate) fn ip_of(host: &str) -> Option<IpAddr> {
    let Some(inner) = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) else {
        return host.parse().ok().map(IpAddr::V4);
    };
    // RFC 5118 §4.10: the grammar of RFC 3261 lets a third colon in before an embedded IPv4 address.
    let repaired = || inner.contains('.').then(|| inner.replacen(":::", "::", 1).parse().ok()).flatten();
    inner.parse().ok().or_else(repaired).map(|ip: Ipv6Addr| ip.to_canonical())
}

/// Names compare without case, and addresses by value (RFC 5954 §4.2).
pub(crate) fn same_host(a: &str, b: &str) -> bool {
    a.eq_ignore_ascii_case(b) || ip_of(a).is_some_and(|ip| Some(ip) == ip_of(b))
}

/// A host name or address with an optional port: `proxy.example.com`, `192.0.2.1:5060`, `[2001:db8::1]:5060`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HostPort {
    host: String,
    port: Option<u16>,
}

impl HostPort {
    /// The host as a URI writes it, so with brackets around an IPv6 address.
    pub fn host(&self) -> &str {
        &self.host
    }

    pub fn port(&self) -> Option<u16> {
        self.port
    }

    pub fn ip(&self) -> Option<IpAddr> {
        ip_of(&self.host)
    }

    /// Fills in the port if there is none.
    pub fn or_port(self, port: u16) -> Self {
        Self { port: self.port.or(Some(port)), ..self }
    }
}

impl From<IpAddr> for HostPort {
    fn from(ip: IpAddr) -> Self {
        let host = match ip.to_canonical() {
            IpAddr::V4(ip) => ip.to_string(),
            IpAddr::V6(ip) => format!("[{ip}]"),
        };
        Self { host, port: None }
    }
}

impl From<SocketAddr> for HostPort {
    fn from(addr: SocketAddr) -> Self {
        Self::from(addr.ip()).or_port(addr.port())
    }
}

impl FromStr for HostPort {
    type Err = SyntaxError;

    /// Also takes an IPv6 address without brackets, which is how an orchestrator hands one over.
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        if let Ok(ip) = text.parse::<IpAddr>() {
            return Ok(ip.into());
        }
        take_host_port(text, b"").map(|(host, port, _)| Self { host: host.to_owned(), port })
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.host)?;
        self.port.map_or(Ok(()), |port| f.write_str(":").and_then(|()| f.write_str(itoa::Buffer::new().format(port))))
    }
}
