//! A request from the core on its way to a phone, and the phone's responses (TS 24.229 §5.2.6.4, RFC 5626 §5.3).
//!
//! The flow token alone says where it goes. The Request-URI is the phone's own Contact, and could name anyone.

use ims_cscf::Relay;
use ims_sip::{HeaderName, Method, NameAddr, Request, Response, Status, proxy};
use ims_store::StoreError;

use crate::association::Place;
use crate::entries::Entries;
use crate::flow::FlowToken;
use crate::identity::{self, Called};
use crate::record::{Registration, is_same_uri};
use crate::refusal::Refusal;
use crate::{Pcscf, border, dialog};

impl Pcscf {
    pub(crate) async fn terminate(&self, request: &Request) -> Result<Relay, Refusal> {
        let (at, token) = FlowToken::in_route(&self.cscf, request).ok_or(Refusal::ForeignRoute)?;
        let is_initial = request.to().tag().is_none();
        if token.is_emergency && is_initial {
            return Err(Refusal::EmergencyOnly);
        }
        // While the store is unreachable, a dialog's token alone leads to the phone.
        let (token, is_store_up) = match self.newest_flow(token.clone()).await {
            Err(StoreError::Unavailable { .. }) => (token, false),
            newest => (newest.unwrap_or(token), true),
        };
        // An entry above the token is that of a replica that has passed the request on already.
        if let Some(holder) = token.replica().filter(|_| at == 0)
            && self.siblings.is_another_live(holder).await
        {
            return Ok(self.siblings.pass(request, holder));
        }

        let place = token.place().ok_or(Refusal::ForeignRoute)?;
        if let (Place::Ipsec(_), Some(ipsec)) = (place, &self.access.ipsec) {
            ipsec.check_resumed()?;
        }
        // An ACK follows the phone's own 2xx within seconds, so the port is still that phone's.
        let is_ack = request.method() == Method::Ack && !token.is_from_path();
        let route = request.headers().list(HeaderName::ROUTE).nth(at).and_then(|route| NameAddr::parse(route).ok());
        let has_path = |it: &Registration| route.is_some_and(|route| is_same_uri(route.uri().as_str(), &it.path));
        let found = match token.is_unregistered() || !is_store_up || is_ack {
            true => Entries::default(),
            false => match self.entries_for(&token, place, has_path).await {
                Err(_) if !token.is_from_path() => Entries::default(),
                found => found?,
            },
        };
        // Without credentials, the private identity in a Path's token is made from To and need not be the entry's.
        let token = match found.registrations().find(|it| has_path(it)) {
            Some(registration) => token.for_user_of(registration),
            None => token,
        };
        let mut way = self.access.way_to(&token, &found);
        let is_lost = way.is_none() && self.was_lost(&token, &found).await?;
        if is_lost {
            Box::pin(self.restore_callee(request, &token, &found)).await?;
            way = self.access.open_way(&token);
        }
        let way = way.ok_or(Refusal::FlowFailed)?;
        let own = found.registrations().filter(|it| token.has_user_of(it) && !it.is_emergency);
        let called = is_initial.then(|| Called::of(request, own));

        let mut copy = proxy::forward(request);
        copy.headers_mut().remove(HeaderName::ROUTE);
        border::outward(copy.headers_mut());
        let record_route = dialog::is_recorded(request).then(|| {
            let access = self.access.route_entry(way.transport(), way.protected);
            // With the Path's epoch, the dialog's token too stands in for the entry that was lost.
            let token = if is_lost { token } else { self.epochs.stamped(token) };
            self.recorder(token.held_by(self.siblings.own_address()), request, access).towards_phone(&mut copy)
        });
        border::fit_datagram(&mut copy);
        let relay = Relay::new(&self.cscf)
            .editing(move |request, response| correct(request, response, called.as_ref(), record_route.as_deref()));
        Ok(relay.with(proxy::OnFailure(way.send(copy), Status::FLOW_FAILED)))
    }
}

/// §5.2.6.4.4: puts back what a phone has only to copy, and says who answers.
fn correct(request: &Request, response: &mut Response, called: Option<&Called>, record_route: Option<&str>) {
    let (wanted, is_answer) = (identity::preferred(response.headers()), dialog::makes_dialog(response));
    ims_cscf::restore_vias(request, response);
    let headers = response.headers_mut();
    border::inward(headers, None);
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
