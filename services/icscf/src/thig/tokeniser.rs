//! The THIG tokeniser: turns inner routes and contacts into tokens, and back (TS 24.229 §5.10.4.2, §5.10.4.3).

use ims_cscf::{Cscf, TOKENIZED_BY, header};
use ims_sip::{HeaderName, Headers, NameAddr, Request, Response, Uri};

use super::dialog::ThigDialog;

/// The purposes of the tokens, so that none can stand in for another.
const SERVICE_ROUTE: &str = "hidden route";
pub const CONTACT: &str = "hidden contact";
const MAX_REMEMBERED: usize = 8;

fn dialog_route(call_id: &str) -> String {
    format!("hidden route of {call_id}")
}

/// Hides the messages of one transaction. A value that they repeat gets the same token again, so that a 2xx that is
/// sent twice is the same twice, and has the route and target of the early dialog.
pub struct Tokeniser {
    cscf: Cscf,
    remembered: Vec<(String, String)>,
}

impl Tokeniser {
    pub fn new(cscf: &Cscf) -> Self {
        Self { cscf: cscf.clone(), remembered: Vec::new() }
    }

    /// Hides a request that leaves. Its whole Record-Route is from the inside, and the receiver reads it from the top.
    pub fn hide_request(&mut self, request: &mut Request) {
        let inner: Vec<_> = request.headers().list(HeaderName::RECORD_ROUTE).collect();
        if let Some(hidden) = self.hidden_route(request.call_id(), &inner) {
            request.headers_mut().set(HeaderName::RECORD_ROUTE, hidden);
        }
        self.hide_nodes(request.headers_mut());
    }

    /// `request` is as it came from outside, and `dialog` what we then put in its Record-Route.
    pub fn hide_response(&mut self, request: &Request, response: &mut Response, dialog: Option<&ThigDialog>) {
        let headers = response.headers_mut();
        if headers.contains(HeaderName::RECORD_ROUTE) {
            let mut inner = dialog.map(|dialog| dialog.hops_above(headers)).unwrap_or_default();
            // The receiver reads this list from the bottom.
            inner.reverse();
            let hidden = self.hidden_route(request.call_id(), &inner);
            let ours = hidden.as_deref().into_iter().chain(dialog.map(|dialog| dialog.entry.as_str()));
            let route: Vec<_> = ours.chain(request.headers().list(HeaderName::RECORD_ROUTE)).collect();
            set_list(headers, HeaderName::RECORD_ROUTE, &route.join(", "));
        }
        self.hide_nodes(headers);
    }

    /// One token for all the hops, which are in the order that a request from outside takes them.
    fn hidden_route(&mut self, call_id: &str, hops: &[&str]) -> Option<String> {
        (!hops.is_empty()).then(|| self.token(&dialog_route(call_id), hops.join("\n"), ";lr"))
    }

    fn hide_nodes(&mut self, headers: &mut Headers) {
        headers.remove(header::P_CHARGING_FUNCTION_ADDRESSES);
        let mut has_changed = false;
        let hide = |contact: &str| match NameAddr::parse(contact).ok().filter(|it| self.is_inner(&it.uri())) {
            Some(inner) => {
                has_changed = true;
                format!("{}{}", self.token(CONTACT, inner.uri().to_string(), ""), inner.params())
            }
            None => contact.into(),
        };
        let contacts: Vec<_> = headers.list(HeaderName::CONTACT).map(hide).collect();
        if has_changed {
            headers.set(HeaderName::CONTACT, contacts.join(", "));
        }
    }

    /// Whether a Contact names one of our nodes. A phone's is its own address, a `.invalid` name (RFC 6761 §6.4) or a
    /// GRUU.
    fn is_inner(&self, contact: &Uri<'_>) -> bool {
        match (contact.ip(), contact.host()) {
            (Some(ip), _) => self.cscf.trusts(ip) || contact.param(ims_cscf::POOL).is_some(),
            (None, Some(host)) => !self.cscf.numbering().is_home(contact) && !host.ends_with(".invalid"),
            (None, None) => false,
        }
    }

    fn token(&mut self, purpose: &str, text: String, params: &str) -> String {
        if let Some((_, token)) = self.remembered.iter().find(|(known, _)| *known == text) {
            return token.clone();
        }
        let token = hidden_uri(&self.cscf, purpose, &text, params);
        if self.remembered.len() < MAX_REMEMBERED {
            self.remembered.push((text, token.clone()));
        }
        token
    }
}

pub fn hidden_service_route(cscf: &Cscf, headers: &Headers) -> Option<String> {
    let hops: Vec<_> = headers.list(header::SERVICE_ROUTE).collect();
    (!hops.is_empty()).then(|| hidden_uri(cscf, SERVICE_ROUTE, &hops.join("\n"), ";lr"))
}

/// The hops, one a line, if this is a Service-Route outside a dialog or the route of the request's own dialog.
pub fn opened_route(cscf: &Cscf, request: &Request, hop: &Uri<'_>) -> Option<String> {
    match request.to().tag() {
        Some(_) => opened(cscf, &dialog_route(request.call_id()), hop),
        None => opened(cscf, SERVICE_ROUTE, hop),
    }
}

/// Sets a header, or removes it if the list is empty.
pub fn set_list(headers: &mut Headers, name: HeaderName, list: &str) {
    match list {
        "" => headers.remove(name),
        _ => headers.set(name, list),
    }
}

fn hidden_uri(cscf: &Cscf, purpose: &str, text: &str, params: &str) -> String {
    let (token, domain) = (cscf.seal(purpose, text.as_bytes()), &cscf.domain);
    format!("<sip:{token}@{domain}{params};{TOKENIZED_BY}={domain}>")
}

pub fn opened(cscf: &Cscf, purpose: &str, uri: &Uri<'_>) -> Option<String> {
    String::from_utf8(cscf.open(purpose, &uri.unescaped_user()?)?).ok()
}
