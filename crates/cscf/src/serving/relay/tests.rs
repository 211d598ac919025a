use std::time::Duration;

use async_trait::async_trait;
use ims_sip::{ClientTransaction, Config, Endpoint, HeaderName, Method, Request, Response, Target, Uri, proxy};
use tokio::time::{sleep, timeout};

use super::{Editor, Relay, RelayEvent};
use crate::Hop;
use crate::rig::{ICSCF, Rig, TRUNK, reply, request, status};

const PHONES: [&str; 2] = ["203.0.113.1:5060", "203.0.113.2:5060"];

/// Takes its time, and notes what it saw.
#[derive(Default)]
struct Noting(usize);

#[async_trait]
impl Editor for Noting {
    async fn edit(&mut self, request: &Request, branch: usize, response: &mut Response) {
        self.0 += 1;
        sleep(Duration::from_millis(5)).await;
        let note = format!("edit {} of {}, branch {branch}, {} vias", self.0, request.uri(), response.vias().count());
        response.headers_mut().append(HeaderName::SUBJECT, note);
    }
}

fn forking() -> Rig {
    Rig::new(|relay, hops, copy| {
        PHONES.iter().fold(relay.with_editor(Noting::default()), |relay, at| {
            let mut copy = copy.clone();
            copy.set_uri(Uri::parse(&format!("sip:bob@{at}")).unwrap());
            relay.with(hops.branch(copy, Hop::Routed))
        })
    })
}

fn invite() -> Request {
    request(Method::Invite, "sip:bob@home.net", "call")
}

async fn next(call: &mut ClientTransaction) -> String {
    let response = call.next_response().await.unwrap().unwrap();
    assert_eq!(response.vias().count(), 1);
    format!("{} {}", response.status().code(), response.headers().get(HeaderName::SUBJECT).unwrap_or("unedited"))
}

#[tokio::test(start_paused = true)]
async fn each_2xx_goes_upstream_through_the_editor_and_holds_up_no_drain() {
    let rig = forking();
    let ([mut one, mut other], mut call) = (PHONES.map(|at| rig.node(at)), rig.caller.send(invite()));
    let (first, second) = (one.next().await, other.next().await);
    assert_eq!(next(&mut call).await, "100 unedited");
    reply(&second, 180);
    assert_eq!(next(&mut call).await, "180 edit 1 of sip:bob@home.net, branch 1, 2 vias");
    reply(&first, 200);
    assert_eq!(next(&mut call).await, "200 edit 2 of sip:bob@home.net, branch 0, 2 vias");
    assert!(second.is_cancelled());
    assert!(rig.cscf.context.shutdown.drain(Duration::ZERO, Duration::from_millis(1)).await);
    reply(&second, 200);
    assert_eq!(next(&mut call).await, "200 edit 3 of sip:bob@home.net, branch 1, 2 vias");
    assert_eq!(rig.endpoint.open_transactions(), 0);
    sleep(Duration::from_secs(31)).await;
    reply(&first, 200);
    assert_eq!(next(&mut call).await, "200 edit 4 of sip:bob@home.net, branch 0, 2 vias");

    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let lingering = tasks();
    sleep(Duration::from_secs(2)).await;
    assert_eq!(tasks(), lingering - 1);
}

#[tokio::test(start_paused = true)]
async fn a_cancel_reaches_every_branch_with_its_reason() {
    let rig = forking();
    let ([mut one, mut other], mut call) = (PHONES.map(|at| rig.node(at)), rig.caller.send(invite()));
    let branches = [one.next().await, other.next().await];
    call.cancel(Some("Q.850;cause=16"));
    for branch in branches {
        timeout(Duration::from_millis(10), branch.cancelled()).await.unwrap();
        assert_eq!(branch.cancel_reason(), Some("Q.850;cause=16"));
    }
    assert_eq!(status(&mut call).await, 487);
}

#[tokio::test(start_paused = true)]
async fn the_editor_sees_a_failure_that_we_generated() {
    let rig = forking();
    let mut call = rig.caller.send(invite());
    next(&mut call).await;
    assert_eq!(next(&mut call).await, "408 edit 1 of sip:bob@home.net, branch 0, 2 vias");
}

#[tokio::test(start_paused = true)]
async fn a_relay_without_a_branch_answers_480() {
    let rig = Rig::new(|relay, _, _| relay);
    assert_eq!(status(&mut rig.caller.send(invite())).await, 480);
}

#[tokio::test(start_paused = true)]
async fn a_step_that_is_dropped_during_an_edit_loses_nothing() {
    let rig = forking();
    let (endpoint, mut incoming) = Endpoint::attach(&rig.network, Config::new(ICSCF.parse().unwrap())).unwrap();
    let mut call = rig.caller.endpoint.send(invite(), Target::udp(endpoint.local_addr()));
    let (transaction, mut phone) = (incoming.next().await.unwrap(), rig.node(PHONES[0]));
    let branch = endpoint.send(proxy::forward(transaction.request()), Target::udp(phone.endpoint.local_addr()));
    let mut relay = Relay::new(&rig.cscf).with_editor(Noting::default()).with(branch);
    reply(&phone.next().await, 200);
    assert_eq!(relay.step(&transaction).await, RelayEvent::Provisional(0, ims_sip::Status::TRYING));
    assert!(timeout(Duration::from_millis(2), relay.step(&transaction)).await.is_err());
    assert_eq!(
        [relay.step(&transaction).await, relay.step(&transaction).await],
        [RelayEvent::Answered, RelayEvent::Exhausted]
    );
    next(&mut call).await;
    assert_eq!(next(&mut call).await, "200 edit 1 of sip:bob@home.net, branch 0, 2 vias");
}

#[tokio::test(start_paused = true)]
async fn while_stopping_only_requests_inside_a_dialog_are_served() {
    let rig = Rig::to(Hop::Icscf);
    let (mut icscf, mut bye) = (rig.node(ICSCF), request(Method::Bye, "sip:bob@home.net", "call"));
    rig.cscf.context.shutdown.drain(Duration::ZERO, Duration::ZERO).await;
    assert_eq!(status(&mut rig.caller.send(invite())).await, 503);
    bye.headers_mut().set(HeaderName::TO, "<sip:bob@home.net>;tag=b");
    let mut sent = rig.caller.send(bye);
    reply(&icscf.next().await, 200);
    assert_eq!(status(&mut sent).await, 200);
}

#[tokio::test(start_paused = true)]
async fn a_trunk_sends_only_what_the_role_admits_and_a_stranger_nothing() {
    let rig = Rig::to(Hop::Icscf);
    let (mut icscf, trunk, stranger) = (rig.node(ICSCF), rig.node(TRUNK), rig.node(PHONES[0]));
    assert_eq!(status(&mut stranger.send(invite())).await, 403);
    assert_eq!(status(&mut trunk.send(request(Method::Register, "sip:home.net", "call"))).await, 403);
    drop(stranger.send(request(Method::Ack, "sip:bob@home.net", "call")));
    assert!(icscf.within(10).await.is_none());
    let mut call = trunk.send(invite());
    reply(&icscf.next().await, 486);
    assert_eq!(status(&mut call).await, 486);
}
