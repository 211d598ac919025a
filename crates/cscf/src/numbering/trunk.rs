//! Trunks: where numbers and domains that are not ours are sent, and who may call in (TS 24.229 §5.4.3.2, §5.6.2).

use std::cmp::Reverse;
use std::net::IpAddr;
use std::str::FromStr;

use ims_identity::numbering::Number;
use ims_sip::{Scheme, Uri};
use ipnet::IpNet;

use super::plan::{Numbering, is_phone};
use super::uri::at_home;

/// One `MATCH=URI` of the settings.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trunk {
    serves: Match,
    uri: String,
    ip: Option<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Match {
    /// The start of a number. Only a global one starts with `+`.
    Prefix(String),
    /// A domain and those below it.
    Domain(String),
    AnyDomain,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidTrunk {
    #[error("expected MATCH=URI, such as +44=sip:192.0.2.1")]
    Form,
    #[error("before the = must stand +PREFIX, +, the start of a short code, a domain or *")]
    Match,
    #[error("after the = must stand a sip: URI")]
    Uri,
}

impl FromStr for Match {
    type Err = InvalidTrunk;

    fn from_str(text: &str) -> Result<Self, InvalidTrunk> {
        let is_prefix = match text.strip_prefix('+') {
            Some(digits) => digits.bytes().all(|byte| byte.is_ascii_digit()),
            None => text.bytes().all(|byte| byte.is_ascii_digit() || b"*#".contains(&byte)),
        };
        match text {
            "" => Err(InvalidTrunk::Match),
            "*" => Ok(Self::AnyDomain),
            _ if is_prefix => Ok(Self::Prefix(text.into())),
            _ if Uri::parse(&format!("sip:{text}")).is_ok_and(|uri| uri.host() == Some(text)) => {
                Ok(Self::Domain(text.trim_end_matches('.').to_ascii_lowercase()))
            }
            _ => Err(InvalidTrunk::Match),
        }
    }
}

impl FromStr for Trunk {
    type Err = InvalidTrunk;

    fn from_str(text: &str) -> Result<Self, InvalidTrunk> {
        let (serves, uri) = text.split_once('=').filter(|(it, _)| !it.starts_with("sip:")).ok_or(InvalidTrunk::Form)?;
        let serves = serves.trim().parse()?;
        let uri = Uri::parse(uri.trim()).ok().filter(|uri| uri.scheme() == Scheme::Sip).ok_or(InvalidTrunk::Uri)?;
        Ok(Self { serves, uri: uri.as_str().into(), ip: uri.ip() })
    }
}

impl Trunk {
    /// Where its requests are sent.
    pub fn uri(&self) -> &str {
        &self.uri
    }
}

/// All the trunks of the settings.
#[derive(Clone, Copy)]
pub struct Trunks<'a> {
    pub(crate) numbering: Numbering<'a>,
    pub(crate) routes: &'a [Trunk],
    pub(crate) peers: &'a [IpNet],
}

impl<'a> Trunks<'a> {
    pub(crate) fn has_address(&self, peer: IpAddr) -> bool {
        self.peers.iter().any(|network| network.contains(&peer)) || self.routes.iter().any(|it| it.ip == Some(peer))
    }

    /// Whether the host of this URI is a trunk's name or address.
    pub fn has_host(&self, uri: &Uri<'_>) -> bool {
        let mut hosts = self.routes.iter().filter_map(|trunk| Uri::parse(&trunk.uri).ok()?.host());
        let is_named = |host: &str| hosts.any(|own| own.eq_ignore_ascii_case(host));
        uri.ip().is_some_and(|ip| self.has_address(ip)) || uri.host().is_some_and(is_named)
    }

    /// Whether a trunk takes this domain by its name, and not just by `*`.
    pub fn has_named_for(&self, host: &str) -> bool {
        let mut named = self.routes.iter().filter(|trunk| trunk.serves != Match::AnyDomain);
        named.any(|trunk| !for_domain(std::slice::from_ref(trunk), host).is_empty())
    }

    /// URIs, in the order to try.
    pub fn for_number(&self, number: &Number) -> Vec<&'a str> {
        for_number(self.routes, number)
    }

    /// URIs, in the order to try. The home domain has none.
    pub fn for_domain(&self, host: &str) -> Vec<&'a str> {
        if self.numbering.is_home_host(host) { Vec::new() } else { for_domain(self.routes, host) }
    }

    /// The number in a SIP URI outside the home domain. A softphone returns a call to the From that the trunk wrote,
    /// whose host is the trunk, an address inside its network, or its provider's domain.
    pub fn number_at_other_host(&self, uri: &Uri<'_>) -> Option<Number> {
        let (dialled, resolved) = self.numbering.read(&Uri::parse(&at_home(uri, self.numbering.home)?).ok()?)?;
        (dialled.is_global() || is_phone(uri) || uri.ip().is_some() || self.has_host(uri)).then_some(resolved)
    }
}

fn for_number<'a>(trunks: &'a [Trunk], number: &Number) -> Vec<&'a str> {
    longest_first(trunks, |serves| match serves {
        Match::Prefix(prefix) => number.as_str().starts_with(prefix).then_some(prefix.len()),
        Match::Domain(_) | Match::AnyDomain => None,
    })
}

fn for_domain<'a>(trunks: &'a [Trunk], host: &str) -> Vec<&'a str> {
    let host = host.trim_end_matches('.').to_ascii_lowercase();
    longest_first(trunks, |serves| match serves {
        Match::Domain(domain) => {
            host.strip_suffix(domain).filter(|rest| rest.is_empty() || rest.ends_with('.')).map(|_| domain.len())
        }
        Match::AnyDomain => Some(0),
        Match::Prefix(_) => None,
    })
}

/// Each URI once. Matches of one length keep the order of the settings.
fn longest_first(trunks: &[Trunk], length: impl Fn(&Match) -> Option<usize>) -> Vec<&str> {
    let mut found: Vec<_> = trunks.iter().filter_map(|it| Some((length(&it.serves)?, it.uri.as_str()))).collect();
    found.sort_by_key(|(length, _)| Reverse(*length));
    let mut uris = Vec::new();
    for (_, uri) in found {
        if !uris.contains(&uri) {
            uris.push(uri);
        }
    }
    uris
}

#[cfg(test)]
mod tests {
    use super::*;

    fn trunks(text: &str) -> Vec<Trunk> {
        text.split(' ').map(|trunk| trunk.parse().unwrap()).collect()
    }

    #[test]
    fn the_longest_prefix_comes_first_and_equal_ones_keep_their_order() {
        let trunks = trunks("+=sip:any +44=sip:b +44=sip:a +4420=sip:london +4=sip:a 11=sip:short *2=sip:star *=sip:x");
        let global = |number: &str| for_number(&trunks, &Number::Global(number.into()));
        let local = |number: &str| for_number(&trunks, &Number::Local(number.into()));
        assert_eq!(global("+442079460000"), ["sip:london", "sip:b", "sip:a", "sip:any"]);
        assert_eq!(global("+1155550101"), ["sip:any"]);
        assert_eq!((local("118"), local("*21#")), (vec!["sip:short"], vec!["sip:star"]));
        assert!(local("4420").is_empty() && local("*1").is_empty());
    }

    #[test]
    fn a_domain_matches_itself_and_those_below_it() {
        let trunks = trunks("*=sip:any Example.net=sip:a;transport=tcp ims.example.net=sip:b +=sip:numbers");
        assert_eq!(for_domain(&trunks, "IMS.example.net."), ["sip:b", "sip:a;transport=tcp", "sip:any"]);
        assert_eq!(for_domain(&trunks, "badexample.net"), ["sip:any"]);
    }

    #[test]
    fn a_bad_trunk_is_told_which_half_is_wrong() {
        for (text, fault) in [
            ("sip:gw", InvalidTrunk::Form),
            ("sip:gw;transport=tcp", InvalidTrunk::Form),
            ("=sip:gw", InvalidTrunk::Match),
            ("+4x=sip:gw", InvalidTrunk::Match),
            ("example.net:5060=sip:gw", InvalidTrunk::Match),
            ("+44=192.0.2.1", InvalidTrunk::Uri),
            ("+44=tel:+44", InvalidTrunk::Uri),
        ] {
            assert_eq!(text.parse::<Trunk>(), Err(fault), "{text}");
        }
        assert_eq!(trunks("+=sip:[2001:db8::1]:5080")[0].ip, "2001:db8::1".parse().ok());
    }
}
