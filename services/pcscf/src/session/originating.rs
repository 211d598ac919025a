//! Requests from a registered phone (TS 24.229 §5.2.6.3): asserts the sender's identity, and enforces the Service-Route
//! or the dialog's route set.

use std::sync::Arc;

use ims_cscf::{Cscf, Hop, Relay};
use ims_sip::{HeaderName, Method, Request, Uri};

use super::emergency_route::address_to_route;
use super::identity::ServedUser;
use super::record_route::{self, RecordRoute};
use super::unregistered::UnregisteredCallers;
use crate::access::AccessSide;
use crate::association::Matches;
use crate::core_side::CoreSide;
use crate::phone::Phone;
use crate::refusal::Refusal;
use crate::reg_event::Subscriptions;
use crate::restoration::{RequestKind, Restoration};
use crate::screening;
use crate::settings::Settings;
use crate::stored::FlowToken;

pub struct Originating {
    pub cscf: Cscf,
    pub settings: Arc<Settings>,
    pub access: Arc<AccessSide>,
    pub core: Arc<CoreSide>,
    pub restoration: Arc<Restoration>,
    pub subscriptions: Arc<Subscriptions>,
    pub unregistered: UnregisteredCallers,
}

impl Originating {
    /// A request outside a dialog. The Service-Route replaces whatever Route the phone wrote.
    pub async fn initial(&self, request: &Request, phone: &Phone) -> Result<Relay, Refusal> {
        let found = self.restoration.for_sender(request, phone, RequestKind::Initial).await?;
        let held = found.of(phone, request).filter(|registration| !registration.is_emergency);
        let served = ServedUser::of(request, phone, held).ok_or_else(|| not_served(&found, phone, request))?;

        let mut copy = self.core.screened_copy(request, phone, None);
        // A softphone may write its outbound proxy where the home domain belongs.
        let at_home = Some(request.uri())
            .filter(|uri| self.access.plain.is_named_by(uri))
            .and_then(|uri| ims_cscf::at_home(&uri, &self.cscf.domain));
        at_home.iter().flat_map(|uri| Uri::parse(uri)).for_each(|uri| copy.set_uri(uri));
        let (headers, route) = (copy.headers_mut(), &served.registration.service_route);
        served.assert(headers);
        route.iter().for_each(|hop| headers.append(HeaderName::ROUTE, hop));
        // Without a Service-Route the phone's own Request-URI would choose the hop.
        let hop = if route.is_empty() { Hop::Icscf } else { self.core.hop_of(&copy) };
        self.subscriptions.subscribe_if_unreachable(served.registration, phone.association_key());
        Ok(self.relay_to_core(copy, hop, phone, || self.token_of(phone, &served, &found)))
    }

    pub async fn in_dialog(&self, request: &Request, phone: &Phone) -> Result<Relay, Refusal> {
        let checked = record_route::checked(&self.cscf, request);
        // No S-CSCF knows the new Contact of an emergency centre, so such a request goes to the emergency route.
        let detour = self.settings.emergency_route.as_deref().filter(|_| checked.is_none());
        let retargeted =
            || detour.and_then(|_| record_route::retargeted(&self.cscf, request)).filter(|it| it.is_emergency);
        let dialog = checked.or_else(|| Some((retargeted()?, Vec::new())));
        let Some((token, route)) = dialog else {
            let found = self.access.associations.at(phone.association_key()).await?;
            let is_registered = found.in_dialog(phone, |_| false).any(|registration| !registration.is_emergency);
            return Err(if is_registered { Refusal::ForeignRoute } else { not_served(&found, phone, request) });
        };
        match self.check_sender(request, phone, &token).await {
            // While the table cannot be read, a token that was sealed for this same flow is accepted.
            Err(refusal) if refusal.leaves_sender_unknown() && token.is_from(phone) => {}
            outcome => outcome?,
        }

        // No identity is asserted: it could give away one that the first request kept private.
        let mut copy = self.core.screened_copy(request, phone, None);
        route.iter().for_each(|hop| copy.headers_mut().append(HeaderName::ROUTE, hop));
        match (detour, request.method()) {
            (Some(route), Method::Ack | Method::Bye) => {
                copy.headers_mut().append(HeaderName::ROUTE, format_args!("<{route}>"));
            }
            // A gateway could take any other request for a new one, to a number of the phone's choice.
            (Some(route), _) => address_to_route(&self.settings, &mut copy, route),
            (None, _) => {}
        }
        let hop = if token.is_emergency { Hop::Routed } else { self.core.hop_of(&copy) };
        Ok(self.relay_to_core(copy, hop, phone, || token))
    }

    /// Whether the sender is the user whose dialog this is.
    async fn check_sender(&self, request: &Request, phone: &Phone, token: &FlowToken) -> Result<(), Refusal> {
        if token.is_unregistered() {
            return self.unregistered.admit_in_call(request, phone, token);
        }
        // ACK and BYE start nothing, so a token that was sealed for this same flow is enough.
        if matches!(request.method(), Method::Ack | Method::Bye) && token.is_from(phone) {
            return Ok(());
        }
        let found = match token.is_emergency {
            true => self.access.associations.at(phone.association_key()).await?,
            false => self.restoration.for_sender(request, phone, RequestKind::Dialog(token)).await?,
        };
        let mut held = found.in_dialog(phone, |it| token.has_user_of(it));
        let user = held.find(|registration| token.is_emergency || !registration.is_emergency);
        let has_same_key = token.association_key() == Some(phone.association_key());
        match user {
            Some(registration) if token.has_user_of(registration) => Ok(()),
            // An emergency call outlasts its registration.
            None if has_same_key && token.is_emergency => Ok(()),
            // A callee's From need not be its own identity, and then the restoration query finds nothing.
            _ if has_same_key && self.restoration.was_lost(token, &found).await? => Ok(()),
            Some(_) => Err(Refusal::ForeignRoute),
            None => Err(not_served(&found, phone, request)),
        }
    }

    pub fn token_of(&self, phone: &Phone, served: &ServedUser<'_>, found: &Matches) -> FlowToken {
        let is_only_flow = phone.is_behind_nat || found.has_flow_of(&served.impi);
        let mut token =
            FlowToken::new(phone, Some(&served.impi), is_only_flow).held_by(self.access.siblings.own_address());
        token.device = served.registration.device;
        token
    }

    /// Sends the copy of a phone's request, with our Record-Route if it can make a dialog.
    pub fn relay_to_core(
        &self,
        mut copy: Request,
        hop: Hop,
        phone: &Phone,
        token: impl FnOnce() -> FlowToken,
    ) -> Relay {
        let mut recorded = record_route::is_recorded(&copy).then(|| {
            let access = self.access.route_entry(phone.flow.transport, phone.protected().map(|over| over.local));
            let token = self.restoration.epochs.stamped(token());
            RecordRoute::new(&self.cscf, &self.core.name, access, token, &copy).towards_core(&mut copy)
        });
        let relay = Relay::new(&self.cscf).editing(move |_, response| {
            screening::to_phone(response.headers_mut());
            recorded.iter_mut().for_each(|recorded| recorded.bind(response));
        });
        relay.with(self.core.hops.branch(copy, hop))
    }
}

/// Why a sender is not served. An emergency registration allows only emergency requests (§5.2.10.3).
fn not_served(found: &Matches, phone: &Phone, request: &Request) -> Refusal {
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
