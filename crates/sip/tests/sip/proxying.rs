//! A stateful proxy made of the crate's parts, between two raw ports.

use ims_sip::{Config, Datagram, Endpoint, HeaderName, Network, Port, Status, Tap, Target, proxy};

use crate::support::{addr, options, request, response, settle, uri, warnings};

pub struct Chain {
    pub network: Network,
    pub proxy: Endpoint,
    pub next_hop: Port,
    tap: Tap,
}

impl Chain {
    pub fn new() -> Self {
        let network = Network::new();
        let config = Config { advertised: "proxy.example".parse().ok(), ..Config::new(addr("198.51.100.1:5060")) };
        let (proxy, mut incoming) = Endpoint::attach(&network, config).unwrap();
        let next_hop = network.bind(addr("198.51.100.2:5060")).unwrap();
        let (endpoint, target) = (proxy.clone(), Target::udp(next_hop.local_addr()));
        tokio::spawn(async move {
            while let Some(transaction) = incoming.next().await {
                let request = transaction.request();
                if let Err(refusal) = proxy::check(request, &["sec-agree"]) {
                    transaction.respond(refusal);
                    continue;
                }
                let mut copy = proxy::forward(request);
                proxy::remove_own_route(&mut copy, |uri| endpoint.is_named_by(uri));
                let answer = endpoint.send(copy, target).final_response().await.unwrap();
                transaction.respond(proxy::relay(request, answer));
            }
        });
        Self { tap: network.tap(), network, proxy, next_hop }
    }

    /// Sends to the proxy from 192.0.2.1:5060, and returns what the proxy sends as a result.
    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) -> Option<Datagram> {
        self.network.bind(addr("192.0.2.1:5060")).unwrap().send_to(bytes.as_ref().to_vec(), self.proxy.local_addr());
        self.reaction().await
    }

    pub async fn answer(&mut self, bytes: impl AsRef<[u8]>) -> Option<Datagram> {
        self.next_hop.send_to(bytes.as_ref().to_vec(), self.proxy.local_addr());
        self.reaction().await
    }

    /// The 100 with which every INVITE's transaction begins does not count.
    async fn reaction(&mut self) -> Option<Datagram> {
        settle().await;
        let mut sent = self.tap.take().into_iter().filter(|datagram| datagram.from == self.proxy.local_addr());
        sent.find(|datagram| !datagram.bytes.starts_with(b"SIP/2.0 100 "))
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_gains_a_via_and_its_response_loses_it() {
    let mut chain = Chain::new();
    let lines = "Max-Forwards: 5\r\nRoute: <sip:PROXY.example;lr>, <sip:next;lr>\r\nProxy-Require: Sec-Agree\r\n";
    let forwarded = request(chain.send(options(lines)).await.unwrap().bytes);
    assert_eq!(forwarded.vias().map(|via| via.host()).collect::<Vec<_>>(), ["proxy.example", "192.0.2.1"]);
    assert_eq!(
        (forwarded.max_forwards(), forwarded.headers().get(HeaderName::ROUTE)),
        (Some(4), Some("<sip:next;lr>"))
    );

    // A next hop may join the Via lines into one.
    let answer = forwarded.response(Status::OK).with_reason("Fine").to_string().replacen("\r\nVia:", "\r\nv:", 1);
    let relayed = response(chain.answer(answer.replace("\r\nVia:", " ,")).await.unwrap().bytes);
    assert_eq!((relayed.status(), relayed.reason()), (Status::OK, "Fine"));
    assert_eq!(relayed.headers().all(HeaderName::VIA).collect::<Vec<_>>(), ["SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK1"]);
    assert_eq!(chain.proxy.open_transactions(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_route_to_another_stays_and_a_missing_max_forwards_is_added() {
    let mut chain = Chain::new();
    let forwarded = request(chain.send(options("Route: <sip:proxy.example:5070;lr>\r\n")).await.unwrap().bytes);
    assert_eq!((forwarded.max_forwards(), forwarded.headers().contains(HeaderName::ROUTE)), (Some(70), true));
    assert!(chain.proxy.is_named_by(&uri("sip:198.51.100.1")) && !chain.proxy.is_named_by(&uri("tel:1")));
}

#[test]
fn what_cannot_be_forwarded_is_refused() {
    let refusal = |text: String| {
        let refusal = proxy::check(&request(text), &["known"]).unwrap_err();
        assert_eq!(warnings(&refusal).len(), 1);
        refusal
    };
    assert_eq!(refusal(options("Max-Forwards: 0\r\n")).status(), Status::TOO_MANY_HOPS);
    assert_eq!(refusal(options("").replacen("sip:", "mailto:", 1)).status(), Status::UNSUPPORTED_URI_SCHEME);
    let extension = refusal(options("Proxy-Require: a, known\r\nProxy-Require: b\r\n"));
    assert_eq!(
        (extension.status(), extension.headers().get(HeaderName::UNSUPPORTED)),
        (Status::BAD_EXTENSION, Some("a, b"))
    );
}

#[test]
fn a_503_or_a_response_that_lost_its_vias_is_not_passed_on() {
    let received = request(options(""));
    let busy = received.response(Status::SERVICE_UNAVAILABLE).with_header(HeaderName::RETRY_AFTER, 9);
    let relayed = proxy::relay(&received, busy.with_header(HeaderName::WARNING, "399 far \"No room\""));
    assert_eq!(
        (relayed.status(), relayed.headers().get(HeaderName::RETRY_AFTER)),
        (Status::SERVER_INTERNAL_ERROR, None)
    );
    let ours = "399 anonymous.invalid \"The next hop answered 503 Service Unavailable\"";
    assert_eq!(warnings(&relayed), ["399 far \"No room\"", ours]);
    let relayed = proxy::relay(&received, received.response(Status::OK));
    assert_eq!((relayed.status(), warnings(&relayed).len()), (Status::BAD_GATEWAY, 1));
}
