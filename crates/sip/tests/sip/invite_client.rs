//! The INVITE client transaction with its CANCEL and ACK, against a raw port and with the clock paused.

use std::sync::Arc;
use std::time::Duration;

use ims_sip::{ClientTransaction, Config, Endpoint, HeaderName, Limits, Method, Network, Request, TransactionError};
use tokio::time::{Instant, sleep};

use crate::party::{Party, US, answer, in_call};
use crate::support::{Events, addr};

struct Rig {
    endpoint: Endpoint,
    bob: Party,
    events: Arc<Events>,
}

impl Rig {
    fn new(limits: Limits) -> Self {
        let (network, mut config) = (Network::new(), Config { limits, ..Config::new(addr(US)) });
        let events = Events::watch(&mut config);
        let (endpoint, _) = Endpoint::attach(&network, config).unwrap();
        Self { endpoint, bob: Party::new(&network, "192.0.2.1:5060"), events }
    }

    fn invite(&self) -> ClientTransaction {
        self.endpoint.send(in_call(Method::Invite), self.bob.target())
    }

    /// A call that Bob has given this first response, and his copy of the INVITE.
    async fn call(&mut self, code: u16) -> (ClientTransaction, Request) {
        let mut call = self.invite();
        let invite = self.bob.expect(Method::Invite).await;
        self.bob.reply(&invite, code).await;
        assert_eq!(next(&mut call).await, code);
        (call, invite)
    }
}

async fn next(call: &mut ClientTransaction) -> u16 {
    call.next_response().await.unwrap().unwrap().status().code()
}

fn assert_belongs_to(invite: &Request, request: &Request) {
    assert_eq!((request.uri().as_str(), request.cseq().number), (invite.uri().as_str(), 7));
    for name in [HeaderName::VIA, HeaderName::ROUTE, HeaderName::FROM, HeaderName::CALL_ID] {
        assert_eq!(request.headers().all(name).collect::<Vec<_>>(), invite.headers().all(name).collect::<Vec<_>>());
    }
}

#[tokio::test(start_paused = true)]
async fn timer_a_doubles_without_a_cap_until_timer_b() {
    let mut rig = Rig::new(Limits::default());
    let (start, mut call) = (Instant::now(), rig.invite());
    let (times, ended) = tokio::join!(rig.bob.schedule(99), async {
        (call.next_response().await.unwrap().unwrap_err(), start.elapsed().as_secs())
    });
    assert_eq!(times, [0, 500, 1500, 3500, 7500, 15_500, 31_500]);
    assert_eq!(ended, (TransactionError::Timeout, 32));
    assert!(call.next_response().await.is_none() && rig.endpoint.open_transactions() == 0);
}

#[tokio::test(start_paused = true)]
async fn a_provisional_response_stops_timers_a_and_b() {
    let mut rig = Rig::new(Limits::default());
    let (mut call, invite) = rig.call(100).await;
    assert!(rig.bob.schedule(600).await.is_empty());
    for code in [183, 180, 200] {
        rig.bob.reply(&invite, code).await;
    }
    assert_eq!([next(&mut call).await, next(&mut call).await, next(&mut call).await], [183, 180, 200]);
}

#[tokio::test(start_paused = true)]
async fn a_failure_is_acknowledged_each_time_until_timer_d() {
    let mut rig = Rig::new(Limits::default());
    let (mut call, invite) = rig.call(486).await;
    let ack = rig.bob.expect(Method::Ack).await;
    assert_belongs_to(&invite, &ack);
    assert_eq!(ack.to().tag(), Some("b"));
    assert!(call.next_response().await.is_none() && rig.endpoint.open_transactions() == 0);
    drop(call);

    sleep(Duration::from_millis(31_900)).await;
    rig.bob.reply(&invite, 486).await;
    assert_eq!(rig.bob.expect(Method::Ack).await.to_bytes(), ack.to_bytes());
    sleep(Duration::from_millis(100)).await;
    rig.bob.reply(&invite, 486).await;
    rig.bob.assert_quiet().await;
    assert_eq!(rig.events.take()[2..], ["sent ACK", "received again", "sent again", "dropped stray_response"]);
}

#[tokio::test(start_paused = true)]
async fn every_2xx_is_handed_up_until_timer_m_and_none_is_acknowledged() {
    let mut rig = Rig::new(Limits::default());
    let (mut call, invite) = rig.call(200).await;
    let accepted = Instant::now();
    assert_eq!(rig.endpoint.open_transactions(), 0);
    sleep(Duration::from_secs(31)).await;
    for (code, tag) in [(200, "b"), (180, "late"), (486, "late"), (200, "other")] {
        rig.bob.send(answer(&invite, code, tag)).await;
    }
    for tag in ["b", "other"] {
        assert_eq!(call.next_response().await.unwrap().unwrap().to().tag(), Some(tag));
    }
    assert!(call.next_response().await.is_none());
    assert_eq!(accepted.elapsed().as_secs_f64().round(), 32.0);
    rig.bob.reply(&invite, 200).await;
    assert_eq!(rig.events.take().last().unwrap(), "dropped stray_response");
    rig.bob.assert_quiet().await;
}

#[tokio::test(start_paused = true)]
async fn a_cancel_waits_for_a_provisional_response_and_is_sent_again_if_lost() {
    let mut rig = Rig::new(Limits::default());
    let mut call = rig.invite();
    call.cancel(Some("Q.850;cause=16"));
    sleep(Duration::from_millis(500)).await;
    let (_lost, invite) = (rig.bob.expect(Method::Invite).await, rig.bob.expect(Method::Invite).await);
    rig.bob.assert_quiet().await;

    rig.bob.reply(&invite, 100).await;
    let cancel = rig.bob.expect(Method::Cancel).await;
    assert_belongs_to(&invite, &cancel);
    assert_eq!((cancel.to().tag(), cancel.headers().get(HeaderName::REASON)), (None, Some("Q.850;cause=16")));
    sleep(Duration::from_millis(500)).await;
    assert_eq!(rig.bob.expect(Method::Cancel).await.to_bytes(), cancel.to_bytes());

    // The 487 overtakes the answer to the CANCEL.
    rig.bob.reply(&invite, 487).await;
    rig.bob.reply(&cancel, 200).await;
    assert_eq!([next(&mut call).await, next(&mut call).await], [100, 487]);
    assert_eq!(rig.bob.heard().await, ["ACK"]);
    assert_eq!(rig.events.take().last().unwrap(), "received 200");
    assert_eq!(rig.endpoint.open_transactions(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_2xx_that_crosses_the_cancel_is_the_final_response() {
    let mut rig = Rig::new(Limits::default());
    let (mut call, invite) = rig.call(180).await;
    call.cancel(None);
    let cancel = rig.bob.expect(Method::Cancel).await;
    rig.bob.reply(&cancel, 200).await;
    rig.bob.reply(&invite, 200).await;
    assert_eq!(call.final_response().await.unwrap().cseq().method, "INVITE");
    rig.bob.assert_quiet().await;
}

#[tokio::test(start_paused = true)]
async fn no_cancel_follows_a_final_response_or_another_method() {
    for (code, heard) in [(200, vec![]), (486, vec!["ACK"])] {
        let mut rig = Rig::new(Limits::default());
        let mut call = rig.invite();
        call.cancel(None);
        let invite = rig.bob.expect(Method::Invite).await;
        rig.bob.reply(&invite, code).await;
        assert_eq!(next(&mut call).await, code);
        drop(call);
        assert_eq!(rig.bob.heard().await, heard);
    }
    let mut rig = Rig::new(Limits::default());
    let mut sent = rig.endpoint.send(in_call(Method::Message), rig.bob.target());
    let message = rig.bob.expect(Method::Message).await;
    rig.bob.reply(&message, 100).await;
    assert_eq!(next(&mut sent).await, 100);
    sent.cancel(None);
    rig.bob.assert_quiet().await;
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_invite_that_is_never_answered_times_out() {
    let mut rig = Rig::new(Limits::default());
    let (mut call, invite) = rig.call(180).await;
    sleep(Duration::from_secs(100)).await;
    call.cancel(None);
    let (cancelled, cancel) = (Instant::now(), rig.bob.expect(Method::Cancel).await);
    rig.bob.reply(&cancel, 200).await;
    rig.bob.reply(&invite, 180).await;
    assert_eq!(call.final_response().await.unwrap_err(), TransactionError::Timeout);
    assert_eq!((cancelled.elapsed().as_secs(), rig.endpoint.open_transactions()), (32, 0));
    rig.bob.assert_quiet().await;
}

#[tokio::test(start_paused = true)]
async fn a_dropped_invite_is_not_sent_again_but_cancelled_once_it_rings() {
    let mut rig = Rig::new(Limits::default());
    drop(rig.invite());
    let invite = rig.bob.expect(Method::Invite).await;
    assert!(rig.bob.schedule(10).await.is_empty());
    rig.bob.reply(&invite, 180).await;
    let cancel = rig.bob.expect(Method::Cancel).await;
    rig.bob.reply(&cancel, 200).await;
    rig.bob.reply(&invite, 487).await;
    assert_eq!((rig.bob.heard().await, rig.endpoint.open_transactions()), (vec!["ACK".into()], 0));

    drop(rig.invite());
    sleep(Duration::from_millis(32_001)).await;
    assert_eq!(rig.endpoint.open_transactions(), 0);
}

#[tokio::test(start_paused = true)]
async fn the_ack_of_a_2xx_leaves_once_and_is_no_transaction() {
    let mut rig = Rig::new(Limits::default());
    let mut sent = rig.endpoint.send(in_call(Method::Ack), rig.bob.target());
    assert!(rig.endpoint.open_transactions() == 0 && sent.next_response().await.is_none());
    assert_eq!(rig.bob.expect(Method::Ack).await.top_via().host(), "192.0.2.2");
    drop(rig.endpoint.send(in_call(Method::Ack), rig.bob.target()));
    assert_eq!(rig.bob.schedule(60).await, [0]);
}

#[tokio::test(start_paused = true)]
async fn the_limit_counts_no_accepted_invite_and_stops_no_cancel_or_ack() {
    let mut rig = Rig::new(Limits { open_transactions: 1, ..Limits::default() });
    let _accepted = rig.call(200).await;
    let (mut ringing, _) = rig.call(180).await;
    assert_eq!(rig.invite().final_response().await.unwrap_err(), TransactionError::Overloaded);
    drop(rig.endpoint.send(in_call(Method::Ack), rig.bob.target()));
    ringing.cancel(None);
    assert_eq!(rig.bob.heard().await, ["ACK", "CANCEL"]);
}

#[tokio::test(start_paused = true)]
async fn the_oldest_accepted_invite_gives_way_by_count_and_by_bytes() {
    let defaults = Limits::default();
    for limits in [Limits { completed_transactions: 1, ..defaults }, Limits { completed_bytes: 2000, ..defaults }] {
        let mut rig = Rig::new(limits);
        let ((mut old, old_invite), (mut new, new_invite)) = (rig.call(200).await, rig.call(200).await);
        rig.bob.reply(&old_invite, 200).await;
        rig.bob.reply(&new_invite, 200).await;
        assert_eq!(next(&mut new).await, 200);
        assert!(old.next_response().await.is_none());
    }
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_unread_provisional_responses_does_not_cost_the_final_one() {
    let mut rig = Rig::new(Limits::default());
    let (mut call, invite) = rig.call(100).await;
    for code in [[180; 100].as_slice(), &[603]].concat() {
        rig.bob.reply(&invite, code).await;
    }
    let mut kept = 0;
    while next(&mut call).await != 603 {
        kept += 1;
    }
    assert_eq!(kept, 32);
}

#[tokio::test(start_paused = true)]
async fn a_stopped_endpoint_ends_ringing_and_accepted_invites_at_once() {
    let mut rig = Rig::new(Limits::default());
    let ((mut ringing, _), (mut accepted, _)) = (rig.call(180).await, rig.call(200).await);
    let stopped = Instant::now();
    rig.endpoint.close().await;
    assert_eq!(ringing.final_response().await.unwrap_err(), TransactionError::Transport);
    assert!(accepted.next_response().await.is_none() && stopped.elapsed().is_zero());
}
