//! Phones behind NAT, flows (RFC 5626) and the entries of the IP address check table that hold a port.

use ims_sip::{Config, Endpoint, HeaderName, Method, NameAddr, Request, Transport, Uri};

use super::rig::dialog::{RegDialog, next_notify};
use super::rig::*;
use super::screening::{ALICE, BOB, asserted, bob_at, protection};

/// The phone keeps its public address, but writes a private one.
pub fn behind_nat(ims: &Ims, mut ue: Ue) -> Ue {
    let (public, private) = (ue.endpoint.local_addr(), "192.168.1.2:5060".parse::<std::net::SocketAddr>().unwrap());
    drop(ue.endpoint);
    let config =
        Config { advertised: Some(private.into()), seed: Some(ims.context.entropy.u64()), ..Config::new(public) };
    (ue.endpoint, ue.incoming) = Endpoint::attach(&ims.network, config).unwrap();
    ue.phone.move_to(private, Transport::Udp);
    ue
}

pub fn outbound(request: Request) -> Request {
    let contact = format!("{};+sip.instance=\"<urn:uuid:1>\";reg-id=1", lines(request.headers(), "Contact")[0]);
    with(with(request, "Contact", &contact), "Supported", "path, outbound")
}

#[tokio::test(start_paused = true)]
async fn an_outbound_registration_gets_ob_a_flow_token_and_a_flow_timer() {
    let ims = Ims::with_flags(&["--flow-timer=40s"]).await;
    let ok = ims.alice().register_with(600, outbound).await.status_is(200);
    let path = NameAddr::parse(lines(ok.headers(), "Path")[0]).unwrap().uri();
    assert!(path.as_str().ends_with("@10.0.0.1:5070;lr;ob") && path.user().is_some(), "{path}");
    assert_eq!((lines(ok.headers(), "Require"), lines(ok.headers(), "Flow-Timer")), (vec!["outbound"], vec!["40"]));

    let plain = bob_at(&ims, "198.51.100.3:5060").register(600).await.status_is(200);
    assert!(lines(plain.headers(), "Flow-Timer").is_empty());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn with_outbound_an_entry_is_overwritten_only_from_the_same_port() {
    let ims = Ims::start().await;
    let mut alice = behind_nat(&ims, ims.alice_at("198.51.100.7:1001"));
    let mut bob = behind_nat(&ims, bob_at(&ims, "198.51.100.7:1002"));
    alice.register_with(600, outbound).await.status_is(200);
    bob.register_with(600, outbound).await.status_is(200);
    assert_eq!(asserted(&ims, &alice).await.unwrap(), ALICE);
    assert_eq!(asserted(&ims, &bob).await.unwrap(), BOB);
    assert_eq!(asserted(&ims, &behind_nat(&ims, ims.alice_at("198.51.100.7:1003"))).await, None);

    std::mem::swap(&mut alice.phone, &mut bob.phone);
    let mut bob_at_alices_port = alice;
    bob_at_alices_port.register_with(600, outbound).await.status_is(200);
    assert_eq!(protection(&ims).unwrap(), "ip-assoc-pending");
    assert_eq!(asserted(&ims, &bob_at_alices_port).await.unwrap(), BOB);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn without_outbound_an_entry_leaves_those_of_other_users_at_other_ports() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = (ims.alice_at("198.51.100.7:1001"), bob_at(&ims, "198.51.100.7:1002"));
    alice.register_with(600, outbound).await.status_is(200);
    ims.advance(1).await;
    bob.register(600).await.status_is(200);
    assert_eq!((asserted(&ims, &alice).await, asserted(&ims, &bob).await), (Some(ALICE.into()), Some(BOB.into())));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_phone_never_inherits_the_entry_of_the_last_user_of_its_port() {
    for alice_uses_outbound in [true, false] {
        let ims = Ims::start().await;
        let way = |is_outbound| move |request| if is_outbound { outbound(request) } else { request };
        ims.alice_at("198.51.100.7:5060").register_with(600, way(alice_uses_outbound)).await.status_is(200);
        let mut bob = bob_at(&ims, "198.51.100.7:5060");
        bob.register_with(600, way(!alice_uses_outbound)).await.status_is(200);
        assert_eq!(asserted(&ims, &bob).await.unwrap(), BOB);
        bob.register_with(0, way(!alice_uses_outbound)).await.status_is(200);
        assert_eq!(asserted(&ims, &bob).await, None);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_phone_behind_nat_without_outbound_is_bound_to_its_port() {
    let ims = Ims::start().await;
    let mut alice = behind_nat(&ims, ims.alice_at("198.51.100.7:1001"));
    let mut bob = behind_nat(&ims, bob_at(&ims, "198.51.100.7:1002"));
    alice.register(600).await.status_is(200);
    bob.register(600).await.status_is(200);
    assert_eq!(asserted(&ims, &alice).await.unwrap(), ALICE);
    assert_eq!(asserted(&ims, &behind_nat(&ims, ims.alice_at("198.51.100.7:1003"))).await, None);
    RegDialog::open(&mut alice).await;
    assert!(ims.requests_to("192.168.").is_empty());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn by_a_setting_a_phone_behind_nat_without_outbound_is_refused() {
    let ims = Ims::with_flags(&["--nat-without-outbound=refuse"]).await;
    let mut alice = behind_nat(&ims, ims.alice());
    assert_eq!(lines(alice.ask(600).await.status_is(421).headers(), "Require"), ["outbound"]);
    assert!(ims.requests_to("10.").is_empty());
    bob_at(&ims, "198.51.100.3:5060").register(600).await.status_is(200);

    alice.register_with(600, outbound).await.status_is(200);
    let all = alice.phone.remove_all();
    alice.complete(all, |request| request).await.status_is(200);
    assert_eq!(asserted(&ims, &alice).await, None);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_request_along_the_path_takes_the_flow_or_gets_430() {
    let ims = Ims::with_flags(&["--trusted-peers=10.9.0.1"]).await;
    let (mut alice, server) = (behind_nat(&ims, ims.alice()), ims.alice_at("10.9.0.1:5060"));
    let ok = alice.register_with(600, outbound).await.status_is(200);
    let mut notify = Request::new(Method::Notify, Uri::parse(alice.phone.contact()).unwrap());
    *notify.headers_mut() = with(RegDialog::of(&server).subscribe, "CSeq", "1 NOTIFY").headers().clone();
    notify.set_uri(Uri::parse(alice.phone.contact()).unwrap());
    let notify = notify.with_header(HeaderName::ROUTE, lines(ok.headers(), "Path")[0]);

    let (answer, _) = tokio::join!(server.send_to(PCSCF_CORE, notify.clone()), next_notify(&mut alice));
    answer.status_is(200);
    server.send_to(PCSCF_CORE, with(notify.clone(), "Route", "<sip:made-up@10.0.0.1:5070;lr;ob>")).await.status_is(403);
    alice.register_with(0, outbound).await.status_is(200);
    server.send_to(PCSCF_CORE, notify).await.status_is(430);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_notify_is_not_shown_to_the_next_user_of_the_port() {
    let ims = Ims::start().await;
    let mut alice = ims.alice_at("198.51.100.7:5060");
    alice.register(60).await.status_is(200);
    RegDialog::open(&mut alice).await;
    drop(alice);
    let mut bob = bob_at(&ims, "198.51.100.7:5060");
    bob.register(600).await.status_is(200);
    ims.advance(60).await;
    assert!(next_notify(&mut bob).await.is_none());
    assert!(ims.responses_from(PCSCF_CORE).iter().any(|it| it.status().code() == 430));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn nor_to_the_next_user_of_the_port_that_the_phone_listened_at() {
    let ims = Ims::start().await;
    let mut alice = ims.alice_at("198.51.100.7:5060");
    alice.register(60).await.status_is(200);
    // It leaves from another port than the one in its Via, as over TCP.
    let subscribe = with(RegDialog::of(&alice).subscribe, "Via", "SIP/2.0/UDP 198.51.100.7:5060;branch=z9hG4bK1");
    ims.network
        .bind("198.51.100.7:4000".parse().unwrap())
        .unwrap()
        .send_to(subscribe.to_bytes(), PCSCF.parse().unwrap());
    assert!(next_notify(&mut alice).await.is_some());
    drop(alice);
    let mut bob = bob_at(&ims, "198.51.100.7:5060");
    bob.register(600).await.status_is(200);
    ims.advance(60).await;
    assert!(next_notify(&mut bob).await.is_none());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_stun_keep_alive_on_the_sip_port_is_told_its_public_address() {
    let ims = Ims::start().await;
    let mut port = ims.network.bind("198.51.100.7:1001".parse().unwrap()).unwrap();
    port.send_to(hex::decode("000100002112a4420102030405060708090a0b0c").unwrap(), PCSCF.parse().unwrap());
    let answer = hex::encode(port.recv().await.bytes);
    assert_eq!(answer, concat!("0101000c2112a4420102030405060708090a0b0c", "00200008", "000122fb", "e721c045"));
    ims.finish().await;
}
