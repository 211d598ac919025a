//! A handset's SIP endpoints, and the ESP data plane, in which it installs the SA sets of its [`Phone`](crate::Phone).

use std::future::pending;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use ims_esp::{Esp, SequenceNumbers};
use ims_ipsec::Mode;
use ims_sip::{Channel, ClientTransaction, Config, Endpoint, Flow, Incoming, Request, ServerTransaction};
use ims_sip::{Target, Transport};
use tokio::net::TcpSocket;

use super::{Access, Ipsec, OpenError};
use crate::Failure;
use crate::sa_sets::{SaSet, SaSetId, SaSets};

/// One for each set that can exist at once.
const CLIENT_PORTS: usize = 4;
/// RFC 3948 §4.
const KEEP_ALIVE: Duration = Duration::from_secs(20);

pub(super) struct Link {
    pub pcscf: Target,
    pub plain: Endpoint,
    incoming: Incoming,
    in_memory: bool,
    /// Holds the port that Via and Contact name over TLS.
    _tls_port: Option<TcpSocket>,
    pub protected: Option<Protected>,
}

pub(super) struct Protected {
    pub esp: Esp,
    pub endpoint: Endpoint,
    incoming: Incoming,
    nat_port: Option<u16>,
    installed: Vec<(SaSetId, Channel)>,
    /// `Some` while an SA set is UDP-encapsulated.
    keep_alive_at: Option<Instant>,
}

impl Link {
    pub fn open(access: &Access) -> Result<Self, OpenError> {
        let Access { local, pcscf, timers, seed, .. } = *access;
        let config = Config { timers, seed, observer: access.observer.clone(), ..Config::new(local) };
        let mut tls_port = None;
        let (plain, incoming) = match (pcscf.transport, &access.network, &access.tls) {
            (Transport::Tls, None, Some((tls, name))) if access.ipsec.is_none() => {
                let bind = tls_port.insert(reserve(local)?).local_addr()?;
                Endpoint::tls_client(Config { bind, ..config.clone() }, tls.clone(), name.clone())
            }
            (Transport::Tls, ..) => return Err(OpenError::Settings("TLS needs sockets, trusted roots and no IPsec")),
            (_, Some(network), _) => Endpoint::attach(network, config.clone())?,
            (_, None, _) => Endpoint::bind(config.clone())?,
        };
        let protected = access.ipsec.as_ref().map(|ipsec| Protected::open(access, ipsec, config)).transpose()?;
        Ok(Self { pcscf, plain, incoming, in_memory: access.network.is_some(), _tls_port: tls_port, protected })
    }

    pub fn send_plain(&self, request: Request, transport: Transport) -> ClientTransaction {
        match transport {
            // Large requests stay on UDP too: someone who tests a core over UDP does not want a switch to TCP.
            _ if self.in_memory || transport == Transport::Udp => {
                self.plain.send_over(request, Flow::udp(self.pcscf.addr))
            }
            _ => self.plain.send(request, Target { transport, ..self.pcscf }),
        }
    }

    pub fn send_protected(&self, request: Request, id: SaSetId, transport: Transport) -> Option<ClientTransaction> {
        let protected = self.protected.as_ref()?;
        Some(protected.endpoint.send_over(request, protected.esp.flow(protected.channel(id)?, transport)?))
    }

    /// The next request, and the set that it came over. Cancel-safe.
    pub async fn receive(&mut self) -> (ServerTransaction, Option<SaSetId>) {
        let protected = async {
            let protected = self.protected.as_mut()?;
            let transaction = protected.incoming.next().await?;
            let set = protected.installed.iter().find(|(_, channel)| Some(*channel) == transaction.flow().channel);
            Some((transaction, set.map(|(id, ..)| *id)))
        };
        tokio::select! {
            biased;
            Some(received) = protected => received,
            Some(transaction) = self.incoming.next() => (transaction, None),
            else => pending().await,
        }
    }

    pub async fn close(self) {
        if let Some(Protected { esp, endpoint, installed, .. }) = &self.protected {
            endpoint.close().await;
            installed.iter().for_each(|(_, channel)| esp.remove(*channel));
        }
        self.plain.close().await;
    }

    /// Removes and installs sets until the data plane has those of `sets`, and keeps a NAT's binding open.
    pub fn sync_sa_sets(&mut self, sets: &SaSets, now: Instant) -> Result<(), Failure> {
        let Some(protected) = &mut self.protected else { return Ok(()) };
        let gone = protected.installed.extract_if(.., |(id, ..)| sets.iter().all(|set| set.id != *id));
        gone.for_each(|(_, channel)| protected.esp.remove(channel));
        for set in sets.iter() {
            if protected.channel(set.id).is_none() {
                protected.install(set, self.pcscf.addr.ip())?;
            }
        }
        protected.keep_alive(sets, now);
        Ok(())
    }

    pub fn keep_alive_at(&self) -> Option<Instant> {
        self.protected.as_ref()?.keep_alive_at
    }
}

/// A peer whose connection has broken connects to the port in Via (RFC 3261 §18.1.1), so that must be nobody else's.
/// Having no certificate, the phone cannot accept TLS there: the port is bound, and refuses connections.
fn reserve(local: SocketAddr) -> io::Result<TcpSocket> {
    let socket = if local.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.bind(local)?;
    Ok(socket)
}

impl Protected {
    fn open(access: &Access, ipsec: &Ipsec, sip: Config) -> Result<Self, OpenError> {
        let config = ims_esp::Config {
            first_port: 0,
            client_ports: CLIENT_PORTS,
            transport_mode: ipsec.modes()?.contains(&Mode::Transport),
            encapsulation_port: ipsec.nat_port.map(|_| 0),
            // Its branches must not repeat those of the unprotected endpoint.
            sip: Config { seed: sip.seed.map(|seed| !seed), ..sip },
            ..ims_esp::Config::new(access.local.ip())
        };
        let (esp, endpoint, incoming) = match &access.network {
            Some(network) => Esp::attach(network, config),
            None => Esp::bind(config),
        }?;
        Ok(Self { esp, endpoint, incoming, nat_port: ipsec.nat_port, installed: Vec::new(), keep_alive_at: None })
    }

    fn channel(&self, id: SaSetId) -> Option<Channel> {
        self.installed.iter().find(|(installed, _)| *installed == id).map(|(_, channel)| *channel)
    }

    /// All sets share one outer port, so one datagram serves them.
    fn keep_alive(&mut self, sets: &SaSets, now: Instant) {
        let tunnel = sets.iter().find(|set| set.agreement.mode == Mode::UdpEncapsulatedTunnel);
        self.keep_alive_at = match (tunnel.and_then(|set| self.channel(set.id)), self.keep_alive_at) {
            (None, _) => None,
            (Some(_), None) => Some(now + KEEP_ALIVE),
            (Some(_), Some(at)) if at > now => Some(at),
            (Some(channel), Some(_)) => {
                self.esp.keep_alive(channel);
                Some(now + KEEP_ALIVE)
            }
        };
    }

    fn install(&mut self, set: &SaSet, peer: IpAddr) -> Result<(), Failure> {
        let (agreement, mode) = (&set.agreement, set.agreement.mode);
        let associations = agreement.associations().map_err(|cause| Failure::Install(cause.to_string()))?;
        let progress = SequenceNumbers {
            outer_port: self.nat_port.filter(|_| mode == Mode::UdpEncapsulatedTunnel),
            inner: agreement.address.map(|ours| (ours, peer)),
            ..SequenceNumbers::default()
        };
        let installed = self.esp.install(ims_esp::SaSet { associations, mode, peer, progress });
        self.installed.push((set.id, installed.map_err(|cause| Failure::Install(cause.to_string()))?));
        Ok(())
    }
}
