//! Two parsers that are not ours read what we build and send.

use bytes::Bytes;
use ims_sip::{Config, Endpoint, HeaderName, Network, Status, Target, quote};
use rsip::prelude::{HeadersExt, ToTypedHeader, UntypedHeader};

use crate::support::{addr, register};

/// A REGISTER and its 401 as they crossed the network.
async fn exchange(client: &str, server: &str) -> [Bytes; 2] {
    let network = Network::new();
    let mut tap = network.tap();
    let (client, _) = Endpoint::attach(&network, Config::new(addr(client))).unwrap();
    let (server, mut incoming) = Endpoint::attach(&network, Config::new(addr(server))).unwrap();
    let contact = format!("{} <sip:alice@{}>;expires=60", quote("Alice A."), client.advertised());
    let mut request = register().with_header(HeaderName::CONTACT, contact);
    request.set_body("text/plain", Bytes::from_static(b"hello"));
    let _transaction = client.send(request, Target::udp(server.local_addr()));
    let received = incoming.next().await.unwrap();
    let challenge = r#"Digest realm="example.com", nonce="abc", algorithm=MD5"#;
    received.respond(
        received.request().response(Status::UNAUTHORIZED).with_header(HeaderName::WWW_AUTHENTICATE, challenge),
    );
    tap.take().into_iter().map(|datagram| datagram.bytes).collect::<Vec<_>>().try_into().unwrap()
}

#[tokio::test(start_paused = true)]
async fn rsip_reads_what_we_send() {
    let [request, response] = exchange("192.0.2.1:5070", "192.0.2.2:5060").await;
    let request = rsip::Request::try_from(request.as_ref()).unwrap();
    assert_eq!((&request.method, request.body.as_slice()), (&rsip::Method::Register, &b"hello"[..]));
    assert_eq!(request.via_header().unwrap().typed().unwrap().uri.to_string(), "192.0.2.1:5070");
    assert_eq!(request.contact_header().unwrap().typed().unwrap().uri.to_string(), "sip:alice@192.0.2.1:5070");
    let response = rsip::Response::try_from(response.as_ref()).unwrap();
    assert_eq!((response.status_code.code(), response.call_id_header().unwrap().value()), (401, "call"));
    assert!(response.to_header().unwrap().tag().unwrap().is_some());
    assert_eq!(response.www_authenticate_header().unwrap().typed().unwrap().nonce, "abc");
}

#[tokio::test(start_paused = true)]
async fn sipx_finds_no_fault_in_what_we_send() {
    for (client, server) in [("192.0.2.1:5070", "192.0.2.2:5060"), ("[2001:db8::1]:5070", "[2001:db8::2]:5060")] {
        for bytes in exchange(client, server).await {
            let message = sipx_sip::parse_datagram(bytes.clone(), &sipx_sip::Limits::datagram()).unwrap();
            let findings = sipx_sip::validate(&message);
            assert!(findings.is_empty(), "{findings:?}");
            assert_eq!(message.to_bytes(), bytes);
        }
    }
}
