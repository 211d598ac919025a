//! One element of a Via header (RFC 3261 §20.42).

use std::fmt;
use std::net::IpAddr;

use super::host::{ip_of, parse_port, take_host};
use super::text::{TOKEN, after, trim, trim_start};
use super::{Params, SyntaxError};

#[derive(Clone, Copy, Debug)]
pub struct Via<'a> {
    text: &'a str,
    transport: &'a str,
    host: &'a str,
    port: Option<u16>,
    params: Params<'a>,
}

impl<'a> Via<'a> {
    pub(crate) const EMPTY: Self = Self { text: "", transport: "", host: "", port: None, params: Params("") };

    pub fn parse(text: &'a str) -> Result<Self, SyntaxError> {
        let text = trim(text);
        let (transport, rest) = take_protocol(text).ok_or(SyntaxError("malformed protocol"))?;
        let (host, rest) = take_host(trim_start(rest))?;
        let (port, rest) = match after(b':', rest).map(|rest| TOKEN.take(rest)) {
            Some((port, rest)) => (Some(parse_port(port)?), rest),
            None => (None, rest),
        };
        Ok(Self { text, transport, host, port, params: Params::parse(rest)? })
    }

    pub fn as_str(&self) -> &'a str {
        self.text
    }

    /// The transport as written, such as `UDP`.
    pub fn transport(&self) -> &'a str {
        self.transport
    }

    /// The sent-by host, with brackets around an IPv6 address.
    pub fn host(&self) -> &'a str {
        self.host
    }

    /// The sent-by host, if it is numeric.
    pub fn ip(&self) -> Option<IpAddr> {
        ip_of(self.host)
    }

    pub fn port(&self) -> Option<u16> {
        self.port
    }

    pub fn params(&self) -> Params<'a> {
        self.params
    }

    pub fn branch(&self) -> Option<&'a str> {
        self.params.get("branch")
    }

    /// The `received` address. IPv6 is read with or without brackets (RFC 5118 §4.5).
    pub fn received(&self) -> Option<IpAddr> {
        let received = self.params.get("received")?;
        received.parse().ok().map(|ip: IpAddr| ip.to_canonical()).or_else(|| ip_of(received))
    }

    /// The value of `rport` (RFC 3581), once a server has filled it in.
    pub fn rport(&self) -> Option<u16> {
        parse_port(self.params.get("rport")?).ok()
    }

    /// Renders the element, leaving out every occurrence of the parameters `names`.
    pub fn without(self, names: &[&str]) -> impl fmt::Display {
        fmt::from_fn(move |f| write!(f, "{}{}", self.head(), self.params.without(names)))
    }

    /// The protocol and the sent-by.
    pub(crate) fn head(&self) -> &'a str {
        trim(&self.text[..self.text.len() - self.params.as_str().len()])
    }
}

/// Reads `name/version/transport` and returns the transport and what follows it.
fn take_protocol(text: &str) -> Option<(&str, &str)> {
    let token = |text| Some(TOKEN.take(text)).filter(|(token, _)| !token.is_empty());
    let (_name, rest) = token(text)?;
    let (_version, rest) = token(after(b'/', rest)?)?;
    token(after(b'/', rest)?)
}

impl fmt::Display for Via<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text)
    }
}
