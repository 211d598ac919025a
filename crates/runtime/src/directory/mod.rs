//! The directory: which replicas of each role are ready, and where.

mod address;
pub mod config_map;
pub mod selection;
mod slf;

use std::net::IpAddr;
use std::ops::Not;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

pub use self::address::Address;
pub use self::slf::{IdentityRange, RangedHss};

/// The latest directory. It keeps its last value while its source is unreachable.
pub type Live = watch::Receiver<Arc<Directory>>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Directory {
    /// The core-side addresses of the P-CSCF replicas that advertise `pcscf.DOMAIN`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub pcscf: Vec<Address>,
    /// The SIP addresses of the I-CSCF replicas.
    pub icscf: Vec<Address>,
    pub scscf: Vec<Pool>,
    /// The Cx addresses of the replicas of the default HSS, which holds every identity outside the ranges of `slf`.
    pub hss: Vec<Address>,
    /// Further HSSs. The first whose ranges hold an identity is asked about it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub slf: Vec<RangedHss>,
    /// Further source addresses of the core's own CSCFs: the P-CSCFs, and replicas that are starting or draining.
    pub peers: Vec<IpAddr>,
}

/// The replicas that share one S-CSCF name. To the HSS and in the standards they are one S-CSCF.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pool {
    /// The S-CSCF name, a SIP URI.
    pub name: String,
    #[serde(default)]
    pub capabilities: Vec<u32>,
    /// Its share of new users among pools that fit equally well. At 0 it keeps its users and gets no more.
    #[serde(default = "Pool::default_weight")]
    pub weight: u32,
    #[serde(default)]
    pub replicas: Vec<Address>,
    /// Its users are being moved to other pools. It is sent nothing, even if it has replicas again.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub failed: bool,
}

impl Pool {
    pub fn can_serve(&self) -> bool {
        !self.failed && !self.replicas.is_empty()
    }

    fn default_weight() -> u32 {
        1
    }
}

impl Directory {
    /// A directory that never changes.
    pub fn fixed(self) -> Live {
        watch::channel(Arc::new(self)).1
    }

    pub fn pool(&self, name: &str) -> Option<&Pool> {
        self.scscf.iter().find(|pool| pool.name.eq_ignore_ascii_case(name))
    }

    /// Whether one of the core's own CSCFs has this address.
    pub fn has_cscf_at(&self, ip: IpAddr) -> bool {
        let mut replicas =
            self.pcscf.iter().chain(&self.icscf).chain(self.scscf.iter().flat_map(|pool| &pool.replicas));
        self.peers.contains(&ip) || replicas.any(|replica| matches!(replica, Address::Ip(at) if at.ip() == ip))
    }
}

/// Reads YAML, and so JSON too.
impl FromStr for Directory {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let directory: Self = serde_saphyr::from_str(text).map_err(|error| error.without_snippet().to_string())?;
        for (index, pool) in directory.scscf.iter().enumerate() {
            if !pool.name.starts_with("sip:") {
                return Err(format!("the pool name {:?} is not a SIP URI such as sip:scscf.example", pool.name));
            }
            if directory.scscf[..index].iter().any(|earlier| earlier.name.eq_ignore_ascii_case(&pool.name)) {
                return Err(format!("two pools are named {}", pool.name));
            }
        }
        for (index, hss) in directory.slf.iter().enumerate() {
            if hss.name.is_empty() || hss.ranges.is_empty() {
                return Err(format!("entry {} of slf needs a name and at least one range", index + 1));
            }
            if directory.slf[..index].iter().any(|earlier| earlier.name == hss.name) {
                return Err(format!("two HSSs are named {}", hss.name));
            }
        }
        let mut replicas = directory.hss.iter().chain(directory.slf.iter().flat_map(|hss| &hss.replicas));
        if let Some(hss) = replicas.find(|hss| matches!(hss, Address::Name { port: None, .. })) {
            return Err(format!("the HSS address {hss} needs a port"));
        }
        Ok(directory)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_yaml_with_defaults() {
        let directory: Directory =
            "{icscf: [icscf.example], scscf: [{name: 'sip:s.example', replicas: ['[::1]:5060']}]}".parse().unwrap();
        assert_eq!(directory.icscf, [Address::Name { host: "icscf.example".into(), port: None }]);
        assert_eq!(directory.pool("sip:S.example").unwrap().weight, 1);
        assert!(directory.has_cscf_at("::1".parse().unwrap()));
        assert!(!directory.has_cscf_at("::2".parse().unwrap()));
    }

    #[test]
    fn names_what_is_wrong() {
        for (text, cause) in [
            ("{icsf: []}", "icsf"),
            ("{icscf: [192.0.2.1]}", "is not IP:PORT"),
            ("{hss: [hss.example]}", "needs a port"),
            ("{scscf: [{name: a}]}", "not a SIP URI"),
            ("{scscf: [{name: 'sip:a'}, {name: 'sip:A'}]}", "two pools"),
            ("{slf: [{name: a, ranges: []}]}", "at least one range"),
            ("{slf: [{name: a, ranges: [a]}, {name: a, ranges: [b]}]}", "two HSSs"),
            ("{slf: [{name: a, ranges: [a], replicas: [hss.example]}]}", "needs a port"),
            ("{slf: [{name: a, ranges: [100-99]}]}", "equally long"),
            ("{slf: [{name: a, ranges: ['sip:a*']}]}", "is not FIRST-LAST"),
        ] {
            let error = text.parse::<Directory>().unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
