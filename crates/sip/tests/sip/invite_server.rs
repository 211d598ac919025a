//! The INVITE server transaction with its CANCEL and ACK, against a raw port and with the clock paused.

use std::time::Duration;

use ims_sip::{Config, Endpoint, HeaderName, Incoming, Limits, Method, Network, Request, ServerTransaction, Status};
use tokio::time::{sleep, timeout};

use crate::party::{Party, US, answer, from_peer};
use crate::support::addr;

const BRANCH: &str = "z9hG4bK1";

struct Rig {
    network: Network,
    endpoint: Endpoint,
    incoming: Incoming,
    alice: Party,
}

impl Rig {
    fn new(limits: Limits) -> Self {
        let network = Network::new();
        let (endpoint, incoming) = Endpoint::attach(&network, Config { limits, ..Config::new(addr(US)) }).unwrap();
        Self { alice: Party::new(&network, "192.0.2.1:5060"), network, endpoint, incoming }
    }

    /// What is handed up when Alice sends this.
    async fn deliver(&mut self, request: Request) -> Option<ServerTransaction> {
        self.alice.send(request).await;
        timeout(Duration::ZERO, self.incoming.next()).await.ok().flatten()
    }

    /// What Alice hears when she sends this, which the endpoint deals with alone.
    async fn absorbs(&mut self, request: Request) -> Vec<String> {
        assert!(self.deliver(request).await.is_none());
        self.alice.heard().await
    }

    async fn invited(&mut self, branch: &str) -> ServerTransaction {
        let transaction = self.deliver(from_peer(Method::Invite, branch)).await.unwrap();
        assert_eq!(self.alice.heard().await, ["100"]);
        transaction
    }
}

fn reply(transaction: &ServerTransaction, code: u16) {
    transaction.respond(answer(transaction.request(), code, "b"));
}

fn ack(branch: &str, tag: &str) -> Request {
    let mut ack = from_peer(Method::Ack, branch);
    ack.headers_mut().set(HeaderName::TO, format_args!("<sip:bob@example.com>;tag={tag}"));
    ack
}

#[tokio::test(start_paused = true)]
async fn an_invite_gets_100_at_once_and_then_the_last_provisional_response() {
    let mut rig = Rig::new(Limits::default());
    let invite = from_peer(Method::Invite, BRANCH).with_header(HeaderName::TIMESTAMP, "54");
    let transaction = rig.deliver(invite.clone()).await.unwrap();
    let trying = rig.alice.response();
    assert_eq!((trying.status(), trying.to().tag()), (Status::TRYING, None));
    assert_eq!(trying.headers().get(HeaderName::TIMESTAMP), Some("54"));
    assert_eq!(rig.absorbs(invite.clone()).await, ["100"]);
    reply(&transaction, 180);
    assert_eq!(rig.absorbs(invite).await, ["180", "180"]);
}

#[tokio::test(start_paused = true)]
async fn timer_g_repeats_a_failure_up_to_t2_until_timer_h() {
    let mut rig = Rig::new(Limits::default());
    reply(&rig.invited(BRANCH).await, 486);
    assert_eq!(rig.endpoint.open_transactions(), 0);
    let times = rig.alice.schedule(99).await;
    assert_eq!(times, [0, 500, 1500, 3500, 7500, 11_500, 15_500, 19_500, 23_500, 27_500, 31_500]);
    rig.invited(BRANCH).await;
}

#[tokio::test(start_paused = true)]
async fn the_ack_of_a_failure_stops_timer_g_and_is_absorbed_until_timer_i() {
    for branch in [BRANCH, "rfc2543"] {
        let mut rig = Rig::new(Limits::default());
        let transaction = rig.invited(branch).await;
        [486, 200, 180].into_iter().for_each(|code| reply(&transaction, code));
        assert_eq!(rig.absorbs(from_peer(Method::Invite, branch)).await, ["486", "486"]);
        assert!(rig.absorbs(ack(branch, "b")).await.is_empty());
        sleep(Duration::from_millis(4900)).await;
        assert!(rig.absorbs(ack(branch, "b")).await.is_empty());
        assert!(rig.absorbs(from_peer(Method::Invite, branch)).await.is_empty());
        sleep(Duration::from_millis(100)).await;
        assert!(rig.deliver(ack(branch, "b")).await.is_some());
    }
}

#[tokio::test(start_paused = true)]
async fn an_accepted_invite_passes_more_2xx_and_absorbs_repeats_until_timer_l() {
    let mut rig = Rig::new(Limits::default());
    let transaction = rig.invited(BRANCH).await;
    for status in [Status::OK, Status::RINGING, Status::BUSY_HERE, Status::OK] {
        transaction.respond(transaction.request().response(status));
    }
    let (first, second) = (rig.alice.response(), rig.alice.response());
    assert!(first.status() == Status::OK && first.to().tag().is_some() && first.to_bytes() == second.to_bytes());
    assert_eq!(rig.endpoint.open_transactions(), 0);
    drop(transaction);
    sleep(Duration::from_millis(31_900)).await;
    assert!(rig.absorbs(from_peer(Method::Invite, BRANCH)).await.is_empty());
    sleep(Duration::from_millis(100)).await;
    rig.invited(BRANCH).await;
}

#[tokio::test(start_paused = true)]
async fn what_is_kept_of_an_accepted_invite_has_its_headers_and_sends_only_2xx() {
    let mut rig = Rig::new(Limits::default());
    let mut invite = from_peer(Method::Invite, BRANCH);
    invite.set_body("application/sdp", "v=0\r\n".into());
    let transaction = rig.deliver(invite).await.unwrap();
    assert!(transaction.accepted().is_none());
    reply(&transaction, 200);
    let (accepted, via) = (transaction.accepted().unwrap(), transaction.request().top_via().to_string());
    drop(transaction);
    let kept = accepted.request().unwrap();
    assert!(kept.body().is_empty() && kept.top_via().as_str() == via);
    [502, 202].into_iter().for_each(|code| accepted.respond(&answer(&kept, code, "other")));
    assert_eq!(rig.alice.heard().await, ["100", "200", "202"]);
}

#[tokio::test(start_paused = true)]
async fn the_ack_of_a_2xx_is_handed_up_each_time_and_never_answered() {
    let mut rig = Rig::new(Limits::default());
    reply(&rig.invited(BRANCH).await, 200);
    // Some phones give it the branch of the INVITE.
    for branch in ["z9hG4bK2", "z9hG4bK2", BRANCH] {
        let ack = rig.deliver(ack(branch, "b")).await.unwrap();
        assert_eq!((ack.request().top_via().rport(), rig.endpoint.open_transactions()), (Some(5060), 0));
        reply(&ack, 403);
    }
    assert_eq!(rig.alice.heard().await, ["200"]);
}

#[tokio::test(start_paused = true)]
async fn a_cancel_is_answered_and_leaves_the_487_to_the_owner() {
    for branch in [BRANCH, "rfc2543"] {
        let mut rig = Rig::new(Limits::default());
        let transaction = rig.invited(branch).await;
        assert!(timeout(Duration::from_secs(1), transaction.cancelled()).await.is_err() && !transaction.is_cancelled());
        let cancel = from_peer(Method::Cancel, branch).with_header(HeaderName::REASON, "SIP;cause=200");
        assert_eq!([rig.absorbs(cancel.clone()).await, rig.absorbs(cancel.clone()).await], [["200"]; 2]);
        timeout(Duration::ZERO, transaction.cancelled()).await.unwrap();
        assert_eq!(transaction.cancel_reason(), Some("SIP;cause=200"));
        drop(transaction);
        assert_eq!(rig.absorbs(cancel).await, ["487", "200"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_cancel_after_the_2xx_changes_nothing() {
    let mut rig = Rig::new(Limits::default());
    let transaction = rig.invited(BRANCH).await;
    reply(&transaction, 202);
    assert_eq!(rig.absorbs(from_peer(Method::Cancel, BRANCH)).await, ["202", "200"]);
    assert!(!transaction.is_cancelled());
}

#[tokio::test(start_paused = true)]
async fn a_cancel_from_elsewhere_or_for_no_invite_gets_481() {
    let mut rig = Rig::new(Limits::default());
    let (invite, message) = (rig.invited(BRANCH).await, rig.deliver(from_peer(Method::Message, "z9hG4bK2")).await);
    assert_eq!(rig.absorbs(from_peer(Method::Cancel, "z9hG4bK2")).await, ["481"]);
    rig.alice = Party::new(&rig.network, "192.0.2.9:5060");
    assert_eq!(rig.absorbs(from_peer(Method::Cancel, BRANCH)).await, ["481"]);
    assert!(!invite.is_cancelled() && !message.unwrap().is_cancelled());
    reply(&invite, 486);
    rig.alice.assert_quiet().await;
}

#[tokio::test(start_paused = true)]
async fn a_cancel_and_an_ack_from_new_ports_count_and_the_487_follows_the_phone() {
    for branch in [BRANCH, "rfc2543"] {
        let mut rig = Rig::new(Limits::default());
        let invite = rig.invited(branch).await;
        rig.alice = Party::new(&rig.network, "192.0.2.1:4000");
        assert_eq!(rig.absorbs(from_peer(Method::Cancel, branch)).await, ["200"]);
        assert!(invite.is_cancelled());
        drop(invite);
        assert_eq!(rig.alice.schedule(1).await, [0, 500]);
        rig.alice = Party::new(&rig.network, "192.0.2.1:4001");
        assert!(rig.absorbs(ack(branch, "b")).await.is_empty());
        let mut tap = rig.network.tap();
        sleep(Duration::from_secs(40)).await;
        assert_eq!(tap.take(), []);
    }
}

#[tokio::test(start_paused = true)]
async fn each_2xx_follows_an_invite_that_came_again_from_a_new_port() {
    let mut rig = Rig::new(Limits::default());
    let invite = rig.invited(BRANCH).await;
    rig.alice = Party::new(&rig.network, "192.0.2.1:4000");
    assert_eq!(rig.absorbs(from_peer(Method::Invite, BRANCH)).await, ["100"]);
    reply(&invite, 200);
    invite.accepted().unwrap().respond(&answer(invite.request(), 202, "other"));
    assert_eq!(rig.alice.heard().await, ["200", "202"]);
}

#[tokio::test(start_paused = true)]
async fn at_the_limit_an_invite_gets_503_and_a_cancel_still_counts() {
    let mut rig = Rig::new(Limits { open_transactions: 1, ..Limits::default() });
    reply(&rig.invited("z9hG4bK0").await, 200);
    rig.alice.response();
    let ringing = rig.invited(BRANCH).await;
    assert!(rig.deliver(from_peer(Method::Invite, "z9hG4bK2")).await.is_none());
    let refusal = rig.alice.response();
    assert_eq!(refusal.status(), Status::SERVICE_UNAVAILABLE);
    assert!(rig.absorbs(ack("z9hG4bK2", refusal.to().tag().unwrap())).await.is_empty());
    assert_eq!(rig.absorbs(from_peer(Method::Cancel, BRANCH)).await, ["200"]);
    assert!(ringing.is_cancelled());
}

#[tokio::test(start_paused = true)]
async fn acks_in_hand_and_unacknowledged_failures_are_bounded() {
    let mut rig = Rig::new(Limits { open_transactions: 1, completed_transactions: 1, ..Limits::default() });
    let held = rig.deliver(ack(BRANCH, "b")).await.unwrap();
    assert!(rig.deliver(ack(BRANCH, "b")).await.is_none());
    drop(held);
    assert!(rig.deliver(ack(BRANCH, "b")).await.is_some());

    for (branch, code) in [("z9hG4bK2", 486), ("z9hG4bK3", 603)] {
        reply(&rig.invited(branch).await, code);
        rig.alice.response();
    }
    sleep(Duration::from_secs(1)).await;
    assert_eq!(rig.alice.heard().await, ["603"]);
}
