//! The settings of a conformance run.

use std::net::SocketAddr;
use std::time::Duration;

use ims_auth::{Amf, Keys, Sqn};
use ims_ipsec::Policy;
use ims_sip::{Network, Resolver};

use super::Case;
use crate::Identity;

#[derive(Clone)]
pub struct Config {
    /// The P-CSCF address that the phone is configured with. Port 0 picks a free one.
    pub address: SocketAddr,
    /// The first port tried for the two protected ones; 0 for any.
    pub protected_port: u16,
    /// `None` for real sockets.
    pub network: Option<Network>,
    pub identity: Identity,
    pub keys: Keys,
    /// The highest sequence number that the card has seen. A card that is further on is resynchronised.
    pub sqn: Sqn,
    pub amf: Amf,
    /// The algorithms of Security-Server.
    pub policy: Policy,
    /// They run once each, in the order of [`Case::ALL`].
    pub cases: Vec<Case>,
    /// How long the phone has to begin a registration.
    pub attach_time: Duration,
    /// How long it has for each later request.
    pub answer_time: Duration,
    /// For a phone that gives a host name in Via or Contact.
    pub resolver: Resolver,
    /// Decides RAND, SPIs and tags.
    pub seed: u64,
}

impl Config {
    pub fn new(address: SocketAddr, identity: Identity, keys: Keys) -> Self {
        Self {
            address,
            protected_port: 0,
            network: None,
            identity,
            keys,
            sqn: Sqn::ZERO,
            amf: Amf::default(),
            policy: Policy::default(),
            cases: Case::ALL.to_vec(),
            attach_time: Duration::from_secs(120),
            answer_time: Duration::from_secs(32),
            resolver: Resolver::system(),
            seed: rand::random(),
        }
    }
}
