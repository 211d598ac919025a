//! Third-party REGISTER, by initial filter criteria.

use ims_sip::{Method, Request, Uri};
use ims_ue::Credentials;

use super::rig::*;

/// Erin, with these service profiles. Her second identity is in the profile `work`.
async fn erin_with(profiles: &str) -> (Ims, Ue) {
    let ims = Ims::with_flags(DIRECT).await;
    ims.import(&format!(
        "
  - private_identities: [{{impi: erin, password: e}}, {{impi: tablet, password: t}}]
    profiles: {profiles}
    implicit_sets: [{{public_identities: ['sip:erin@home1.net', {{impu: 'sip:work@home1.net', profile: work}}]}}]"
    ))
    .await;
    let erin = ims.ue("erin", "erin", Credentials::digest("e"), "198.51.100.9:5060");
    (ims, erin)
}

async fn erin_with_server(fields: &str) -> (Ims, Ue, Peer) {
    let profiles = format!(
        "{{default: {{criteria: [{{priority: 1, server: 'sip:10.9.0.1', {fields}}}]}}, work: {{criteria: []}}}}"
    );
    let (ims, erin) = erin_with(&profiles).await;
    let server = ims.peer(1);
    (ims, erin, server)
}

const ON_REGISTER: &str = "all_of: [[{method: REGISTER}]]";

fn body(request: &Request) -> &str {
    std::str::from_utf8(request.body()).unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_server_hears_of_registration_refresh_and_deregistration() {
    let (ims, mut erin, mut server) = erin_with_server(ON_REGISTER).await;
    for expires in [600, 900, 0] {
        erin.register(expires).await.status_is(200);
        let told = server.answer(200).await;
        assert_eq!((told.uri().as_str(), told.expires()), ("sip:10.9.0.1", Some(expires)));
        assert_eq!((told.to().as_str(), told.from().uri().as_str()), ("<sip:erin@home1.net>", "sip:scscf1.home1.net"));
        assert_eq!(lines(told.headers(), "Contact"), ["<sip:10.1.0.1:5090;pool=scscf1.home1.net>"]);
        assert_eq!(lines(told.headers(), "P-Visited-Network-ID"), ["\"home1.net\""]);

        let at_scscf = ims.requests_to("10.1.0.1").pop().unwrap();
        let icid = |request: &Request| lines(request.headers(), "P-Charging-Vector")[0].replace('"', "");
        assert_eq!(icid(&told), icid(&at_scscf));
        assert!(told.body().is_empty());
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_server_hears_of_expiry_and_of_deregistration_by_the_network() {
    let (ims, mut erin, mut server) =
        erin_with_server("all_of: [[{method: REGISTER, registration: [deregistration]}]]").await;
    erin.register(60).await.status_is(200);
    server.assert_quiet().await;
    ims.advance(55).await;
    assert_eq!(server.answer(200).await.expires(), Some(0));
    erin.register(600).await.status_is(200);
    ims.admin("POST registrations/erin/deregister", "").await;
    assert_eq!(server.answer(200).await.expires(), Some(0));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn every_profile_of_the_set_is_evaluated_in_order_of_priority() {
    let (ims, mut erin) = erin_with(
        "{default: {criteria: [
            {priority: 7, server: 'sip:last@10.9.0.1'},
            {priority: 1, server: 'sip:first@10.9.0.1', all_of: [[{method: REGISTER, registration: [initial]}]]},
            {priority: 2, server: 'sip:calls@10.9.0.1', all_of: [[{method: INVITE}]]}]},
          work: {criteria: [{priority: 3, server: 'sip:sms@10.9.0.1', all_of: [[{header: Contact, content: smsip}]]}]}}",
    )
    .await;
    let mut server = ims.peer(1);
    erin.register_with(600, |request| with(request, "Contact", "<sip:e>;+g.3gpp.smsip")).await.status_is(200);
    for (name, user) in [("first", "erin"), ("sms", "work"), ("last", "erin")] {
        let told = server.answer(200).await;
        assert_eq!((told.uri().user(), told.to().uri().user()), (Some(name), Some(user)));
    }
    erin.register_with(600, |request| with(request, "Contact", "<sip:e>")).await.status_is(200);
    assert_eq!(server.answer(200).await.uri().user(), Some("last"));
    server.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn default_handling_decides_whether_a_failed_server_deregisters_the_user() {
    for (handling, answer, stays) in [
        ("continue", Some(500), true),
        ("continue", None, true),
        ("terminate", Some(403), true),
        ("terminate", Some(503), false),
        ("terminate", Some(408), false),
        ("terminate", None, false),
    ] {
        let (ims, mut erin, mut server) = erin_with_server(&format!("default_handling: {handling}")).await;
        erin.register(600).await.status_is(200);
        match answer {
            Some(status) => server.answer(status).await,
            None => server.ignore().await,
        };
        ims.advance(10).await;
        assert_eq!(ims.is_registered("erin").await, stays, "{handling} {answer:?}");
        if !stays {
            assert_eq!(server.answer(500).await.expires(), Some(0));
        }
        server.assert_quiet().await;
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_body_has_the_service_information_and_the_users_messages_without_credentials() {
    let (ims, mut erin, mut server) = erin_with_server("service_info: 'a<b'").await;
    erin.register(600).await.status_is(200);
    let told = server.answer(200).await;
    assert_eq!(lines(told.headers(), "Content-Type"), ["application/3gpp-ims+xml"]);
    let document = roxmltree::Document::parse(body(&told)).unwrap();
    assert_eq!(document.descendants().find(|node| node.has_tag_name("service-info")).unwrap().text(), Some("a<b"));
    ims.finish().await;

    let (ims, mut erin, mut server) =
        erin_with_server("include_register_request: true, include_register_response: true").await;
    erin.register(600).await.status_is(200);
    let told = server.answer(200).await;
    let boundary = lines(told.headers(), "Content-Type")[0].strip_prefix("multipart/mixed;boundary=").unwrap();
    let parts: Vec<_> = body(&told).split(&format!("--{boundary}")).collect();
    let enclosed =
        |part: &str| ims_sip::Message::parse(part.strip_prefix("\r\nContent-Type: message/sip\r\n\r\n").unwrap());
    let register = enclosed(parts[1]).unwrap().into_request().unwrap();
    assert_eq!(register.expires(), Some(600));
    let credentials = ["username", "nonce", "response"].map(|it| auth_param(register.headers(), "Authorization", it));
    assert_eq!(credentials.map(Option::unwrap), ["erin@home1.net", "", ""]);
    enclosed(parts[2]).unwrap().into_response().unwrap().status_is(200);
    assert!(parts[3] == "--\r\n" && !body(&told).contains("cnonce"));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn one_device_leaving_does_not_deregister_a_shared_identity_at_the_server() {
    let (ims, mut erin, mut server) = erin_with_server(ON_REGISTER).await;
    let mut tablet = ims.ue("tablet", "erin", Credentials::digest("t"), "198.51.100.10:5060");
    erin.register(900).await.status_is(200);
    server.answer(200).await;
    for expires in [600, 0] {
        tablet.register(expires).await.status_is(200);
        assert_eq!(server.answer(200).await.expires(), Some(900));
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn no_server_hears_of_an_emergency_registration() {
    let (ims, mut erin, mut server) = erin_with_server(ON_REGISTER).await;
    erin.register_with(60, |request| with(request, "Contact", "<sip:e;sos>")).await.status_is(200);
    ims.advance(61).await;
    server.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_server_sees_one_call_id_with_a_rising_cseq_from_every_replica_and_device() {
    let subscribers = "
  - private_identities: [{impi: erin, password: e}, {impi: tablet, password: t}]
    profiles: {default: {criteria: [{priority: 1, server: 'sip:10.9.0.1'}, {priority: 2, server: 'sip:10.9.0.1'}]}}
    implicit_sets: [{public_identities: ['sip:erin@home1.net']}]";
    let ims = Ims::planned(Plan { flags: DIRECT, pools: vec![pool(1, 2, &[])], subscribers, ..Plan::default() }).await;
    let (mut server, mut told) = (ims.peer(1), Vec::new());
    let mut devices = [("erin", "e", "198.51.100.9:5060"), ("tablet", "t", "198.51.100.10:5060")]
        .map(|(impi, password, address)| ims.ue(impi, "erin", Credentials::digest(password), address));
    // After the pause nothing is stored of the user.
    for (device, expires, pause) in [(0, 600, 0), (0, 600, 0), (1, 600, 0), (1, 0, 0), (0, 0, 60), (0, 600, 0)] {
        devices[device].register(expires).await.status_is(200);
        told.extend([server.answer(200).await, server.answer(200).await]);
        ims.advance(pause).await;
    }
    for pair in told.windows(2) {
        assert!(pair[0].call_id() == pair[1].call_id() && pair[0].cseq().number < pair[1].cseq().number, "{}", pair[1]);
    }
    assert!(told.iter().any(|it| it.top_via().host() != told[0].top_via().host()), "one replica sent them all");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_server_subscribes_and_originates_at_the_contact_of_the_register() {
    let (ims, mut erin, mut server) = erin_with_server(ON_REGISTER).await;
    let mut bob = ims.bob();
    bob.register(600).await.status_is(200);
    erin.register(600).await.status_is(200);
    let told = server.answer(200).await;
    let scscf = told.contacts().next().unwrap().address().unwrap().uri();
    let address = |uri: Uri<'_>| (uri.ip().unwrap(), uri.port().unwrap());

    let subscribe = with(server.subscription("sip:erin@home1.net", "sip:10.9.0.1"), "Route", &format!("<{scscf};lr>"));
    let (ok, notify) = (outcome(&server, subscribe).await.status_is(200), server.answer(200).await);
    assert_eq!(lines(ok.headers(), "Contact"), lines(notify.headers(), "Contact"));
    assert_eq!(address(ok.contacts().next().unwrap().address().unwrap().uri()), address(scscf));

    let message = with(server.request(Method::Message, BOB), "Route", &format!("<{scscf};lr;orig>"));
    deliver(&server, with(message, "P-Asserted-Identity", "<sip:erin@home1.net>"), &mut bob).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_server_is_given_the_address_of_the_whole_pool_if_there_is_one() {
    let ims = Ims::with_flags(&["--trusted-peers=10.9.0.0/16", "--pool-address=isc.example:5070"]).await;
    ims.import(
        "\n  - {impi: erin, password: e, profiles: {default: {criteria: [{priority: 1, server: 'sip:10.9.0.1'}]}}}",
    )
    .await;
    let mut server = ims.peer(1);
    ims.ue("erin", "erin", Credentials::digest("e"), "198.51.100.9:5060").register(600).await.status_is(200);
    let (told, (ok, _)) = (server.answer(200).await, server.watch("sip:erin@home1.net").await);
    assert_eq!(lines(told.headers(), "Contact"), ["<sip:isc.example:5070;pool=scscf1.home1.net>"]);
    assert!(lines(ok.headers(), "Contact")[0].ends_with("@isc.example:5070;pool=scscf1.home1.net>"), "{ok}");
    ims.finish().await;
}
