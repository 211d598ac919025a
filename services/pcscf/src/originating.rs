//! A registered phone's request on its way in (TS 24.229 §5.2.6.3): who sent it, and where alone it may go.

use ims_cscf::{header, is_hidden};
use ims_identity::{Impu, Wildcard};
use ims_sip::{HeaderName, Headers, NameAddr, Request, Response, proxy};

use crate::flow::FlowToken;
use crate::phone::Phone;
use crate::record::Registration;
use crate::refusal::Refusal;
use crate::{Pcscf, border};

/// An identity that the table lets a phone use.
struct Served<'a> {
    impi: &'a str,
    identity: String,
    registration: &'a Registration,
}

impl Pcscf {
    pub(crate) async fn originate(&self, request: &Request, phone: &Phone) -> Result<Response, Refusal> {
        let found = self.associations.at(phone.place()).await?;
        // §5.2.10.2: an emergency registration serves emergency calls only.
        let held = found.of(phone).filter(|(_, registration)| !registration.is_emergency);
        let served = served(request, held).ok_or(Refusal::NotRegistered)?;

        let mut copy = self.inward(request, phone, None);
        let headers = copy.headers_mut();
        headers.append(header::P_ASSERTED_IDENTITY, format_args!("<{}>", served.identity));
        let mut response = if request.to().tag().is_some() {
            self.onward_route(request, served.impi)?.for_each(|route| headers.append(HeaderName::ROUTE, route));
            self.send_in_dialog(copy).await?
        } else {
            // Whatever route the phone wrote has been removed.
            let service_route = &served.registration.service_route;
            service_route.iter().for_each(|route| headers.append(HeaderName::ROUTE, route));
            let is_only_way = phone.is_behind_nat || found.has_flow_of(served.impi);
            let token = FlowToken::new(phone, served.impi, is_only_way).for_dialog(request.call_id());
            // Our two addresses each get an entry (RFC 5658).
            let protected = phone.protected().map(|over| over.local);
            headers.prepend(HeaderName::RECORD_ROUTE, self.access.route_entry(phone.flow.transport, protected));
            self.record_route_for_core(headers, &token);
            let first = service_route.first().and_then(|route| NameAddr::parse(route).ok());
            self.send_towards(first.and_then(|route| route.uri().host()), copy).await?
        };
        border::outward(response.headers_mut());
        Ok(proxy::relay(request, response))
    }

    /// What is left of a dialog's route after us, if the dialog is this user's and leads to our own S-CSCFs.
    fn onward_route<'a>(&self, request: &'a Request, impi: &str) -> Result<impl Iterator<Item = &'a str>, Refusal> {
        let routes = || request.headers().list(HeaderName::ROUTE);
        let token = routes().take(2).find_map(|route| FlowToken::in_route(&self.cscf, route));
        let is_own = token.is_some_and(|token| token.is_of(impi) && token.is_for_dialog(request.call_id()));
        let (target, directory) = (request.uri(), self.cscf.current_directory());
        let is_inside = is_hidden(&target) || target.host().and_then(|it| ims_cscf::pool_at(&directory, it)).is_some();
        if !is_own || !is_inside {
            return Err(Refusal::ForeignRoute);
        }
        // A phone cannot make a hidden entry, and any other would be its own choice of next hop.
        Ok(routes().filter(|route| NameAddr::parse(route).is_ok_and(|route| is_hidden(&route.uri()))))
    }

    pub(crate) fn record_route_for_core(&self, headers: &mut Headers, token: &FlowToken) {
        let token = token.seal(&self.cscf);
        headers.prepend(HeaderName::RECORD_ROUTE, format_args!("<sip:{token}@{};lr>", self.core_name));
    }
}

/// §5.2.6.3.1: the identity that the phone prefers if it is one of its own, or else its default.
fn served<'a>(request: &Request, held: impl Iterator<Item = (&'a str, &'a Registration)>) -> Option<Served<'a>> {
    let preferred = request.headers().list(header::P_PREFERRED_IDENTITY).take(2);
    let preferred: Vec<_> =
        preferred.filter_map(|value| Impu::parse(NameAddr::parse(value).ok()?.uri().as_str()).ok()).collect();
    let own: Vec<_> = held.flat_map(|(impi, it)| it.public_identities.iter().map(move |own| (impi, it, own))).collect();
    let chosen = preferred.iter().find_map(|wanted| {
        let covers = |own: &str| own == wanted.as_str() || Wildcard::parse(own).is_ok_and(|it| it.matches(wanted));
        let &(impi, registration, _) = own.iter().find(|(_, _, own)| covers(own))?;
        Some(Served { impi, identity: wanted.to_string(), registration })
    });
    chosen.or_else(|| {
        let &(impi, registration, default) = own.iter().find(|(_, _, own)| !Wildcard::is_meant(own))?;
        Some(Served { impi, identity: default.clone(), registration })
    })
}
