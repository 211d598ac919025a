//! Numbers as phones dial them, and as servers and trunks write them.

use ims_sip::{HeaderName, Method, Uri, proxy};
use ims_ue::Credentials;

use super::rig::*;

const BRITISH: &[&str] = &["--country-code=44", "--trunk=+=sip:10.9.0.1,*21=sip:10.9.0.1", "--trusted-peers=10.9.0.2"];

/// Registers Erin, who is provisioned with these fields.
async fn erin(ims: &Ims, fields: &str) -> Ue {
    ims.import(&format!("\n  - {{impi: erin, password: e, {fields}}}")).await;
    let mut erin = ims.ue("erin", "erin", Credentials::digest("e"), "198.51.100.9:5060");
    erin.register(600).await.status_is(200);
    erin
}

#[tokio::test(start_paused = true)]
async fn a_number_rings_its_owner_when_dialled_as_it_was_provisioned() {
    let plans: [&[&str]; 4] = [&[], &["--country-code=1"], &["--trunk=+=sip:10.9.0.1"], BRITISH];
    for flags in plans {
        let ims = Ims::with_flags(flags).await;
        let identities =
            "tel:+7700900123 tel:+442079460202 tel:+02079460303 tel:+301 sip:201@home1.net sip:2025550143@home1.net";
        let mut erin =
            erin(&ims, &format!("impu: ['sip:erin@home1.net', '{}']", identities.replace(' ', "', '"))).await;
        let (_, bob) = ims.alice_and_bob().await;
        for digits in ["7700900123", "442079460202", "02079460303", "301", "201", "2025550143"] {
            for form in [
                "tel:N;phone-context=home1.net",
                "sip:N@home1.net",
                "sip:N@192.0.2.1",
                "sip:N;phone-context=home1.net@home1.net;user=phone",
                "sip:N;phone-context=15555550102@15555550102;user=phone",
                "sip:N@+15555550102;user=phone",
                "tel:N;phone-context=+15555550102",
            ] {
                deliver(&bob, bob.request(Method::Message, &form.replace('N', digits)), &mut erin).await;
            }
        }
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_trunk_gets_the_number_that_was_meant_with_its_parameters() {
    let ims = Ims::with_flags(BRITISH).await;
    let ((_, bob), mut trunk) = (ims.alice_and_bob().await, ims.peer(1));
    for (dialled, user, params) in [
        ("tel:442079460321;phone-context=home1.net", "+442079460321", ""),
        ("sip:12025550177@home1.net", "+12025550177", ""),
        ("sip:02079460321;phone-context=+15555550102@15555550102;user=phone", "+442079460321", ""),
        ("sip:*21*+442079460321%23@home1.net", "*21*+442079460321%23", ""),
        ("tel:*21*%2B442079460321%23;phone-context=home1.net", "*21*+442079460321%23", ""),
        ("tel:+12025550177;ext=7;isub=12;cause=486", "+12025550177;ext=7;isub=12", ";cause=486"),
        ("sip:02079460321;ext=7@home1.net;user=phone;target=sip:a%40b", "+442079460321;ext=7", ";target=sip:a%40b"),
        ("tel:+12025550177;npdi;rn=+19005550100;cic=+16789;tgrp=a;trunk-context=b", "+12025550177", ""),
        // These return a call to the From that a trunk wrote.
        ("sip:+442079460321@10.9.0.1", "+442079460321", ""),
        ("sip:02079460321@10.9.0.1:5060", "+442079460321", ""),
        ("sip:02079460321@192.168.7.7", "+442079460321", ""),
        ("sip:02079460321@carrier.example;user=phone", "+442079460321", ""),
        ("sip:+442079460321@carrier.example;user=phone", "+442079460321", ""),
    ] {
        let arrived = deliver(&bob, bob.request(Method::Message, dialled), &mut trunk).await;
        assert_eq!(arrived.uri().as_str(), format!("sip:{user}@10.9.0.1;user=phone{params}"), "{dialled}");
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_number_at_a_trunks_host_keeps_to_the_prefixes_and_our_own_stays_inside() {
    let ims = Ims::with_flags(&["--trunk=+44=sip:10.9.0.1,*=sip:10.9.0.3,partner.example=sip:10.9.0.4"]).await;
    let (alice, mut bob) = ims.alice_and_bob().await;
    deliver(&alice, alice.request(Method::Message, "sip:+15555550102@10.9.0.1"), &mut bob).await;
    let (mut extension, mut trunks) = (erin(&ims, "extension: '201'").await, [1, 3, 4].map(|number| ims.peer(number)));
    for (dialled, trunk, sent) in [
        ("+442079460321@10.9.0.1", 0, "+442079460321@10.9.0.1;user=phone"),
        ("442079460321@10.9.0.1", 0, "+442079460321@10.9.0.1;user=phone"),
        ("+19005550100@10.9.0.1", 1, "+19005550100@10.9.0.1"),
        ("201@10.9.0.3", 1, "201@10.9.0.3"),
        ("+442079460321@other.example", 1, "+442079460321@other.example"),
        ("+442079460321@partner.example", 2, "+442079460321@partner.example"),
    ] {
        let arrived =
            deliver(&alice, alice.request(Method::Message, &format!("sip:{dialled}")), &mut trunks[trunk]).await;
        assert_eq!(arrived.uri().as_str(), format!("sip:{sent}"));
    }
    extension.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn what_a_server_puts_on_a_number_reaches_the_trunk_or_the_callee() {
    let ims = Ims::with_flags(BRITISH).await;
    let criteria = "[{priority: 1, server: 'sip:10.9.0.2', all_of: [[{method: MESSAGE}]]}]";
    let erin = erin(&ims, &format!("profiles: {{default: {{criteria: {criteria}}}}}")).await;
    let ((_, mut bob), mut trunk, mut server) = (ims.alice_and_bob().await, ims.peer(1), ims.peer(2));
    let mut returned_as = async |uri: &str| {
        let sent = erin.start(erin.request(Method::Message, "tel:+12025550177"));
        let offered = server.next().await;
        let mut copy = proxy::forward(offered.request());
        copy.headers_mut().remove_first_element(HeaderName::ROUTE);
        copy.set_uri(Uri::parse(uri).unwrap());
        (sent, offered, server.start(copy))
    };
    let ported = returned_as("tel:+12025550177;npdi;rn=+12025550100;cic=+16789").await;
    let expected = "sip:+12025550177;npdi;rn=+12025550100;cic=+16789@10.9.0.1;user=phone";
    assert_eq!(trunk.answer(200).await.uri().as_str(), expected);

    let diverted = returned_as("tel:+15555550102;ext=7;cause=486").await;
    let arrived = bob.next().await;
    assert_eq!(lines(arrived.request().headers(), "P-Called-Party-ID"), [format!("<{BOB};ext=7;cause=486>")]);
    drop((ported, diverted, arrived));
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_criterion_for_a_global_number_holds_however_that_is_dialled() {
    let american = [
        "tel:+12025550177",
        "tel:+1-202-555-0177",
        "tel:0012025550177;phone-context=home1.net",
        "sip:0012025550177@home1.net",
        "sip:12025550177@home1.net;user=phone",
        "sip:%2B12025550177@home1.net",
        "tel:5550177;phone-context=+1202",
        "sip:0012025550177@10.9.0.1",
        "tel:0012025550177;phone-context=elsewhere.example",
        "sip:0012025550177%23@home1.net",
    ];
    for trigger in [r"'^\+1'", r"'^tel:[+]1'", r"'sip:\+1[0-9]+@'", r"'^\+44', negated: true"] {
        let ims = Ims::with_flags(BRITISH).await;
        let criteria = format!(
            "[{{priority: 1, server: 'sip:10.9.0.2', all_of: [[{{method: INVITE}}], [{{request_uri: {trigger}}}]]}}]"
        );
        let mut erin = erin(&ims, &format!("profiles: {{default: {{criteria: {criteria}}}}}")).await;
        let (mut trunk, mut barring) = (ims.peer(1), ims.peer(2));
        for dialled in american {
            let mut call = erin.start(erin.request(Method::Invite, dialled));
            assert_eq!(barring.answer(603).await.uri().as_str(), dialled);
            call.final_response().await.unwrap().status_is(603);
        }
        connect(&mut erin, "sip:01632960123@home1.net", &mut trunk).await;
        ims.finish().await;
    }
}
