//! Topology hiding (TS 24.229 §5.10.4): what names the inside of the network leaves it only as a token.
//!
//! Tokens are opened even while hiding is off, so that turning it off breaks no registration.

use ims_cscf::{TOKENIZED_BY, header, is_hidden};
use ims_sip::{Contact, HeaderName, Headers, NameAddr, Request, Response, Status, TransactionError, Uri, proxy};

use crate::Icscf;
use crate::refusal::Refusal;

/// The purposes of the tokens, so that none can stand in for another.
const ROUTE: &str = "hidden route";
const CONTACT: &str = "hidden contact";
const VIA: &str = "hidden via";
const DIALOG: &str = "hidden dialog";
/// The most addresses of one watcher that a NOTIFY is sent to.
const MAX_TARGETS: usize = 3;

impl Icscf {
    /// Puts the I-CSCFs on top of the Service-Route (§5.4.1.2.2), by a name that stands for any replica.
    pub(crate) fn hide_registration(&self, response: &mut Response) {
        let is_redirection = response.status().code() / 100 == 3;
        let headers = response.headers_mut();
        let inner = joined(headers.list(header::SERVICE_ROUTE));
        if !inner.is_empty() {
            let (domain, hidden) = (&self.cscf.domain, self.hidden_uri(ROUTE, &inner, ";lr"));
            headers.set(header::SERVICE_ROUTE, format_args!("<sip:icscf.{domain};lr>, {hidden}"));
        }
        if is_redirection {
            headers.remove(HeaderName::CONTACT);
        }
    }

    /// Hides the Contact of a message from the inside, and all of its Record-Route but the last `outer_routes`.
    pub(crate) fn hide_dialog(&self, headers: &mut Headers, outer_routes: usize) {
        let contact = headers.list(HeaderName::CONTACT).find_map(|value| Contact::parse(value).ok()?.address());
        if let Some(hidden) = contact.map(|contact| self.hidden_uri(CONTACT, contact.uri().as_str(), "")) {
            headers.set(HeaderName::CONTACT, hidden);
        }
        let mut routes: Vec<_> = headers.list(HeaderName::RECORD_ROUTE).map(String::from).collect();
        let inner = routes.len().saturating_sub(outer_routes);
        if inner > 0 {
            // One token each, since the two ends of a dialog read the list in opposite orders.
            routes[..inner].iter_mut().for_each(|route| *route = self.hidden_uri(ROUTE, route, ";lr"));
            headers.set(HeaderName::RECORD_ROUTE, routes.join(", "));
        }
    }

    /// Opens the Request-URI and the hidden Route entries of a request from outside. Other entries led only to us.
    pub(crate) fn reveal(&self, request: &mut Request) -> Result<(), Refusal> {
        let routes = request.headers().list(HeaderName::ROUTE).filter_map(|route| NameAddr::parse(route).ok());
        let hidden = routes.map(|route| route.uri()).filter(is_hidden);
        let inner = hidden.map(|uri| self.opened(ROUTE, &uri)).collect::<Result<Vec<_>, _>>()?;
        request.headers_mut().remove(HeaderName::ROUTE);
        inner.iter().for_each(|route| request.headers_mut().append(HeaderName::ROUTE, route));
        if is_hidden(&request.uri()) {
            let target = self.opened(CONTACT, &request.uri())?;
            request.set_uri(Uri::parse(&target).map_err(|_| Refusal::ForeignRoute)?);
        }
        Ok(())
    }

    /// The token lets this dialog's requests, and no others, out through us.
    pub(crate) fn record_route(&self, request: &mut Request) {
        let (token, host) = (self.cscf.seal(DIALOG, request.call_id().as_bytes()), self.endpoint.advertised());
        request.headers_mut().prepend(HeaderName::RECORD_ROUTE, format_args!("<sip:{token}@{host};lr>"));
    }

    /// A NOTIFY on its way out, in a dialog that we have put ourselves into.
    pub(crate) async fn notify(&self, request: &Request) -> Result<Response, Refusal> {
        let mut copy = proxy::forward(request);
        let is_ours = |uri: &Uri<'_>| self.opened(DIALOG, uri).is_ok_and(|call_id| call_id == request.call_id());
        if !proxy::remove_own_route(&mut copy, is_ours) {
            return Err(Refusal::ForeignRoute);
        }
        let headers = copy.headers_mut();
        self.hide_dialog(headers, 0);
        let (domain, vias) = (&self.cscf.domain, joined(headers.list(HeaderName::VIA)));
        let token = self.cscf.seal(VIA, vias.as_bytes());
        headers
            .set(HeaderName::VIA, format_args!("SIP/2.0/UDP {domain};branch=z9hG4bK{token};{TOKENIZED_BY}={domain}"));
        self.record_route(&mut copy);

        let mut response = self.send_out(copy).await?;
        ims_cscf::restore_vias(request, &mut response);
        Ok(proxy::relay(request, response))
    }

    /// RFC 3263 §4.3.
    async fn send_out(&self, request: Request) -> Result<Response, Refusal> {
        let route = request.headers().list(HeaderName::ROUTE).next().and_then(|route| NameAddr::parse(route).ok());
        let next_hop = route.map_or(request.uri(), |route| route.uri());
        let targets = self.resolver.resolve(&next_hop).await.map_err(|_| Refusal::WatcherUnreachable)?;
        let mut outcome = Err(Refusal::WatcherUnreachable);
        for target in targets.into_iter().take(MAX_TARGETS) {
            match self.endpoint.send(request.clone(), target).final_response().await {
                Ok(response) if response.status() == Status::SERVICE_UNAVAILABLE => outcome = Ok(response),
                Ok(response) => return Ok(response),
                Err(TransactionError::Transport) => {}
                // After a time-out the S-CSCF has stopped waiting too.
                Err(TransactionError::Timeout | TransactionError::Overloaded) => break,
            }
        }
        outcome
    }

    fn hidden_uri(&self, purpose: &str, text: &str, params: &str) -> String {
        let (token, domain) = (self.cscf.seal(purpose, text.as_bytes()), &self.cscf.domain);
        format!("<sip:{token}@{domain}{params};{TOKENIZED_BY}={domain}>")
    }

    fn opened(&self, purpose: &str, uri: &Uri<'_>) -> Result<String, Refusal> {
        let bytes = uri.user().and_then(|token| self.cscf.open(purpose, token));
        bytes.and_then(|bytes| String::from_utf8(bytes).ok()).ok_or(Refusal::ForeignRoute)
    }
}

fn joined<'a>(values: impl Iterator<Item = &'a str>) -> String {
    values.collect::<Vec<_>>().join(", ")
}
