//! A request from the core on its way to a phone, and the phone's responses (TS 24.229 §5.2.6.4, RFC 5626 §5.3).
//!
//! The flow token alone says where it goes. The Request-URI is the phone's own Contact, and could name anyone.

use std::sync::Arc;

use ims_cscf::{Cscf, Relay};
use ims_sip::{HeaderName, Method, NameAddr, Request, Response, Status, proxy};
use ims_store::StoreError;

use super::identity::CalledUser;
use super::record_route::{self, RecordRoute};
use crate::access::AccessSide;
use crate::association::{Matches, is_same_uri};
use crate::core_side::CoreSide;
use crate::phone::{AssociationKey, preferred_identities};
use crate::refusal::Refusal;
use crate::restoration::Restoration;
use crate::screening;
use crate::stored::{FlowToken, Registration};

pub struct Terminating {
    pub cscf: Cscf,
    pub access: Arc<AccessSide>,
    pub core: Arc<CoreSide>,
    pub restoration: Arc<Restoration>,
}

impl Terminating {
    pub async fn route(&self, request: &Request) -> Result<Relay, Refusal> {
        let (at, token) = FlowToken::in_route(&self.cscf, request).ok_or(Refusal::ForeignRoute)?;
        let is_initial = request.to().tag().is_none();
        if token.is_emergency && is_initial {
            return Err(Refusal::EmergencyOnly);
        }
        // While the store is unreachable, a dialog's token alone leads to the phone.
        let (token, is_store_up) = match self.access.flows.newest(token.clone()).await {
            Err(StoreError::Unavailable { .. }) => (token, false),
            newest => (newest.unwrap_or(token), true),
        };
        // A Route above the token means that a replica has passed the request on already.
        if let Some(replica) = token.replica().filter(|_| at == 0)
            && self.access.siblings.is_another_live(replica).await
        {
            return Ok(self.access.siblings.pass(request, replica));
        }

        let key = token.association_key().ok_or(Refusal::ForeignRoute)?;
        if let (AssociationKey::Ipsec(_), Some(ipsec)) = (key, &self.access.ipsec) {
            ipsec.check_resumed()?;
        }
        // An ACK follows the phone's own 2xx within seconds, so the port is still that phone's.
        let is_ack = request.method() == Method::Ack && !token.is_from_path();
        let route = request.headers().list(HeaderName::ROUTE).nth(at).and_then(|route| NameAddr::parse(route).ok());
        let has_path = |it: &Registration| route.is_some_and(|route| is_same_uri(route.uri().as_str(), &it.path));
        let found = match token.is_unregistered() || !is_store_up || is_ack {
            true => Matches::default(),
            false => match self.restoration.for_token(&token, key, has_path).await {
                Err(_) if !token.is_from_path() => Matches::default(),
                found => found?,
            },
        };
        // Without credentials, a Path's token has a private identity derived from To, which may not be the stored one.
        let token = match found.registrations().find(|it| has_path(it)) {
            Some(registration) => token.for_user_of(registration),
            None => token,
        };
        let mut flow = self.access.flow_to(&token, &found);
        let is_lost = flow.is_none() && self.restoration.was_lost(&token, &found).await?;
        if is_lost {
            Box::pin(self.restoration.restore_callee(request, &token, &found)).await?;
            flow = self.access.named_flow(&token);
        }
        let flow = flow.ok_or(Refusal::FlowFailed)?;
        let own = found.registrations().filter(|it| token.has_user_of(it) && !it.is_emergency);
        let called = is_initial.then(|| CalledUser::of(request, own));

        let mut copy = proxy::forward(request);
        copy.headers_mut().remove(HeaderName::ROUTE);
        screening::to_phone(copy.headers_mut());
        let record_route = record_route::is_recorded(request).then(|| {
            let access = self.access.route_entry(flow.transport(), flow.protected);
            // If the association was lost, the dialog's token keeps the Path's epoch, so that it works without one too.
            let token = if is_lost { token } else { self.restoration.epochs.stamped(token) };
            let token = token.held_by(self.access.siblings.own_address());
            RecordRoute::new(&self.cscf, &self.core.name, access, token, request).towards_phone(&mut copy)
        });
        screening::fit_datagram(&mut copy);
        let relay = Relay::new(&self.cscf).editing(move |request, response| {
            screen_response(request, response, called.as_ref(), record_route.as_deref())
        });
        Ok(relay.with(proxy::OnFailure(flow.send(copy), Status::FLOW_FAILED)))
    }
}

/// §5.2.6.4.4: screens a phone's response, restores the headers that it must only copy, and asserts its identity.
fn screen_response(
    request: &Request,
    response: &mut Response,
    called: Option<&CalledUser>,
    record_route: Option<&str>,
) {
    let (wanted, is_answer) = (preferred_identities(response.headers()), record_route::makes_dialog(response));
    ims_cscf::restore_vias(request, response);
    let headers = response.headers_mut();
    screening::from_phone(headers, None);
    for name in [HeaderName::FROM, HeaderName::CALL_ID, HeaderName::CSEQ] {
        if let Some(value) = request.headers().get(name).filter(|value| headers.get(name) != Some(value)) {
            headers.set(name, value);
        }
    }
    if is_answer {
        record_route.into_iter().for_each(|route| headers.append(HeaderName::RECORD_ROUTE, route));
        called.into_iter().for_each(|called| called.assert(&wanted, headers));
    }
}
