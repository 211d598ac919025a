//! A registered phone's request on its way in (TS 24.229 §5.2.6.3): who sent it, and where alone it may go.

use std::sync::Arc;

use ims_cscf::{Hop, Relay};
use ims_sip::{HeaderName, Method, Request, Uri};

use crate::dialog::{self, Recorder};
use crate::entries::Entries;
use crate::flow::FlowToken;
use crate::identity::Served;
use crate::phone::Phone;
use crate::refusal::Refusal;
use crate::restoration::Purpose;
use crate::{Pcscf, border};

impl Pcscf {
    /// A request outside a dialog. Whatever route the phone wrote gives way to its Service-Route.
    pub(crate) async fn originate(self: &Arc<Self>, request: &Request, phone: &Phone) -> Result<Relay, Refusal> {
        let found = self.entries_of(request, phone, Purpose::Initial).await?;
        let held = found.of(phone, request).filter(|registration| !registration.is_emergency);
        let served = Served::of(request, phone, held).ok_or_else(|| not_served(&found, phone, request))?;

        let mut copy = self.inward(request, phone, None);
        // A softphone may write its outbound proxy where the home domain belongs.
        let at_home = Some(request.uri())
            .filter(|uri| self.access.plain.is_named_by(uri))
            .and_then(|uri| self.cscf.at_home(&uri));
        at_home.iter().flat_map(|uri| Uri::parse(uri)).for_each(|uri| copy.set_uri(uri));
        let (headers, route) = (copy.headers_mut(), &served.registration.service_route);
        served.assert(headers);
        route.iter().for_each(|hop| headers.append(HeaderName::ROUTE, hop));
        // Without a Service-Route the phone's own Request-URI would choose the hop.
        let hop = if route.is_empty() { Hop::Icscf } else { self.hop_of(&copy) };
        self.subscribe_if_unreachable(served.registration, phone.place());
        Ok(self.relay_inward(copy, hop, phone, || self.token_of(phone, &served, &found)))
    }

    pub(crate) async fn continue_dialog(&self, request: &Request, phone: &Phone) -> Result<Relay, Refusal> {
        let checked = dialog::checked(&self.cscf, request);
        // No S-CSCF knows the new Contact of an emergency centre, so such a request goes to the emergency route.
        let detour = self.settings.emergency_route.as_deref().filter(|_| checked.is_none());
        let retargeted = || detour.and_then(|_| dialog::retargeted(&self.cscf, request)).filter(|it| it.is_emergency);
        let dialog = checked.or_else(|| Some((retargeted()?, Vec::new())));
        let Some((token, route)) = dialog else {
            let found = self.associations.at(phone.place()).await?;
            let is_registered = found.in_dialog(phone, None).any(|registration| !registration.is_emergency);
            return Err(if is_registered { Refusal::ForeignRoute } else { not_served(&found, phone, request) });
        };
        match self.check_sender(request, phone, &token).await {
            // The token was sealed for this very flow, and that has to do until the table can be read again.
            Err(refusal) if refusal.leaves_sender_unknown() && token.is_from(phone) => {}
            outcome => outcome?,
        }

        // No identity is asserted: it could give away one that the first request kept private.
        let mut copy = self.inward(request, phone, None);
        route.iter().for_each(|hop| copy.headers_mut().append(HeaderName::ROUTE, hop));
        match (detour, request.method()) {
            (Some(route), Method::Ack | Method::Bye) => {
                copy.headers_mut().append(HeaderName::ROUTE, format_args!("<{route}>"));
            }
            // A gateway could take any other request for a new one, to a number of the phone's choice.
            (Some(route), _) => self.address_to_route(&mut copy, route),
            (None, _) => {}
        }
        let hop = if token.is_emergency { Hop::Routed } else { self.hop_of(&copy) };
        Ok(self.relay_inward(copy, hop, phone, || token))
    }

    /// Whether the sender is the user whose dialog this is.
    async fn check_sender(&self, request: &Request, phone: &Phone, token: &FlowToken) -> Result<(), Refusal> {
        if token.is_unregistered() {
            return self.admit_in_unregistered_call(request, phone, token);
        }
        // These start nothing, so a token that was sealed for this very flow is proof enough.
        if matches!(request.method(), Method::Ack | Method::Bye) && token.is_from(phone) {
            return Ok(());
        }
        let found = match token.is_emergency {
            true => self.associations.at(phone.place()).await?,
            false => self.entries_of(request, phone, Purpose::Dialog(token)).await?,
        };
        let mut held = found.in_dialog(phone, Some(token));
        let user = held.find(|registration| token.is_emergency || !registration.is_emergency);
        let is_at_place = token.place() == Some(phone.place());
        match user {
            Some(registration) if token.has_user_of(registration) => Ok(()),
            // An emergency call outlasts its registration.
            None if is_at_place && token.is_emergency => Ok(()),
            // The From of a callee need not be its own identity, and then nothing can be recalled.
            _ if is_at_place && self.was_lost(token, &found).await? => Ok(()),
            Some(_) => Err(Refusal::ForeignRoute),
            None => Err(not_served(&found, phone, request)),
        }
    }

    pub(crate) fn token_of(&self, phone: &Phone, served: &Served<'_>, found: &Entries) -> FlowToken {
        let is_only_way = phone.is_behind_nat || found.has_flow_of(&served.impi);
        let mut token = FlowToken::new(phone, Some(&served.impi), is_only_way).held_by(self.siblings.own_address());
        token.device = served.registration.device;
        token
    }

    /// Sends the copy of a phone's request, with our Record-Route if it can make a dialog.
    pub(crate) fn relay_inward(
        &self,
        mut copy: Request,
        hop: Hop,
        phone: &Phone,
        token: impl FnOnce() -> FlowToken,
    ) -> Relay {
        let mut recorded = dialog::is_recorded(&copy).then(|| {
            let access = self.access.route_entry(phone.flow.transport, phone.protected().map(|over| over.local));
            self.recorder(self.epochs.stamped(token()), &copy, access).towards_core(&mut copy)
        });
        let relay = Relay::new(&self.cscf).editing(move |_, response| {
            border::outward(response.headers_mut());
            recorded.iter_mut().for_each(|recorded| recorded.bind(response));
        });
        relay.with(self.hops.branch(copy, hop))
    }

    pub(crate) fn recorder(&self, token: FlowToken, request: &Request, access: String) -> Recorder {
        let token = token.for_dialog(request.call_id());
        Recorder { cscf: self.cscf.clone(), core_name: self.core_name.clone(), access, token }
    }
}

/// §5.2.10.3.
fn not_served(found: &Entries, phone: &Phone, request: &Request) -> Refusal {
    if found.of(phone, request).any(|registration| registration.is_emergency) {
        Refusal::EmergencyOnly
    } else if found.registrations().any(|registration| registration.sent_by == phone.sent_by)
        && found.of(phone, request).next().is_none()
    {
        Refusal::SharedAddress
    } else {
        Refusal::NotRegistered
    }
}
