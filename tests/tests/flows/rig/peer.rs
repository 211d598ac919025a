//! A trusted node beside the core: an application server, or another maker's P-CSCF.

use std::time::Duration;

use ims_sip::{Config, Endpoint, HeaderName, Incoming, Method, NameAddr, Request, Response, Status, Target, Uri};

use super::{Expect, Ims, Party, Ue, with, with_credential};

/// Flags under which peers are trusted, and our own P-CSCF adds no subscription to those of a test.
pub const DIRECT: &[&str] = &["--trusted-peers=10.9.0.0/16", "--watch-registrations=false"];

pub struct Peer {
    endpoint: Endpoint,
    incoming: Incoming,
    /// The S-CSCF replica that it sends to.
    pub scscf: &'static str,
    sent: u32,
}

impl Ims {
    /// A peer at `10.9.0.N:5060`.
    pub fn peer(&self, number: u8) -> Peer {
        let config =
            Config { seed: Some(self.context.entropy.u64()), ..Config::new(([10, 9, 0, number], 5060).into()) };
        let (endpoint, incoming) = Endpoint::attach(&self.network, config).unwrap();
        Peer { endpoint, incoming, scscf: "10.1.0.1:5090", sent: 0 }
    }
}

impl Party for Peer {
    fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    fn incoming(&mut self) -> &mut Incoming {
        &mut self.incoming
    }

    fn identity(&self) -> String {
        "sip:+442079460000@elsewhere.example".into()
    }

    fn contact(&self) -> String {
        format!("sip:peer@{}", self.endpoint.local_addr())
    }

    /// It knows no names: without an address in the top Route, it sends to its usual replica.
    fn next_hop(&self, request: &Request) -> Target {
        let route = request.headers().list(HeaderName::ROUTE).next().map(|hop| NameAddr::parse(hop).unwrap().uri());
        let address = route.and_then(|uri| Some((uri.ip()?, uri.port().unwrap_or(5060)).into()));
        Target::udp(address.unwrap_or_else(|| self.scscf.parse().unwrap()))
    }
}

impl Peer {
    pub async fn send(&self, request: Request) -> Response {
        self.endpoint.send(request, Target::udp(self.scscf.parse().unwrap())).final_response().await.unwrap()
    }

    /// Passes on a phone's REGISTER, saying how it came.
    pub async fn vouch(&self, request: Request, protection: &str) -> Response {
        self.send(with_credential(request, "integrity-protected", Some(protection))).await
    }

    /// Takes a phone through its challenge, as a P-CSCF with IPsec or TLS would.
    pub async fn authenticate(&self, ue: &mut Ue, first: &str, second: &str) -> Response {
        let challenge = self.vouch(ue.phone.register(600_000), first).await.status_is(401);
        self.vouch(ue.phone.answer(&challenge).unwrap(), second).await.status_is(200)
    }

    /// The next request, answered with `status`.
    pub async fn answer(&mut self, status: u16) -> Request {
        let next = tokio::time::timeout(Duration::from_secs(30), self.incoming.next()).await.expect("no request came");
        let transaction = next.unwrap();
        transaction.respond(transaction.request().response(Status::new(status).unwrap()));
        transaction.request().clone()
    }

    /// The next request, left without an answer for longer than Timer F.
    pub async fn ignore(&mut self) -> Request {
        let transaction = self.incoming.next().await.unwrap();
        let request = transaction.request().clone();
        tokio::spawn(async move {
            tokio::time::sleep(Duration::from_secs(33)).await;
            drop(transaction);
        });
        request
    }

    /// A SUBSCRIBE for a new dialog.
    pub fn subscription(&mut self, to: &str, asserted: &str) -> Request {
        self.sent += 1;
        let address = self.endpoint.local_addr();
        let mut request = Request::new(Method::Subscribe, Uri::parse(to).unwrap());
        for (name, value) in [
            ("From", format!("<{asserted}>;tag=w")),
            ("To", format!("<{to}>")),
            ("Call-ID", format!("{}@{address}", self.sent)),
            ("CSeq", "1 SUBSCRIBE".into()),
            ("Contact", format!("<sip:{}@{address}>", self.sent)),
            ("P-Asserted-Identity", format!("<{asserted}>")),
            ("Event", "reg".into()),
        ] {
            request = with(request, name, &value);
        }
        request
    }

    /// Subscribes as the user, and returns the 200 and the first NOTIFY.
    pub async fn watch(&mut self, impu: &str) -> (Response, Request) {
        let subscribe = self.subscription(impu, impu);
        (self.send(subscribe).await.status_is(200), self.answer(200).await)
    }

    pub async fn resubscribe(&self, accepted: &Response, cseq: u32, expires: u32) -> Response {
        let notifier = accepted.contacts().next().unwrap().address().unwrap().uri();
        let mut request = Request::new(Method::Subscribe, notifier);
        for name in [HeaderName::FROM, HeaderName::TO, HeaderName::CALL_ID] {
            request.headers_mut().append(name, accepted.headers().get(name).unwrap());
        }
        let request = with(with(request, "CSeq", &format!("{cseq} SUBSCRIBE")), "Event", "reg");
        self.send(with(request, "Expires", &expires.to_string())).await
    }
}

/// A NOTIFY's document, read by an XML parser: `AOR STATE: URI STATE EVENT EXPIRES` for each contact.
pub fn reginfo(notify: &Request) -> Vec<String> {
    assert_eq!(notify.headers().get(HeaderName::CONTENT_TYPE), Some("application/reginfo+xml"));
    let document = roxmltree::Document::parse(std::str::from_utf8(notify.body()).unwrap()).unwrap();
    let contacts =
        document.descendants().filter(|node| node.has_tag_name(("urn:ietf:params:xml:ns:reginfo", "contact")));
    let line = |contact: roxmltree::Node<'_, '_>| {
        let (registration, uri) = (contact.parent().unwrap(), contact.first_element_child().unwrap().text().unwrap());
        let own: Vec<_> = ["state", "event", "expires"].iter().filter_map(|name| contact.attribute(*name)).collect();
        let of = |name| registration.attribute(name).unwrap();
        format!("{} {}: {uri} {}", of("aor"), of("state"), own.join(" "))
    };
    contacts.map(line).collect()
}
