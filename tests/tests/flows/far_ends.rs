//! Dialogs with a trunk whose Contact moves or cannot be reached, and with peers that respell our routes.

use std::net::SocketAddr;

use ims_sip::{Config, Endpoint, Incoming, Method, Request, Target};

use super::rig::*;

const PLAIN: &[&str] = &["--trunk=+=sip:10.9.0.1", "--trusted-peers=10.8.0.0/16"];
const HIDDEN: &[&str] = &["--trunk=+=sip:10.9.0.1", "--trusted-peers=10.8.0.0/16", "--thig"];
const FAR: &str = "tel:+33123456789";

/// A trunk at any port, which writes `contact` as its address.
struct Trunk {
    peer: Peer,
    own: Option<(Endpoint, Incoming)>,
    contact: &'static str,
}

impl Trunk {
    fn with_contact(ims: &Ims, contact: &'static str) -> Self {
        let mut peer = ims.peer(1);
        peer.scscf = ICSCF;
        Self { peer, own: None, contact }
    }

    fn move_to(&mut self, ims: &Ims, address: &'static str) {
        let config = Config::new(address.parse::<SocketAddr>().unwrap());
        (self.own, self.contact) = (Some(Endpoint::attach(&ims.network, config).unwrap()), address);
    }

    /// Returns the phone's end and the trunk's.
    async fn connect(&mut self, phone: &mut Ue, is_outgoing: bool) -> (Leg, Leg) {
        if is_outgoing {
            return connect(phone, FAR, self).await;
        }
        let (far, near) = connect(self, ALICE, phone).await;
        (near, far)
    }
}

impl Party for Trunk {
    fn endpoint(&self) -> &Endpoint {
        self.own.as_ref().map_or(self.peer.endpoint(), |own| &own.0)
    }

    fn incoming(&mut self) -> &mut Incoming {
        self.own.as_mut().map_or(self.peer.incoming(), |own| &mut own.1)
    }

    fn identity(&self) -> String {
        self.peer.identity()
    }

    fn contact(&self) -> String {
        format!("sip:gateway@{}", self.contact)
    }

    fn next_hop(&self, request: &Request) -> Target {
        self.peer.next_hop(request)
    }
}

fn each_way() -> impl Iterator<Item = (&'static [&'static str], bool)> {
    [PLAIN, HIDDEN].into_iter().flat_map(|flags| [(flags, true), (flags, false)])
}

#[tokio::test(start_paused = true)]
async fn after_a_target_refresh_the_phones_requests_arrive_at_the_new_contact() {
    for (flags, is_outgoing) in each_way() {
        let ims = Ims::with_flags(flags).await;
        let ((mut alice, _), mut trunk) = (ims.alice_and_bob().await, Trunk::with_contact(&ims, "10.9.0.1"));
        let (mut near, mut far) = trunk.connect(&mut alice, is_outgoing).await;
        for (method, address) in [(Method::Invite, "10.9.0.1:5062"), (Method::Update, "10.9.0.1:5064")] {
            trunk.move_to(&ims, address);
            let mut refresh = trunk.start(with(far.request(method), "Contact", &format!("<{}>", trunk.contact())));
            let arrived = alice.next().await;
            near.target = trunk.contact();
            // The phone does not wait for its own answer to pass.
            assert_eq!(deliver(&alice, near.request(Method::Info), &mut trunk).await.uri().as_str(), near.target);
            alice.reply(&arrived, 200);
            refresh.final_response().await.unwrap().status_is(200);
        }
        deliver(&alice, near.request(Method::Bye), &mut trunk).await;
        assert_eq!(ims.stored("calls"), 0);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_contact_that_changes_in_an_answer_is_followed_by_the_ack() {
    let ims = Ims::with_flags(PLAIN).await;
    let ((mut alice, _), mut trunk) = (ims.alice_and_bob().await, Trunk::with_contact(&ims, "10.9.0.1"));
    let (mut near, _) = trunk.connect(&mut alice, true).await;
    trunk.contact = "10.9.0.1:5062";
    deliver(&alice, near.request(Method::Invite), &mut trunk).await;
    trunk.move_to(&ims, "10.9.0.1:5062");
    near.target = trunk.contact();
    drop(alice.start(near.ack()));
    assert_eq!(trunk.next().await.request().method(), Method::Ack);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_target_refresh_that_is_refused_leaves_the_target_as_it_was() {
    let ims = Ims::with_flags(PLAIN).await;
    let ((mut alice, _), mut trunk) = (ims.alice_and_bob().await, Trunk::with_contact(&ims, "10.9.0.1"));
    let (mut near, mut far) = trunk.connect(&mut alice, false).await;
    trunk.move_to(&ims, "10.9.0.1:5062");
    near.target = trunk.contact();
    deliver(&trunk, with(far.request(Method::Update), "Contact", &format!("<{}>", near.target)), &mut alice).await;
    let mut refused = trunk.start(with(far.request(Method::Update), "Contact", "<sip:gateway@10.9.0.1:5064>"));
    let arrived = alice.next().await;
    alice.reply(&arrived, 488);
    refused.final_response().await.unwrap().status_is(488);
    deliver(&alice, near.request(Method::Info), &mut trunk).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_phone_cannot_pass_for_the_far_end_to_choose_where_its_requests_go() {
    const AIM: &str = "sip:x@10.8.0.5:6379";
    for is_outgoing in [true, false] {
        let ims = Ims::with_flags(PLAIN).await;
        let ((mut alice, _), mut trunk) = (ims.alice_and_bob().await, Trunk::with_contact(&ims, "10.9.0.1"));
        let (mut near, _) = trunk.connect(&mut alice, is_outgoing).await;
        let mut swapped = Leg { local: near.remote.clone(), remote: near.local.clone(), ..near.clone() };
        // The first moves the phone's own target, and the second claims to move the trunk's.
        for leg in [&mut near, &mut swapped] {
            deliver(&alice, with(leg.request(Method::Update), "Contact", &format!("<{AIM}>")), &mut trunk).await;
        }
        for leg in [&mut near, &mut swapped] {
            leg.target = AIM.into();
            outcome(&alice, leg.request(Method::Info)).await.status_is(403);
        }
        assert!(ims.requests_to("10.8.").is_empty());
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_target_that_nothing_confirms_leads_only_to_the_trunks_first_address() {
    let ims = Ims::with_flags(PLAIN).await;
    let ((mut alice, _), mut trunk) = (ims.alice_and_bob().await, Trunk::with_contact(&ims, "10.9.0.1"));
    for (method, is_store_up) in [(Method::Bye, true), (Method::Info, false)] {
        let (mut near, _) = trunk.connect(&mut alice, true).await;
        ims.store.set_available(is_store_up);
        near.target = "sip:gateway@10.8.0.5:6379".into();
        let arrived = deliver(&alice, near.request(method), &mut trunk).await;
        assert_eq!(arrived.uri().as_str(), "sip:gateway@10.9.0.1");
    }
    assert!(ims.requests_to("10.8.").is_empty());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_trunk_whose_contact_is_its_inner_address_is_reached_where_the_call_found_it() {
    for (flags, is_outgoing) in each_way() {
        // The second is in our trusted network too, where it is somebody else.
        for inner in ["192.168.7.7:5060", "10.8.0.5:5060"] {
            let ims = Ims::with_flags(flags).await;
            let ((mut alice, _), mut trunk) = (ims.alice_and_bob().await, Trunk::with_contact(&ims, inner));
            let (mut near, _) = trunk.connect(&mut alice, is_outgoing).await;
            let bye = with(near.request(Method::Bye), "P-Access-Network-Info", "3GPP-E-UTRAN-FDD");
            let arrived = deliver(&alice, bye, &mut trunk).await;
            assert_eq!(arrived.uri().as_str(), trunk.contact());
            assert!(lines(arrived.headers(), "P-Access-Network-Info").is_empty());

            trunk.connect(&mut alice, is_outgoing).await;
            alice.register(0).await.status_is(200);
            assert_eq!(trunk.peer.answer(200).await.method(), Method::Bye);
            ims.finish().await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_with_a_trunk_that_has_left_the_settings_can_be_ended_from_either_side() {
    for (is_outgoing, trunk_ends) in [(true, true), (true, false), (false, true), (false, false)] {
        let mut ims = Ims::with_flags(PLAIN).await;
        let ((mut alice, _), mut trunk) = (ims.alice_and_bob().await, Trunk::with_contact(&ims, "10.9.0.1"));
        let (mut near, mut far) = trunk.connect(&mut alice, is_outgoing).await;
        ims.restart_scscf_with(&[]).await;
        outcome(&trunk, far.request(Method::Invite)).await.status_is(403);
        outcome(&ims.peer(77), far.request(Method::Bye)).await.status_is(403);
        match trunk_ends {
            true => deliver(&trunk, far.request(Method::Bye), &mut alice).await,
            false => deliver(&alice, near.request(Method::Bye), &mut trunk).await,
        };
        assert_eq!(ims.stored("calls"), 0);
        ims.finish().await;
    }
}

/// Escapes every letter and digit in the user part of each Route entry, which RFC 3261 §19.1.4 allows.
fn escaped(leg: &Leg) -> Leg {
    let escape = |hop: &String| match hop.strip_prefix("<sip:").and_then(|rest| rest.split_once('@')) {
        Some((user, rest)) => {
            format!("<sip:{}@{rest}", user.bytes().map(|byte| format!("%{byte:02x}")).collect::<String>())
        }
        None => hop.clone(),
    };
    Leg { route: leg.route.iter().map(escape).collect(), ..leg.clone() }
}

#[tokio::test(start_paused = true)]
async fn a_route_with_escapes_in_our_tokens_is_the_same_route() {
    for flags in [PLAIN, HIDDEN] {
        let ims = Ims::with_flags(flags).await;
        let ((mut alice, mut bob), mut trunk) = (ims.alice_and_bob().await, Trunk::with_contact(&ims, "10.9.0.1"));
        let (calling, called) = connect(&mut alice, BOB, &mut bob).await;
        deliver(&alice, escaped(&calling).request(Method::Info), &mut bob).await;
        deliver(&bob, escaped(&called).request(Method::Bye), &mut alice).await;
        for is_outgoing in [true, false] {
            let (near, far) = trunk.connect(&mut alice, is_outgoing).await;
            deliver(&alice, escaped(&near).request(Method::Info), &mut trunk).await;
            deliver(&trunk, escaped(&far).request(Method::Bye), &mut alice).await;
        }
        assert_eq!(ims.stored("calls"), 0);
        ims.finish().await;
    }
}
