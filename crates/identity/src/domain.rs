//! The home network domain name (TS 23.003 §13.2).

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};

use crate::error::{IdentityError, bounded};
use crate::text::text_type;

/// A domain name in lower case. An IP address also counts, since labs often have no DNS.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Domain(String);
text_type!(Domain);

impl Domain {
    /// The domain of the test network with MCC 001 and MNC 01.
    pub const TEST_NETWORK: &str = "ims.mnc001.mcc001.3gppnetwork.org";

    pub fn parse(text: &str) -> Result<Self, IdentityError> {
        let mut domain = String::with_capacity(text.len());
        push_host(&mut domain, text)?;
        bounded(domain).map(Self)
    }
}

/// Appends the canonical spelling of a host.
pub(crate) fn push_host(out: &mut String, host: &str) -> Result<(), IdentityError> {
    if let Some(address) = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        let address: Ipv6Addr = address.parse().map_err(|_| IdentityError::Domain)?;
        out.push_str(&format!("[{address}]"));
        return Ok(());
    }
    let host = host.strip_suffix('.').unwrap_or(host);
    let is_label =
        |label: &[u8]| (1..=63).contains(&label.len()) && label.iter().all(|b| b.is_ascii_alphanumeric() || *b == b'-');
    if !host.as_bytes().split(|byte| *byte == b'.').all(is_label) {
        return Err(IdentityError::Domain);
    }
    let start = out.len();
    out.push_str(host);
    out[start..].make_ascii_lowercase();
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn has_one_spelling() {
        assert_eq!(Domain::parse("IMS.Example.").unwrap().as_str(), "ims.example");
        assert_eq!(Domain::parse("[2001:DB8:0::1]").unwrap().as_str(), "[2001:db8::1]");
    }

    #[test]
    fn refuses_what_could_leave_a_header() {
        for text in ["", "a..b", "a b", "a\"b", "a\r\nb", "a:5060", "[::1"] {
            assert_eq!(Domain::parse(text), Err(IdentityError::Domain), "{text:?}");
        }
    }
}
