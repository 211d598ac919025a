//! What the data plane is told at its start.

use std::net::IpAddr;
use std::sync::Arc;

use crate::Discard;

/// Told of each refused packet and of the address that it came from, with no lock held. It must not block.
pub type OnDrop = Arc<dyn Fn(Discard, IpAddr) + Send + Sync>;

#[derive(Clone)]
pub struct Config {
    /// Ours, at most one of each family. A wildcard will not do, since the checksums inside ESP cover the address.
    pub addresses: Vec<IpAddr>,
    /// The first protected port to try. Those that are taken are skipped, and 0 takes any.
    pub first_port: u16,
    /// How many client ports to hold beside the server port. New keys move to another one (TS 33.203 §7.4).
    pub client_ports: usize,
    /// Opens raw sockets, which takes CAP_NET_RAW.
    pub transport_mode: bool,
    /// Where ESP in UDP (RFC 3948) comes and goes. 0 takes any port.
    pub encapsulation_port: Option<u16>,
    /// Its `bind` is replaced by the first address and the server port. Its limit on connections holds here too.
    pub sip: ims_sip::Config,
    pub on_drop: Option<OnDrop>,
}

impl Config {
    /// Transport mode, with four client ports, on any free ports.
    pub fn new(address: IpAddr) -> Self {
        Self {
            addresses: vec![address],
            first_port: 0,
            client_ports: 4,
            transport_mode: true,
            encapsulation_port: None,
            sip: ims_sip::Config::new((address, 0).into()),
            on_drop: None,
        }
    }
}
