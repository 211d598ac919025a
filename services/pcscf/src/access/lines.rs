//! The table of access networks: which fixed line an address is on, for NASS-IMS bundled authentication.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

const MAX_LINE_BYTES: usize = 253;

/// One row, written `NETWORK=KIND:LINE`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AccessLine {
    network: IpNet,
    /// The P-Access-Network-Info value (TS 24.229 §7.2A.4).
    info: String,
}

impl FromStr for AccessLine {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const FORM: &str = "expected NETWORK=KIND:LINE, such as 198.51.100.0/29=dsl:line-17";
        let (network, rest) = text.split_once('=').ok_or(FORM)?;
        let (kind, line) = rest.split_once(':').ok_or(FORM)?;
        let parsed = network.parse::<IpNet>().or_else(|_| network.parse::<IpAddr>().map(IpNet::from));
        let network = parsed.map_err(|_| format!("{network:?} is not an IP address or a network"))?.trunc();
        let access = match kind {
            "dsl" => "ADSL",
            "eth" => "IEEE-802.3",
            "fiber" => "GPON",
            _ => return Err(format!("the kind of line is dsl, eth or fiber, and not {kind:?}")),
        };
        if line.is_empty() || line.len() > MAX_LINE_BYTES || line.contains(char::is_control) {
            return Err(format!("a line identifier is 1 to {MAX_LINE_BYTES} bytes of printable text"));
        }
        Ok(Self { network, info: format!("{access};{kind}-location={};network-provided", ims_sip::quote(line)) })
    }
}

pub struct Lines {
    by_network: HashMap<IpNet, String>,
    prefix_lengths: BTreeSet<u8>,
}

impl Lines {
    pub fn new(rows: &[AccessLine]) -> Self {
        Self {
            by_network: rows.iter().map(|row| (row.network, row.info.clone())).collect(),
            prefix_lengths: rows.iter().map(|row| row.network.prefix_len()).collect(),
        }
    }

    /// The P-Access-Network-Info of the narrowest network that holds `address`.
    pub fn access_info(&self, address: IpAddr) -> Option<&str> {
        let mut networks = self.prefix_lengths.iter().rev().filter_map(|&length| IpNet::new(address, length).ok());
        networks.find_map(|network| self.by_network.get(&network.trunc())).map(String::as_str)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_row_is_refused_with_its_fault() {
        for (row, fault) in [
            ("10.0.0.0/8", "NETWORK=KIND:LINE"),
            ("10.0.0/8=dsl:a", "not an IP address"),
            ("10.0.0.1=cable:a", "dsl, eth or fiber"),
            ("10.0.0.1=dsl:", "printable text"),
            ("10.0.0.1=dsl:a\r\nVia: x", "printable text"),
        ] {
            assert!(row.parse::<AccessLine>().unwrap_err().contains(fault), "{row}");
        }
    }
}
