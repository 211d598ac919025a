//! How a request gets to the phone that a flow token names, if that phone is still there.

use std::net::SocketAddr;

use ims_sip::{ClientTransaction, ConnectionId, Endpoint, Flow, Request, SendOptions, Target, Transport};

use crate::access::Ways;
use crate::association::Place;
use crate::entries::Entries;
use crate::flow::FlowToken;

pub struct Way<'a> {
    endpoint: &'a Endpoint,
    flow: Flow,
    /// Our address inside IPsec.
    pub protected: Option<SocketAddr>,
    /// The phone takes new connections, also for a request that is too large for UDP (RFC 3261 §18.1.1).
    may_connect: bool,
}

impl Way<'_> {
    pub fn transport(&self) -> Transport {
        self.flow.transport
    }

    pub fn send(&self, request: Request) -> ClientTransaction {
        let transaction = if self.protected.is_some() {
            // TS 33.203 §7.1: the associations carry TCP too, from port_pc to port_us, whatever the Contact says.
            self.endpoint.send_in_channel(request, self.flow)
        } else if self.may_connect {
            let options = SendOptions::for_uri(&request.uri());
            self.endpoint.send_with(request, Target { transport: self.flow.transport, addr: self.flow.remote }, options)
        } else {
            self.endpoint.send_over(request, self.flow)
        };
        transaction.towards("phone")
    }
}

impl Ways {
    /// A Path leads to a phone while it is registered. A dialog outlives that, until another user has the port.
    pub fn way_to(&self, token: &FlowToken, found: &Entries) -> Option<Way<'_>> {
        let (place, remote) = token.place().zip(token.remote())?;
        let is_there = match place {
            Place::Address(_) => {
                let is_taken = |there: SocketAddr| found.rivals_of(token).any(|it| it.holds(there.port()));
                let registered = found.registrations().find(|it| it.port == u32::from(remote.port()));
                !token.listens_at().is_some_and(is_taken)
                    && registered.map_or(!token.is_from_path(), |it| token.has_user_of(it))
            }
            Place::Tls(_) | Place::Ipsec(_) => {
                found.registrations().next().map_or(!token.is_from_path(), |it| token.has_user_of(it))
            }
        };
        is_there.then(|| self.open_way(token)).flatten()
    }

    pub fn open_way(&self, token: &FlowToken) -> Option<Way<'_>> {
        let (place, remote) = token.place().zip(token.remote())?;
        let transport = token.transport();
        let flow = Flow::new(transport, remote);
        let plain = Way { endpoint: &self.plain, flow, protected: None, may_connect: false };
        Some(match (place, token.listens_at()) {
            (Place::Ipsec(holder), _) => {
                let ipsec = self.ipsec.as_ref()?;
                let (flow, local) = ipsec.way_to(holder, transport)?;
                Way { endpoint: &ipsec.endpoint, flow, protected: Some(local), ..plain }
            }
            (Place::Tls(session), _) => {
                let connection = Some(ConnectionId::from(session));
                Way { endpoint: self.tls.as_ref()?, flow: Flow { connection, ..flow }, ..plain }
            }
            (Place::Address(_), Some(there)) if transport == Transport::Udp || !self.plain.is_connected_to(remote) => {
                Way { flow: Flow { remote: there, ..flow }, may_connect: true, ..plain }
            }
            (Place::Address(_), _) => plain,
        })
    }
}
