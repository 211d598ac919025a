//! One end of the dialog of a call (RFC 3261 §12), with no I/O.

use ims_sip::{Contact, HeaderName, Headers, NameAddr, Request, Response, Uri};

#[derive(Debug)]
pub(crate) struct Dialog {
    call_id: String,
    /// The From and the To of our requests, with their tags.
    pub local: String,
    remote: String,
    pub target: String,
    route: Vec<String>,
    local_cseq: u32,
    remote_cseq: Option<u32>,
}

impl Dialog {
    /// §12.1.2. If the response has no Contact, the remote target is the INVITE's Request-URI.
    pub fn of_caller(invite: &Request, response: &Response) -> Self {
        let mut dialog = Self {
            call_id: invite.call_id().to_owned(),
            local: invite.from().to_string(),
            remote: response.to().to_string(),
            target: invite.uri().to_string(),
            route: Vec::new(),
            local_cseq: invite.cseq().number,
            remote_cseq: None,
        };
        dialog.follow(response);
        dialog
    }

    /// §12.1.1. `None` if the INVITE has no Contact.
    pub fn of_callee(invite: &Request, tag: &str) -> Option<Self> {
        Some(Self {
            call_id: invite.call_id().to_owned(),
            local: format!("{};tag={tag}", invite.to()),
            remote: invite.from().to_string(),
            target: target_in(invite.contacts())?,
            route: record_route(invite.headers()),
            local_cseq: 0,
            remote_cseq: Some(invite.cseq().number),
        })
    }

    /// Takes the route set and the target from a response to our INVITE. The 2xx replaces an early one's (§13.2.2.4).
    pub fn follow(&mut self, response: &Response) {
        self.route = record_route(response.headers());
        self.route.reverse();
        self.retarget(response.contacts());
    }

    pub fn retarget<'a>(&mut self, contacts: impl Iterator<Item = Contact<'a>>) {
        if let Some(target) = target_in(contacts) {
            self.target = target;
        }
    }

    pub fn owns(&self, request: &Request) -> bool {
        self.is_with_sender_of(request) && tag(&self.local) == request.to().tag()
    }

    pub fn is_with_sender_of(&self, request: &Request) -> bool {
        self.call_id == request.call_id() && tag(&self.remote) == request.from().tag()
    }

    pub fn is_made_by(&self, response: &Response) -> bool {
        self.call_id == response.call_id()
            && tag(&self.local) == response.from().tag()
            && tag(&self.remote) == response.to().tag()
    }

    /// §12.2.2: false if the request is out of order.
    pub fn admit(&mut self, request: &Request) -> bool {
        let number = Some(request.cseq().number);
        let in_order = number >= self.remote_cseq;
        self.remote_cseq = self.remote_cseq.max(number);
        in_order
    }

    pub fn next_cseq(&mut self) -> u32 {
        self.local_cseq = self.local_cseq.saturating_add(1);
        self.local_cseq
    }

    /// Moves a new request for the remote target into the dialog (§12.2.1.1).
    pub fn adopt(&self, request: &mut Request, cseq: u32) {
        let first = self.route.first().and_then(|route| NameAddr::parse(route).ok());
        let strict = first.map(|first| first.uri()).filter(|uri| uri.param("lr").is_none());
        strict.into_iter().for_each(|uri: Uri<'_>| request.set_uri(uri));
        let method = request.method().clone();
        let headers = request.headers_mut();
        headers.set(HeaderName::FROM, &self.local);
        headers.set(HeaderName::TO, &self.remote);
        headers.set(HeaderName::CALL_ID, &self.call_id);
        headers.set(HeaderName::CSEQ, format_args!("{cseq} {method}"));
        headers.remove(HeaderName::ROUTE);
        self.route.iter().skip(strict.is_some().into()).for_each(|route| headers.append(HeaderName::ROUTE, route));
        if strict.is_some() {
            headers.append(HeaderName::ROUTE, format_args!("<{}>", self.target));
        }
    }
}

fn tag(address: &str) -> Option<&str> {
    NameAddr::parse(address).ok()?.tag()
}

fn record_route(headers: &Headers) -> Vec<String> {
    headers.list(HeaderName::RECORD_ROUTE).map(String::from).collect()
}

fn target_in<'a>(mut contacts: impl Iterator<Item = Contact<'a>>) -> Option<String> {
    contacts.find_map(Contact::address).map(|address| address.uri().to_string())
}
