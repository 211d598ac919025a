//! A request from the core on its way to a phone (TS 24.229 §5.2.6.4, RFC 5626 §5.3).
//!
//! The flow token alone says where it goes. The Request-URI is the phone's own Contact, and could name anyone.

use std::net::SocketAddr;

use ims_sip::{
    ClientTransaction, ConnectionId, Endpoint, Flow, HeaderName, Request, Response, Target, TransactionError,
    Transport, proxy,
};

use crate::association::Place;
use crate::flow::FlowToken;
use crate::refusal::Refusal;
use crate::{Pcscf, border};

impl Pcscf {
    pub(crate) async fn terminate(&self, request: &Request) -> Result<Response, Refusal> {
        let route = request.headers().list(HeaderName::ROUTE).next();
        let token = route.and_then(|route| FlowToken::in_route(&self.cscf, route));
        let token = token.filter(|it| it.is_from_path() || it.is_for_dialog(request.call_id()));
        let token = token.ok_or(Refusal::ForeignRoute)?;
        let way = self.way_to(&token).await?;

        let mut copy = proxy::forward(request);
        let headers = copy.headers_mut();
        headers.remove(HeaderName::ROUTE);
        border::outward(headers);
        // RFC 6665 §4.3: a NOTIFY that overtakes the 200 is what makes the phone's dialog.
        self.record_route_for_core(headers, &token.clone().for_dialog(request.call_id()));
        headers.prepend(HeaderName::RECORD_ROUTE, self.access.route_entry(way.flow.transport, way.protected));

        let mut response = way.send(copy).final_response().await.map_err(|error| match error {
            TransactionError::Transport => Refusal::FlowFailed,
            TransactionError::Timeout => Refusal::PhoneSilent,
            TransactionError::Overloaded => Refusal::Overloaded,
        })?;
        border::inward(response.headers_mut(), None);
        // The phone could have changed the Vias below ours.
        ims_cscf::restore_vias(request, &mut response);
        Ok(proxy::relay(request, response))
    }

    /// A Path leads to a phone while it is registered. A dialog outlives that, until another user has the port.
    async fn way_to(&self, token: &FlowToken) -> Result<Way<'_>, Refusal> {
        let (place, remote) = token.place().zip(token.remote()).ok_or(Refusal::ForeignRoute)?;
        let found = self.associations.at(place).await?;
        let is_open = match place {
            Place::Address(_) => {
                let is_taken = |there: SocketAddr| found.has_other_at(there.port(), |impi| token.is_of(impi));
                let user = found.user_at(remote.port());
                !token.listens_at().is_some_and(is_taken)
                    && user.map_or(!token.is_from_path(), |impi| token.is_of(impi))
            }
            Place::Tls(_) | Place::Ipsec(_) => found.is_of(|impi| token.is_of(impi)).unwrap_or(!token.is_from_path()),
        };
        is_open.then(|| self.open_way(token, place, remote)).flatten().ok_or(Refusal::FlowFailed)
    }

    fn open_way(&self, token: &FlowToken, place: Place, remote: SocketAddr) -> Option<Way<'_>> {
        let (ways, transport) = (&self.access, token.transport());
        let flow = Flow::new(transport, remote);
        let plain = Way { endpoint: &ways.plain, flow, protected: None, may_connect: false };
        Some(match (place, token.listens_at()) {
            (Place::Ipsec(holder), _) => {
                let ipsec = ways.ipsec.as_ref()?;
                let (flow, local) = ipsec.way_to(holder, transport)?;
                Way { endpoint: &ipsec.endpoint, flow, protected: Some(local), ..plain }
            }
            (Place::Tls(session), _) => {
                let connection = Some(ConnectionId::from(session));
                Way { endpoint: ways.tls.as_ref()?, flow: Flow { connection, ..flow }, ..plain }
            }
            (Place::Address(_), Some(there)) if transport == Transport::Udp || !ways.plain.is_connected_to(remote) => {
                Way { flow: Flow { remote: there, ..flow }, may_connect: transport == Transport::Tcp, ..plain }
            }
            (Place::Address(_), _) => plain,
        })
    }
}

/// How a request gets to a phone.
struct Way<'a> {
    endpoint: &'a Endpoint,
    flow: Flow,
    /// Our address inside IPsec.
    protected: Option<SocketAddr>,
    may_connect: bool,
}

impl Way<'_> {
    fn send(&self, request: Request) -> ClientTransaction {
        match self.may_connect {
            true => self.endpoint.send(request, Target::tcp(self.flow.remote)),
            false => self.endpoint.send_over(request, self.flow),
        }
    }
}
