//! Which of a user's devices a request goes to: caller preferences (RFC 3841), and contacts that stay silent.

use ims_auth::{Keys, Sqn};
use ims_sip::{Method, Request};
use ims_ue::Credentials;
use tokio::time::Instant;

use super::rig::*;

const MMTEL: &str = "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel\"";

/// Alice, and a device of Bob's for each of these Contact parameters. They register in this order.
async fn devices<const N: usize>(params: [&str; N]) -> (Ims, Ue, [Ue; N]) {
    let (ims, mut number) = (Ims::start().await, 10);
    let mut alice = ims.alice();
    alice.register(600).await.status_is(200);
    let mut devices = params.map(|_| {
        number += 1;
        ims.bob_at(&format!("198.51.100.{number}:5060"))
    });
    for (device, params) in devices.iter_mut().zip(params) {
        let contact = format!("<{}>{params}", device.phone.contact());
        let edit = |request| with(with(request, "Contact", &contact), "Supported", "path, outbound");
        device.register_with(600, edit).await.status_is(200);
    }
    (ims, alice, devices)
}

fn to_bob(alice: &Ue, method: Method, headers: &[(&'static str, &str)]) -> Request {
    headers.iter().fold(alice.request(method, BOB), |request, (name, value)| with(request, name, value))
}

#[tokio::test(start_paused = true)]
async fn an_ordinary_volte_call_rings_handsets_and_softphones_together() {
    let handset = format!(";{MMTEL};+g.3gpp.smsip;audio;video");
    let (ims, alice, mut all) = devices([&handset, "", ";+sip.instance=\"<urn:uuid:1>\""]).await;
    let accept = format!("*;{MMTEL};audio");
    let (mut call, began) =
        (alice.start(to_bob(&alice, Method::Invite, &[("Accept-Contact", &accept)])), Instant::now());
    let mut invites = Vec::new();
    for device in &mut all {
        invites.push(device.next().await);
    }
    assert_eq!(
        (began.elapsed().as_secs(), lines(invites[0].request().headers(), "Accept-Contact")),
        (0, vec![&*accept])
    );
    all.iter().zip(&invites).for_each(|(device, invite)| drop(device.reply(invite, 486)));
    call.final_response().await.unwrap().status_is(486);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_text_that_may_not_fork_goes_to_the_device_that_declares_sms() {
    let (ims, alice, [mut handset, mut others @ ..]) = devices([";+g.3gpp.smsip", ";audio", ""]).await;
    let headers = [("Accept-Contact", "*;+g.3gpp.smsip;require;explicit"), ("Request-Disposition", "no-fork")];
    deliver(&alice, to_bob(&alice, Method::Message, &headers), &mut handset).await;
    for other in &mut others {
        other.assert_quiet().await;
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn compact_forms_choose_the_device_and_with_none_left_the_caller_is_told_why() {
    let (ims, alice, [mut video, mut voice]) = devices([";audio;video", ";audio"]).await;
    // The endpoint would write the long names, so the request leaves as bytes.
    let send = |number: u8, line: &str| {
        let via = format!("SIP/2.0/UDP 198.51.100.2:5060;branch=z9hG4bK{number}");
        let text = with(alice.request(Method::Message, BOB), "Via", &via).to_string().replacen(
            "\r\n",
            &format!("\r\n{line}\r\n"),
            1,
        );
        ims.network
            .bind("198.51.100.2:4000".parse().unwrap())
            .unwrap()
            .send_to(text.into_bytes(), PCSCF.parse().unwrap());
    };
    for (number, line) in (0..).zip(["a: *;video;require;explicit", "j: *;video", "a: *;video\r\nd: no-fork"]) {
        send(number, line);
        let (chosen, other) = if line.starts_with('j') { (&mut voice, &mut video) } else { (&mut video, &mut voice) };
        let message = chosen.next().await;
        chosen.reply(&message, 200);
        other.assert_quiet().await;
    }
    let refusal =
        outcome(&alice, to_bob(&alice, Method::Invite, &[("Reject-Contact", "*;audio")])).await.status_is(480);
    assert!(lines(refusal.headers(), "Warning")[0].contains("Reject-Contact"), "{refusal}");
    let many = ["*;audio"; 21].join(",");
    let refusal = outcome(&alice, to_bob(&alice, Method::Invite, &[("Accept-Contact", &many)])).await.status_is(400);
    assert!(lines(refusal.headers(), "Warning")[0].contains("more than 20 rules"), "{refusal}");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn sequential_rings_one_device_at_a_time_and_parallel_all_whatever_their_q() {
    let (ims, alice, mut all) = devices([";video", ";audio", ";video;q=0.5"]).await;
    let headers = [("Accept-Contact", "*;video"), ("Request-Disposition", "proxy, sequential")];
    let mut call = alice.start(to_bob(&alice, Method::Invite, &headers));
    for turn in 0..3 {
        let invite = all[turn].next().await;
        all[turn].reply(&invite, 180);
        for later in &mut all[turn + 1..] {
            later.assert_quiet().await;
        }
        all[turn].reply(&invite, 486);
    }
    call.final_response().await.unwrap().status_is(486);

    let (call, began) =
        (alice.start(to_bob(&alice, Method::Invite, &[("Request-Disposition", "parallel")])), Instant::now());
    let _unanswered = [all[0].next().await, all[1].next().await];
    accept(&alice, call, &mut all[2]).await;
    assert_eq!(began.elapsed().as_secs(), 0);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn the_dead_contact_of_a_restarted_softphone_holds_up_a_refusal_for_four_seconds() {
    let ims = Ims::start().await;
    let (alice, before) = ims.alice_and_bob().await;
    let mut bob = ims.bob_at("198.51.100.3:5062");
    before.endpoint.close().await;
    // The old port swallows what it is sent.
    let _dead = ims.network.bind("198.51.100.3:5060".parse().unwrap()).unwrap();
    bob.register(600).await.status_is(200);
    for (method, status, seconds) in [(Method::Invite, 486, 4), (Method::Invite, 603, 4), (Method::Message, 415, 24)] {
        let (mut call, began) = (alice.start(alice.request(method, BOB)), Instant::now());
        let request = bob.next().await;
        bob.reply(&request, status);
        call.final_response().await.unwrap().status_is(status);
        assert!(began.elapsed().as_secs() <= seconds, "{status} after {:?}", began.elapsed());
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_dead_contact_does_not_hold_up_the_end_of_a_call_that_has_rung() {
    let (ims, alice, [dead, mut bob]) = devices(["", ""]).await;
    dead.endpoint.close().await;
    for status in [486, 487] {
        let mut call = alice.start(alice.request(Method::Invite, BOB));
        let invite = bob.next().await;
        bob.reply(&invite, 180);
        ims.advance(5).await;
        let ended = Instant::now();
        if status == 487 {
            call.cancel(None);
        }
        let callee = async {
            if status == 487 {
                invite.cancelled().await;
            }
            bob.reply(&invite, status)
        };
        tokio::join!(call.final_response(), callee).0.unwrap().status_is(status);
        assert_eq!(ended.elapsed().as_secs(), 0);
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_second_device_rings_on_after_the_first_has_refused() {
    let (ims, alice, [mut busy, mut slow]) = devices(["", ""]).await;
    let mut call = alice.start(alice.request(Method::Invite, BOB));
    let (refused, invite) = (busy.next().await, slow.next().await);
    busy.reply(&refused, 486);
    ims.advance(3).await;
    slow.reply(&invite, 180);
    ims.advance(60).await;
    assert!(!invite.is_cancelled());
    slow.reply(&invite, 200);
    call.final_response().await.unwrap().status_is(200);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_handset_is_given_time_to_be_paged() {
    let ims = Ims::start().await;
    ims.import(
        "
  - private_identities:
      - {impi: card, k: 465b5ce8b199b49faa5f0a2ee238a6bc, opc: cd63cb71954a9f4e48a5994e37a02baf}
      - {impi: desk, password: d}
    implicit_sets: [{public_identities: ['sip:erin@home1.net']}]",
    )
    .await;
    let [k, opc] = ["465b5ce8b199b49faa5f0a2ee238a6bc", "cd63cb71954a9f4e48a5994e37a02baf"];
    let sim = Credentials::aka(Keys { k: k.parse().unwrap(), opc: opc.parse().unwrap() }, Sqn::ZERO);
    let (mut alice, mut handset) = (ims.alice(), ims.ue("card", "erin", sim, "198.51.100.9:5060"));
    let mut desk = ims.ue("desk", "erin", Credentials::digest("d"), "198.51.100.10:5060");
    for ue in [&mut alice, &mut handset, &mut desk] {
        ue.register(600).await.status_is(200);
    }
    let mut call = alice.start(alice.request(Method::Invite, "sip:erin@home1.net"));
    let (refused, invite) = (desk.next().await, handset.next().await);
    desk.reply(&refused, 486);
    ims.advance(11).await;
    handset.reply(&invite, 200);
    call.final_response().await.unwrap().status_is(200);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_call_moves_past_a_dead_contact_to_a_lower_q_or_the_next_flow() {
    let flows = [1, 2].map(|id| format!(";+sip.instance=\"<urn:uuid:1>\";reg-id={id}"));
    for params in [[";q=0.5", ";q=1"], [&flows[0], &flows[1]]] {
        let (ims, mut alice, [mut live, mut dead]) = devices(params).await;
        let began = Instant::now();
        let (_, _unanswered) = tokio::join!(connect(&mut alice, BOB, &mut live), dead.next());
        assert_eq!(began.elapsed().as_secs(), 4);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn silent_devices_are_not_given_up_while_none_has_refused() {
    let (ims, alice, [mut first, mut second]) = devices(["", ""]).await;
    let mut call = alice.start(alice.request(Method::Invite, BOB));
    let (invite, _unanswered) = (first.next().await, second.next().await);
    ims.advance(20).await;
    first.reply(&invite, 200);
    call.final_response().await.unwrap().status_is(200);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_message_that_a_slow_device_takes_is_not_reported_as_refused() {
    let (ims, alice, [mut slow, mut refusing]) = devices(["", ""]).await;
    let mut sent = alice.start(alice.request(Method::Message, BOB));
    let (taken, refused) = (slow.next().await, refusing.next().await);
    refusing.reply(&refused, 405);
    ims.advance(15).await;
    slow.reply(&taken, 200);
    sent.final_response().await.unwrap().status_is(200);
    ims.finish().await;
}
