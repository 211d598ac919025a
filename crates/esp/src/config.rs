//! The configuration of the data plane.

use std::net::IpAddr;
use std::sync::Arc;

use crate::Discard;

/// Called with the reason and the source of each discarded packet, with no lock held. It must not block.
pub type OnDrop = Arc<dyn Fn(Discard, IpAddr) + Send + Sync>;

#[derive(Clone)]
pub struct Config {
    /// Our addresses, at most one of each family. A wildcard is not allowed, since the checksums inside ESP cover the
    /// address.
    pub addresses: Vec<IpAddr>,
    /// The first protected port to try. Those that are taken are skipped, and 0 takes any.
    pub first_port: u16,
    /// How many protected client ports to reserve. Re-authentication moves to another one (TS 33.203 §7.4).
    pub client_ports: usize,
    /// Opens raw sockets, which takes CAP_NET_RAW.
    pub transport_mode: bool,
    /// The port for UDP encapsulation (RFC 3948). 0 takes any port.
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
