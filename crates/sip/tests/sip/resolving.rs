//! RFC 3263 against a made-up zone.

use std::net::IpAddr;
use std::sync::Arc;

use async_trait::async_trait;
use ims_sip::{Dns, Naptr, ResolveError, Resolver, Srv};

use crate::support::uri;

struct Zone;

#[async_trait]
impl Dns for Zone {
    async fn naptr(&self, name: &str) -> Result<Vec<Naptr>, ResolveError> {
        let record = |order, service: &str, replacement: &str| Naptr {
            order,
            preference: 0,
            flags: "S".into(),
            service: service.into(),
            replacement: replacement.into(),
        };
        Ok(match name {
            "naptr.test" => vec![
                record(30, "SIP+D2U", "_sip._udp.srv.test"),
                record(10, "SIPS+D2T", "_sip._udp.weighted.test"),
                record(20, "sip+d2t", "_sip._tcp.srv.test"),
            ],
            "deaf.test" => std::future::pending().await,
            _ => Vec::new(),
        })
    }

    async fn srv(&self, name: &str) -> Result<Vec<Srv>, ResolveError> {
        let record = |priority, weight, port, target: &str| Srv { priority, weight, port, target: target.into() };
        Ok(match name {
            "_sip._udp.srv.test" => {
                vec![record(2, 9, 2, "b.test"), record(0, 0, 9, "broken.test"), record(1, 0, 1, "b.test")]
            }
            "_sip._tcp.srv.test" => vec![record(0, 0, 3, "b.test")],
            "_sips._tcp.srv.test" => vec![record(0, 0, 4, "b.test")],
            "_sip._udp.weighted.test" => vec![record(0, 10, 10, "b.test"), record(0, 30, 30, "b.test")],
            "_sip._udp.closed.test" => vec![record(0, 0, 0, ".")],
            _ if name.ends_with("deaf.test") => std::future::pending().await,
            _ => Vec::new(),
        })
    }

    async fn addresses(&self, name: &str) -> Result<Vec<IpAddr>, ResolveError> {
        Ok(match name {
            "a.test" => vec![[192, 0, 2, 1].into(), "2001:db8::1".parse().unwrap()],
            "b.test" | "srv.test" | "closed.test" | "deaf.test" => vec![[192, 0, 2, 2].into()],
            "many.test" => (1..100).map(|last| [192, 0, 2, last].into()).collect(),
            "broken.test" => return Err(ResolveError::Dns { name: name.into(), cause: "server failure".into() }),
            "slow.test" => std::future::pending().await,
            _ => Vec::new(),
        })
    }
}

fn resolver() -> Resolver {
    Resolver::new(Arc::new(Zone), 3263)
}

#[tokio::test(start_paused = true)]
async fn each_kind_of_uri_leads_to_its_targets_in_order() {
    for (text, expected) in [
        ("sip:192.0.2.7;maddr=192.0.2.8", "UDP 192.0.2.7:5060"),
        ("sip:[2001:db8::7]:7;transport=TCP", "TCP [2001:db8::7]:7"),
        ("sip:srv.test:7", "UDP 192.0.2.2:7"),
        ("sip:a.test", "UDP 192.0.2.1:5060, UDP [2001:db8::1]:5060"),
        ("sip:b.test;transport=tcp", "TCP 192.0.2.2:5060"),
        ("sip:srv.test", "UDP 192.0.2.2:1, UDP 192.0.2.2:2, TCP 192.0.2.2:3"),
        ("sip:srv.test;transport=tcp", "TCP 192.0.2.2:3"),
        ("sip:naptr.test", "TCP 192.0.2.2:3, UDP 192.0.2.2:1, UDP 192.0.2.2:2"),
        ("sip:deaf.test", "UDP 192.0.2.2:5060"),
        ("sip:192.0.2.7;transport=TLS", "TLS 192.0.2.7:5061"),
        ("sip:b.test;transport=tls", "TLS 192.0.2.2:5061"),
        ("sip:srv.test;transport=tls", "TLS 192.0.2.2:4"),
    ] {
        let targets = resolver().resolve(&uri(text)).await.unwrap();
        assert_eq!(targets.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "), expected, "{text}");
    }
    assert_eq!(resolver().resolve(&uri("sip:many.test")).await.unwrap().len(), 16);
}

#[tokio::test(start_paused = true)]
async fn failures_name_their_cause() {
    for (text, expected) in [
        ("tel:+15550100", "only sip: URIs over UDP, TCP or TLS can be reached"),
        ("sips:a.test", "only sip: URIs over UDP, TCP or TLS can be reached"),
        ("sip:a.test;transport=sctp", "only sip: URIs over UDP, TCP or TLS can be reached"),
        ("sip:nowhere.test", "nowhere.test has no address"),
        ("sip:closed.test", "closed.test has no address"),
        ("sip:broken.test", "cannot look up broken.test: server failure"),
        ("sip:slow.test", "looking up slow.test took too long"),
    ] {
        assert_eq!(resolver().resolve(&uri(text)).await.unwrap_err().to_string(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn servers_of_one_priority_come_first_in_proportion_to_weight() {
    let (resolver, mut heavy) = (resolver(), 0);
    for _ in 0..1000 {
        heavy += usize::from(resolver.resolve(&uri("sip:weighted.test")).await.unwrap()[0].addr.port() == 30);
    }
    assert!((700..800).contains(&heavy), "{heavy}");
}
