//! Calls to and from numbers and domains that are not ours.

use ims_sip::{Method, Uri};

use super::rig::*;

const FLAGS: &[&str] =
    &["--trunk=+=sip:10.9.0.1,+44=sip:10.9.0.2,+44=sip:10.9.0.3,partner.example=sip:10.9.0.4", "--country-code=44"];

#[tokio::test(start_paused = true)]
async fn the_longest_prefix_or_the_domain_chooses_the_trunk_and_our_own_numbers_stay_inside() {
    let ims = Ims::with_flags(FLAGS).await;
    let (alice, mut bob) = ims.alice_and_bob().await;
    for (dialled, number, sent) in [
        ("tel:+33123456789", 1, "sip:+33123456789@10.9.0.1;user=phone"),
        ("sip:02079460000@home1.net", 2, "sip:+442079460000@10.9.0.2;user=phone"),
        ("sip:zoe@partner.example", 4, "sip:zoe@partner.example"),
    ] {
        let request = with(alice.request(Method::Message, dialled), "P-Access-Network-Info", "3GPP-E-UTRAN-FDD");
        let arrived = deliver(&alice, request, &mut ims.peer(number)).await;
        assert_eq!(arrived.uri().as_str(), sent);
        assert_eq!(lines(arrived.headers(), "P-Asserted-Identity"), [format!("<{ALICE}>")]);
        assert!(lines(arrived.headers(), "P-Access-Network-Info").is_empty());
    }
    deliver(&alice, alice.request(Method::Message, "tel:+15555550102"), &mut bob).await;
    outcome(&alice, alice.request(Method::Message, "tel:+15555550101")).await.status_is(480);
    outcome(&alice, alice.request(Method::Message, "sip:zoe@elsewhere.example")).await.status_is(404);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_trunk_that_fails_or_is_silent_is_followed_by_the_next_and_a_busy_callee_is_not() {
    let ims = Ims::with_flags(FLAGS).await;
    let ((mut alice, _), mut second) = (ims.alice_and_bob().await, ims.peer(3));
    connect(&mut alice, "tel:+442079460000", &mut second).await;

    let mut first = ims.peer(2);
    ims.advance(40).await;
    while tokio::time::timeout(std::time::Duration::ZERO, first.incoming().next()).await.is_ok() {}
    for status in [503, 486] {
        let mut call = alice.start(alice.request(Method::Invite, "tel:+442079460000"));
        let invite = first.next().await;
        first.reply(&invite, status);
        match status {
            503 => drop(accept(&alice, call, &mut second).await),
            _ => drop(call.final_response().await.unwrap().status_is(486)),
        }
    }
    second.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_call_over_a_trunk_is_ended_from_either_side_whoever_began_it() {
    let ims = Ims::with_flags(FLAGS).await;
    let ((mut alice, _), mut trunk) = (ims.alice_and_bob().await, ims.peer(1));
    trunk.scscf = ICSCF;
    for (is_outgoing, trunk_ends) in [(true, true), (true, false), (false, true), (false, false)] {
        let (mut near, mut far) = match is_outgoing {
            true => connect(&mut alice, "tel:+33123456789", &mut trunk).await,
            false => {
                let (far, near) = connect(&mut trunk, ALICE, &mut alice).await;
                (near, far)
            }
        };
        assert_eq!(ims.stored("calls"), 1);
        match trunk_ends {
            true => deliver(&trunk, far.request(Method::Bye), &mut alice).await,
            false => deliver(&alice, near.request(Method::Bye), &mut trunk).await,
        };
        assert_eq!(ims.stored("calls"), 0);
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn neither_a_phone_nor_a_trunk_can_use_a_dialog_or_the_scscf_to_reach_whom_it_likes() {
    let ims = Ims::with_flags(FLAGS).await;
    let ((mut alice, mut bob), mut trunk, mut bystander) = (ims.alice_and_bob().await, ims.peer(1), ims.peer(77));
    let (mut near, mut far) = connect(&mut alice, "tel:+33123456789", &mut trunk).await;
    for target in ["sip:10.9.0.77", "sip:127.0.0.1:6379", "sip:10.9.0.1:6379", "sip:10.9.0.2"] {
        let mut aimed = near.request(Method::Info);
        aimed.set_uri(Uri::parse(target).unwrap());
        outcome(&alice, aimed).await.status_is(403);
    }
    let mut onward = Leg { target: "sip:+19005550100@10.9.0.2".into(), route: far.route[..1].into(), ..far.clone() };
    outcome(&trunk, onward.request(Method::Invite)).await.status_is(403);
    outcome(&trunk, with(far.request(Method::Info), "Call-ID", "another")).await.status_is(403);
    let as_alice = with(trunk.request(Method::Invite, BOB), "P-Asserted-Identity", &format!("<{ALICE}>"));
    outcome(&trunk, with(as_alice, "Route", "<sip:orig@scscf1.home1.net;lr>")).await.status_is(403);
    bystander.assert_quiet().await;
    bob.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_trunk_learns_neither_the_cell_nor_a_caller_that_the_phone_made_up() {
    let ims = Ims::with_flags(FLAGS).await;
    let ((alice, _), mut trunk) = (ims.alice_and_bob().await, ims.peer(1));
    let names = ["Cellular-Network-Info", "P-Access-Network-Info", "Remote-Party-ID", "Diversion"];
    let message = names.iter().fold(alice.request(Method::Message, "tel:+33123456789"), |it, name| with(it, name, "x"));
    let arrived = deliver(&alice, message, &mut trunk).await;
    assert!(names.iter().all(|name| lines(arrived.headers(), name).is_empty()), "{arrived}");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_trunk_that_says_only_100_is_followed_by_the_next() {
    let ims = Ims::with_flags(FLAGS).await;
    let ((alice, _), mut hung, mut next) = (ims.alice_and_bob().await, ims.peer(2), ims.peer(3));
    let call = alice.start(alice.request(Method::Invite, "tel:+442079460000"));
    let _held = hung.next().await;
    accept(&alice, call, &mut next).await;
    ims.finish().await;
}
