//! The three endpoints for phones (unprotected, TLS and IPsec): who sent a request, and the flow back to a phone.

use std::net::SocketAddr;

use ims_cscf::{Cscf, Hops, Listener};
use ims_esp::Esp;
use ims_sip::{
    ClientTransaction, ConnectionId, Endpoint, Flow, HostPort, Method, Request, SendOptions, ServerTransaction, Target,
    Transport,
};
use ims_store::Store;

use super::flows::Flows;
use super::ipsec::{Ipsec, IpsecSettings, SecAgree};
use super::siblings::Siblings;
use crate::association::{Associations, Matches};
use crate::phone::{AssociationKey, Phone, Security};
use crate::refusal::{Refusal, SecAgreeError, requires_sec_agree};
use crate::stored::{FlowToken, SaStage};

/// Where a P-CSCF listens for phones.
pub struct Access {
    pub plain: Listener,
    pub tls: Option<Listener>,
    pub ipsec: Option<(Esp, Listener)>,
}

impl From<Listener> for Access {
    fn from(plain: Listener) -> Self {
        Self { plain, tls: None, ipsec: None }
    }
}

/// What every procedure needs to identify and reach phones.
pub struct AccessSide {
    pub plain: Endpoint,
    pub tls: Option<Endpoint>,
    pub ipsec: Option<Ipsec>,
    pub sec_agree: SecAgree,
    pub associations: Associations,
    pub flows: Flows,
    pub siblings: Siblings,
}

impl AccessSide {
    pub fn start(
        cscf: &Cscf,
        settings: &IpsecSettings,
        access: &Access,
        core: &Endpoint,
        hops: &Hops,
        store: &Store,
    ) -> Self {
        let (port, clock) = (access.plain.0.local_addr().port(), cscf.context.clock);
        Self {
            plain: access.plain.0.clone(),
            tls: access.tls.as_ref().map(|listener| listener.0.clone()),
            ipsec: access.ipsec.as_ref().map(|listener| Ipsec::start(cscf, settings, listener, port, store)),
            sec_agree: settings.sec_agree,
            associations: Associations { table: store.table().remembering(), clock },
            flows: Flows { table: store.table(), clock },
            siblings: Siblings::new(cscf, core.clone(), hops.clone()),
        }
    }

    /// Identifies the sender, and refuses a request that its protection or its Vias rule out.
    pub async fn phone(&self, transaction: &ServerTransaction) -> Result<Phone, Refusal> {
        let (request, flow) = (transaction.request(), transaction.flow());
        if self.ipsec.is_none() && self.tls.is_none() && requires_sec_agree(request) {
            return Err(SecAgreeError::Off.into());
        }
        let security = match (flow.channel, &self.ipsec, flow.connection) {
            (Some(channel), Some(ipsec), _) => Security::Ipsec(Box::new(ipsec.received_over(channel).await?)),
            (_, _, Some(id)) if flow.transport == Transport::Tls => Security::Tls(id.get()),
            _ => Security::None,
        };
        // The core takes the bottom Via for the phone's address, and only the top one has been checked.
        if request.vias().nth(1).is_some() {
            return Err(Refusal::Relayed);
        }
        let phone = Phone::of(request, flow, security);
        let is_unproven = phone.protected().is_some_and(|over| over.stage == SaStage::Temporary);
        if is_unproven && request.method() != Method::Register { Err(Refusal::NoAssociation) } else { Ok(phone) }
    }

    /// Our entry in a route set, for a phone on this transport. `protected` is our address inside IPsec.
    pub fn route_entry(&self, transport: Transport, protected: Option<SocketAddr>) -> String {
        let (endpoint, parameter) = match (transport, &self.tls) {
            (Transport::Tls, Some(tls)) => (tls, ";transport=tls"),
            (Transport::Udp, _) => (&self.plain, ""),
            _ => (&self.plain, ";transport=tcp"),
        };
        let host = protected.map_or_else(|| endpoint.advertised().clone(), HostPort::from);
        format!("<sip:{host}{parameter};lr>")
    }

    /// A token from Path is valid while the phone is registered. One from a dialog stays valid until another user has
    /// the port.
    pub fn flow_to(&self, token: &FlowToken, found: &Matches) -> Option<PhoneFlow<'_>> {
        let (key, remote) = token.association_key().zip(token.remote())?;
        let is_there = match key {
            AssociationKey::Address(_) => {
                let is_taken = |there: SocketAddr| token.rivals_in(found).any(|it| it.holds(there.port()));
                let registered = found.registrations().find(|it| it.port == u32::from(remote.port()));
                !token.listens_at().is_some_and(is_taken)
                    && registered.map_or(!token.is_from_path(), |it| token.has_user_of(it))
            }
            AssociationKey::Tls(_) | AssociationKey::Ipsec(_) => {
                found.registrations().next().map_or(!token.is_from_path(), |it| token.has_user_of(it))
            }
        };
        is_there.then(|| self.named_flow(token)).flatten()
    }

    /// The flow that a token names, without checking who is registered there.
    pub fn named_flow(&self, token: &FlowToken) -> Option<PhoneFlow<'_>> {
        let (key, remote) = token.association_key().zip(token.remote())?;
        let transport = token.transport();
        let flow = Flow::new(transport, remote);
        let plain = PhoneFlow { endpoint: &self.plain, flow, protected: None, may_connect: false };
        Some(match (key, token.listens_at()) {
            (AssociationKey::Ipsec(owner), _) => {
                let ipsec = self.ipsec.as_ref()?;
                let (flow, local) = ipsec.flow_to(owner, transport)?;
                PhoneFlow { endpoint: &ipsec.endpoint, flow, protected: Some(local), ..plain }
            }
            (AssociationKey::Tls(session), _) => {
                let connection = Some(ConnectionId::from(session));
                PhoneFlow { endpoint: self.tls.as_ref()?, flow: Flow { connection, ..flow }, ..plain }
            }
            (AssociationKey::Address(_), Some(there))
                if transport == Transport::Udp || !self.plain.is_connected_to(remote) =>
            {
                PhoneFlow { flow: Flow { remote: there, ..flow }, may_connect: true, ..plain }
            }
            (AssociationKey::Address(_), _) => plain,
        })
    }
}

/// The flow to a phone, with the endpoint that it belongs to.
pub struct PhoneFlow<'a> {
    endpoint: &'a Endpoint,
    flow: Flow,
    /// Our address inside IPsec.
    pub protected: Option<SocketAddr>,
    /// The phone takes new connections, also for a request that is too large for UDP (RFC 3261 §18.1.1).
    may_connect: bool,
}

impl PhoneFlow<'_> {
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
