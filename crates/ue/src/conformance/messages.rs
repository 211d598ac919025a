//! The messages of the simulated network, with no I/O.

use std::net::SocketAddr;

use ims_sip::{HeaderName, Method, Request, Response, Status};

use super::transcript::Challenge;
use super::xml::Escaped;
use crate::Identity;

/// What a registration or a subscription gets if it names no time.
const DEFAULT_SECONDS: u32 = 3600;

pub(super) fn unauthorized(register: &Request, who: &Identity, challenge: &Challenge) -> Response {
    let (realm, nonce, opaque) = (&who.domain, challenge.vector.nonce().encode(), &challenge.opaque);
    let digest =
        format!(r#"Digest realm="{realm}", nonce="{nonce}", algorithm=AKAv1-MD5, qop="auth", opaque="{opaque}""#);
    let mut response = register.response(Status::UNAUTHORIZED).with_header(HeaderName::WWW_AUTHENTICATE, digest);
    if let Some(list) = &challenge.security_server {
        response.headers_mut().append(HeaderName::new("Security-Server"), list);
    }
    response
}

pub(super) fn forbidden(request: &Request, why: &'static str) -> Response {
    request.response(Status::FORBIDDEN).with_header(HeaderName::WARNING, format_args!("399 simulator \"{why}\""))
}

/// Grants what was asked, right or wrong, so that the phone goes on to its SUBSCRIBE. `us` is our protected server port.
pub(super) fn registered(register: &Request, who: &Identity, us: SocketAddr) -> Response {
    let mut response = register.response(Status::OK);
    let headers = response.headers_mut();
    for contact in register.contacts().filter_map(|contact| contact.address()) {
        let seconds = contact.expires().or(register.expires()).unwrap_or(DEFAULT_SECONDS);
        headers.append(HeaderName::CONTACT, format_args!("{};expires={seconds}", contact.without(&["expires"])));
    }
    headers.append(HeaderName::new("Path"), format_args!("<sip:term@{us};lr>"));
    headers.append(HeaderName::new("Service-Route"), format_args!("<sip:orig@scscf.{};lr>", who.domain));
    headers.append(HeaderName::new("P-Associated-URI"), format_args!("<{}>", who.impu));
    response
}

/// The 200 to a SUBSCRIBE, and the NOTIFY that must follow it (RFC 6665 §4.2.1.2), if it has a contact to go to.
pub(super) fn subscribed(
    subscribe: &Request,
    register: &Request,
    who: &Identity,
    us: SocketAddr,
    tag: u64,
) -> (Response, Option<Request>) {
    let (seconds, contact) = (subscribe.expires().unwrap_or(DEFAULT_SECONDS), format!("<sip:{us}>"));
    let ours = format!("{};tag={tag:016x}", subscribe.to().without(&["tag"]));
    let mut response = subscribe.response(Status::OK).with_header(HeaderName::EXPIRES, seconds);
    response.headers_mut().set(HeaderName::TO, &ours);
    response.headers_mut().append(HeaderName::CONTACT, &contact);
    let notify = subscribe.contacts().find_map(|contact| contact.address()).map(|target| {
        let event = HeaderName::new("Event");
        let state = if seconds == 0 { "terminated".to_owned() } else { format!("active;expires={seconds}") };
        let mut notify = Request::new(Method::Notify, target.uri())
            .with_header(HeaderName::MAX_FORWARDS, 70)
            .with_header(HeaderName::FROM, &ours)
            .with_header(HeaderName::TO, subscribe.from())
            .with_header(HeaderName::CALL_ID, subscribe.call_id())
            .with_header(HeaderName::CSEQ, "1 NOTIFY")
            .with_header(HeaderName::CONTACT, &contact)
            .with_header(event, subscribe.headers().get(event).unwrap_or("reg"))
            .with_header(HeaderName::new("Subscription-State"), state);
        notify.set_body("application/reginfo+xml", reginfo(register, who).into());
        notify
    });
    (response, notify)
}

/// RFC 3680 §5.
fn reginfo(register: &Request, who: &Identity) -> String {
    let contacts = register.contacts().filter_map(|contact| contact.address()).enumerate().map(|(id, contact)| {
        let uri = Escaped(contact.uri().as_str());
        format!(r#"<contact id="c{id}" state="active" event="registered"><uri>{uri}</uri></contact>"#)
    });
    format!(
        r#"<?xml version="1.0"?>
<reginfo xmlns="urn:ietf:params:xml:ns:reginfo" version="0" state="full">
<registration aor="{}" id="r0" state="active">{}</registration>
</reginfo>
"#,
        Escaped(who.impu.as_str()),
        contacts.collect::<String>()
    )
}
