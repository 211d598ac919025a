//! A registered phone's requests other than REGISTER (TS 24.229 §5.1.2A.1).

use std::net::SocketAddr;

use ims_sip::{HeaderName, Method, Request, Response, Status, Uri};
use rand::RngExt;

use super::{Phone, USER_AGENT, transport_parameter};
use crate::{Protection, Registration};

impl Phone {
    /// The identity to act as: the network's default one, since the one that registered may be barred.
    pub(crate) fn public_identity<'a>(&'a self, registration: Option<&'a Registration>) -> &'a str {
        let associated = registration.map(Registration::associated_uris).unwrap_or_default();
        let is_sip = |uri: &&str| Uri::parse(uri).is_ok_and(|uri| uri.host().is_some());
        associated.into_iter().find(is_sip).unwrap_or(self.identity.impu.as_str())
    }

    pub(crate) fn originate(
        &mut self,
        method: Method,
        to: Uri<'_>,
        mut pcscf: SocketAddr,
        registration: Option<&Registration>,
    ) -> Request {
        let (call_id, tag) = (self.new_call_id(), self.random.random::<u64>());
        if let Some(set) = self.sets().and_then(|sets| sets.get(Protection::Established)) {
            pcscf.set_port(set.agreement.peer.port_s.get());
        }
        let mut request = Request::new(method.clone(), to);
        let headers = request.headers_mut();
        headers.append(HeaderName::MAX_FORWARDS, 70);
        headers.append(HeaderName::ROUTE, format_args!("<sip:{pcscf}{};lr>", transport_parameter(self.transport)));
        for route in registration.map(Registration::service_route).unwrap_or_default() {
            headers.append(HeaderName::ROUTE, format_args!("<{route}>"));
        }
        headers.append(HeaderName::FROM, format_args!("<{}>;tag={tag:016x}", self.public_identity(registration)));
        headers.append(HeaderName::TO, format_args!("<{to}>"));
        headers.append(HeaderName::CALL_ID, call_id);
        headers.append(HeaderName::CSEQ, format_args!("1 {method}"));
        // RFC 3428 §4 bars it from MESSAGE.
        if method != Method::Message {
            headers.append(HeaderName::CONTACT, format_args!("<{}>", self.contact));
        }
        if let Some(security) = &self.security {
            security.add_headers(headers, Protection::Established);
        }
        headers.append(HeaderName::USER_AGENT, USER_AGENT);
        request
    }

    /// `request` again with credentials, if `response` is a challenge that the password can answer.
    pub(crate) fn authorize(&mut self, request: &Request, response: &Response) -> Option<Request> {
        let (asks, answers) = match response.status() {
            _ if request.method() == Method::Register => return None,
            Status::PROXY_AUTHENTICATION_REQUIRED => (HeaderName::PROXY_AUTHENTICATE, HeaderName::PROXY_AUTHORIZATION),
            Status::UNAUTHORIZED => (HeaderName::WWW_AUTHENTICATE, HeaderName::AUTHORIZATION),
            _ => return None,
        };
        let value = self.authenticator.answer_once(&self.identity, request, response, asks, self.random.random())?;
        let (mut again, cseq) = (request.clone(), request.cseq().number.checked_add(1)?);
        again.headers_mut().set(HeaderName::CSEQ, format_args!("{cseq} {}", request.method()));
        again.headers_mut().set(answers, value);
        Some(again)
    }
}
