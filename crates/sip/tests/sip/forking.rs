//! A fork to raw ports, and loops, with the clock paused.

use std::time::Duration;

use ims_sip::proxy::{self, Fork, OnFailure, Progress};
use ims_sip::{Config, Endpoint, HeaderName, Method, Network, Request, Response, Status, Target};
use tokio::time::{Instant, sleep, timeout};

use crate::party::{Party, US, answer, from_peer};
use crate::support::{addr, request, uri};

const TIMER_C: Duration = Duration::from_secs(200);

struct Rig {
    network: Network,
    endpoint: Endpoint,
    request: Request,
    fork: Fork,
    phones: u8,
}

struct Phone {
    party: Party,
    request: Request,
}

impl Phone {
    async fn reply(&self, code: u16) {
        self.party.reply(&self.request, code).await;
    }

    /// Takes the CANCEL, and returns its Reason.
    async fn cancelled(&mut self) -> Option<String> {
        let cancel = self.party.expect(Method::Cancel).await;
        self.party.reply(&cancel, 200).await;
        cancel.headers().get(HeaderName::REASON).map(String::from)
    }
}

impl Rig {
    fn new(method: Method) -> Self {
        let network = Network::new();
        let (endpoint, _) = Endpoint::attach(&network, Config::new(addr(US))).unwrap();
        Self { network, endpoint, request: from_peer(method, "z9hG4bK1"), fork: Fork::new(TIMER_C), phones: 0 }
    }

    async fn ring(&mut self) -> Phone {
        let mut party = Party::new(&self.network, &format!("198.51.100.{}:5060", self.phones));
        let branch = self.fork.add(self.endpoint.send(proxy::forward(&self.request), party.target()));
        assert_eq!(branch, usize::from(self.phones));
        self.phones += 1;
        Phone { request: party.expect(self.request.method().clone()).await, party }
    }

    async fn next(&mut self) -> String {
        match self.fork.next(self.request.method()).await {
            Progress::Provisional(branch, response) | Progress::Success(branch, response) => {
                format!("{branch}: {}", response.status().code())
            }
            Progress::Failed(branch, status) => format!("{branch}: failed {}", status.code()),
            Progress::Exhausted => "exhausted".into(),
        }
    }

    async fn reply(&mut self, phone: &Phone, code: u16) -> String {
        phone.reply(code).await;
        self.next().await
    }

    /// What goes upstream once every branch has failed.
    async fn best(&mut self) -> Response {
        while self.next().await != "exhausted" {}
        let best = proxy::relay(&self.request, self.fork.best(&self.request).unwrap().1);
        assert_eq!(best.vias().map(|via| via.host()).collect::<Vec<_>>(), ["192.0.2.1"]);
        best
    }
}

#[tokio::test(start_paused = true)]
async fn the_first_2xx_cancels_the_other_branches() {
    let mut rig = Rig::new(Method::Invite);
    let (mut first, mut second, mut slow) = (rig.ring().await, rig.ring().await, rig.ring().await);
    assert_eq!([rig.reply(&first, 180).await, rig.reply(&second, 183).await], ["0: 180", "1: 183"]);
    assert!(!rig.fork.is_closed());
    assert_eq!(rig.reply(&second, 200).await, "1: 200");
    assert!(rig.fork.is_closed());
    assert_eq!(first.cancelled().await.unwrap(), "SIP;cause=200;text=\"Call completed elsewhere\"");
    slow.party.assert_quiet().await;
    assert_eq!(rig.reply(&slow, 100).await, "2: 100");
    slow.cancelled().await;
    assert_eq!([rig.reply(&first, 487).await, rig.reply(&slow, 487).await], ["0: failed 487", "2: failed 487"]);
    assert_eq!((rig.next().await.as_str(), rig.endpoint.open_transactions()), ("exhausted", 0));
    second.party.assert_quiet().await;
}

#[tokio::test(start_paused = true)]
async fn every_2xx_to_an_invite_is_passed_on_until_the_last_timer_m() {
    let mut rig = Rig::new(Method::Invite);
    let (first, second) = (rig.ring().await, rig.ring().await);
    assert_eq!(rig.reply(&first, 200).await, "0: 200");
    for (phone, branch) in [(&second, 1), (&first, 0), (&second, 1)] {
        phone.reply(200).await;
        assert_eq!(rig.fork.next_success(&Method::Invite).await.unwrap().0, branch);
    }
    let last = Instant::now();
    assert!(rig.fork.next_success(&Method::Invite).await.is_none() && rig.fork.is_over());
    assert_eq!(last.elapsed().as_secs_f64().round(), 32.0);
}

#[tokio::test(start_paused = true)]
async fn only_one_2xx_to_another_request_is_passed_on_but_every_branch_runs_to_its_end() {
    let mut rig = Rig::new(Method::Message);
    let (first, mut second) = (rig.ring().await, rig.ring().await);
    assert_eq!(rig.reply(&first, 200).await, "0: 200");
    assert!(timeout(Duration::from_secs(1), rig.fork.next_success(&Method::Message)).await.is_err());
    assert_eq!(second.party.heard().await, ["MESSAGE"]);
    assert_eq!(rig.reply(&second, 200).await, "exhausted");
}

#[tokio::test(start_paused = true)]
async fn the_best_failure_is_a_6xx_or_else_the_most_telling_of_the_lowest_class() {
    for (codes, best) in [
        ([500, 486, 404], 486),
        ([486, 302, 500], 302),
        ([302, 486, 603], 603),
        ([404, 415, 486], 415),
        ([408, 430, 480], 480),
        ([503, 502, 503], 502),
        ([503, 503, 503], 500),
    ] {
        let mut rig = Rig::new(Method::Invite);
        let phones = [rig.ring().await, rig.ring().await, rig.ring().await];
        for (phone, code) in phones.iter().zip(codes) {
            rig.reply(phone, code).await;
        }
        assert_eq!(rig.best().await.status().code(), best, "{codes:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_6xx_cancels_the_other_branches_and_any_that_is_added() {
    let mut rig = Rig::new(Method::Invite);
    let (declining, mut ringing) = (rig.ring().await, rig.ring().await);
    rig.reply(&ringing, 180).await;
    assert_eq!(rig.reply(&declining, 603).await, "0: failed 603");
    assert_eq!(ringing.cancelled().await.unwrap(), "SIP;cause=603");
    let mut late = rig.ring().await;
    late.reply(180).await;
    late.cancelled().await;
    ringing.reply(487).await;
    late.reply(487).await;
    assert_eq!(rig.best().await.status(), Status::DECLINE);
}

#[tokio::test(start_paused = true)]
async fn the_challenges_of_all_branches_are_gathered() {
    let mut rig = Rig::new(Method::Invite);
    let (www, proxy) = (HeaderName::WWW_AUTHENTICATE, HeaderName::PROXY_AUTHENTICATE);
    for (code, name, realm) in [(403, www, "no"), (401, www, "a"), (407, proxy, "b"), (401, www, "c")] {
        let phone = rig.ring().await;
        phone.party.send(answer(&phone.request, code, "b").with_header(name, format!("Digest realm={realm}"))).await;
    }
    let best = rig.best().await;
    assert_eq!(best.headers().all(www).collect::<Vec<_>>(), ["Digest realm=a", "Digest realm=c"]);
    assert_eq!((best.status().code(), best.headers().get(proxy)), (401, Some("Digest realm=b")));
}

#[tokio::test(start_paused = true)]
async fn a_serial_fork_remembers_each_failure_unless_its_branch_is_abandoned() {
    let mut rig = Rig::new(Method::Invite);
    for (branch, code) in [302, 486, 500].into_iter().enumerate() {
        let phone = rig.ring().await;
        assert_eq!(rig.reply(&phone, code).await, format!("{branch}: failed {code}"));
        assert!(rig.next().await == "exhausted" && !rig.fork.is_closed());
    }
    let mut ringing = rig.ring().await;
    rig.reply(&ringing, 180).await;
    [0, 3].into_iter().for_each(|branch| rig.fork.abandon(branch));
    ringing.cancelled().await;
    assert_eq!(rig.best().await.status(), Status::BUSY_HERE);
}

#[tokio::test(start_paused = true)]
async fn timer_c_starts_again_above_100_and_then_cancels_the_branch() {
    for (last_word, outcome) in [(487, "0: failed 408"), (200, "0: 200")] {
        let mut rig = Rig::new(Method::Invite);
        let mut phone = rig.ring().await;
        for code in [100, 180, 100] {
            rig.reply(&phone, code).await;
            assert!(timeout(Duration::from_secs(99), rig.next()).await.is_err());
        }
        phone.party.assert_quiet().await;
        assert!(timeout(Duration::from_millis(2100), rig.next()).await.is_err());
        phone.cancelled().await;
        assert_eq!(rig.reply(&phone, last_word).await, outcome);
    }
}

#[tokio::test(start_paused = true)]
async fn silence_is_408_to_an_invite_and_504_to_another_request() {
    for (method, seconds, status) in [(Method::Invite, 5, 408), (Method::Message, 32, 504)] {
        let (mut rig, start) = (Rig { fork: Fork::new(Duration::from_secs(5)), ..Rig::new(method) }, Instant::now());
        let _silent = rig.ring().await;
        assert_eq!((rig.next().await.as_str(), start.elapsed().as_secs()), ("0: failed 408", seconds));
        assert_eq!(rig.best().await.status().code(), status);
    }
}

#[tokio::test(start_paused = true)]
async fn a_branch_that_cannot_send_fails_with_503_or_as_it_is_told() {
    let mut rig = Rig::new(Method::Invite);
    let unsendable = |rig: &Rig| rig.endpoint.send(proxy::forward(&rig.request), Target::tcp(addr("192.0.2.9:5060")));
    rig.fork.add(unsendable(&rig));
    assert_eq!(rig.next().await, "0: failed 503");
    assert_eq!(rig.best().await.status(), Status::SERVER_INTERNAL_ERROR);
    rig.fork.add(OnFailure(unsendable(&rig), Status::FLOW_FAILED));
    assert_eq!(rig.best().await.status(), Status::FLOW_FAILED);
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_fork_ends_in_487_even_if_its_branch_is_silent() {
    let mut rig = Rig::new(Method::Invite);
    let mut phone = rig.ring().await;
    rig.reply(&phone, 180).await;
    rig.fork.cancel(Some("Q.850;cause=16"));
    assert_eq!(phone.cancelled().await.unwrap(), "Q.850;cause=16");
    assert_eq!(rig.best().await.status(), Status::REQUEST_TERMINATED);
}

#[tokio::test(start_paused = true)]
async fn a_dropped_fork_cancels_its_branches() {
    let mut rig = Rig::new(Method::Invite);
    let mut phone = rig.ring().await;
    phone.reply(180).await;
    drop(rig.fork);
    assert_eq!(phone.cancelled().await, None);
    sleep(Duration::from_secs(32)).await;
    assert_eq!(rig.endpoint.open_transactions(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_returns_unchanged_has_looped_and_any_other_spirals() {
    let mut rig = Rig::new(Method::Invite);
    assert!(!proxy::has_looped(&rig.endpoint, &rig.request));
    let mut back = rig.ring().await.request;
    back.headers_mut().prepend(HeaderName::VIA, "SIP/2.0/UDP elsewhere;branch=z9hG4bK2");
    assert!(proxy::has_looped(&rig.endpoint, &back));

    let (mut retargeted, mut rerouted) = (back.clone(), back.clone());
    retargeted.set_uri(uri("sip:carol@example.com"));
    rerouted.headers_mut().remove_first_element(HeaderName::ROUTE);
    let through_another = request(back.to_string().replace("192.0.2.2", "192.0.2.3"));
    for spiral in [&retargeted, &rerouted, &through_another] {
        assert!(!proxy::has_looped(&rig.endpoint, spiral));
    }

    // Bob forwards to Carol, and Carol to Bob: the loop is in the older of our two Vias.
    rig.request = retargeted;
    let mut again = rig.ring().await.request;
    again.set_uri(uri("sip:bob@example.com"));
    assert!(proxy::has_looped(&rig.endpoint, &again));
}
