//! The P-CSCF's gate: storms, who goes first in one, and guessing from one source.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use ims_cscf::{Cscf, Side};
use ims_runtime::directory::{Address, Directory, Pool};
use ims_sip::{Config, Datagram, Endpoint, HeaderName, Message, Method, Request, Response, Status, Target, Uri};
use ims_ue::Credentials;
use parking_lot::Mutex;
use tokio::sync::mpsc::unbounded_channel;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, sleep, sleep_until};

use super::rig::*;

const BOTTLENECK: &str = SPARE_PCSCF_CORE;
const SCSCF: &str = "10.1.0.1:5090";
/// Requests a second that the bottleneck takes. A registration is two.
const CAPACITY: u32 = 100;
const STORM: u32 = 5 * CAPACITY / 2;
const SECOND: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
struct Settings {
    #[command(flatten)]
    cscf: ims_cscf::Settings,
    #[command(flatten)]
    pcscf: ims_pcscf::Settings,
}

/// A core that the P-CSCF reaches through one queue, in which a retransmission costs as much as a request.
///
/// The queue's server answers for the users `crowd…` itself, and for `slow` after 5 s. It loses what is for `dead…`.
struct Narrow {
    ims: Ims,
    access: Endpoint,
    crowd: Endpoint,
    frozen_until: Arc<Mutex<Instant>>,
}

impl Narrow {
    async fn start(flags: &'static [&'static str]) -> Self {
        let ims = Ims::with_flags(flags).await;
        ims.kill(PCSCF_CORE).await;
        let settings: Settings = ims_runtime::settings::from_flags(flags).unwrap();
        let through: Vec<Address> = vec![BOTTLENECK.parse().unwrap()];
        let scscf = vec![Pool { replicas: through.clone(), ..pool(1, 1, &[]) }];
        let peers = [ICSCF, SCSCF].map(|it| address(it).ip()).into();
        let directory = Directory { icscf: through, scscf, peers, ..Directory::default() }.fixed();
        let (context, domain) = (ims.context.clone(), DOMAIN.parse().unwrap());
        let cscf = Cscf { context, domain, directory, settings: settings.cscf };
        let attach =
            |config| Endpoint::attach(&ims.network, Config { seed: Some(ims.context.entropy.u64()), ..config });
        let listen = |side, at| attach(cscf.endpoint_config(side, address(at), None)).unwrap();
        let (access, core) = (listen(Side::Access, PCSCF), listen(Side::Core, PCSCF_CORE));
        let (endpoint, crowd) = (access.0.clone(), attach(Config::new(address("203.0.113.1:5060"))).unwrap().0);
        ims_pcscf::start(&cscf, settings.pcscf, access, core, &ims.store);
        let narrow = Self { ims, access: endpoint, crowd, frozen_until: Arc::new(Mutex::new(Instant::now())) };
        narrow.serve_queue();
        narrow
    }

    fn serve_queue(&self) {
        let (mut port, frozen_until) = (self.ims.network.bind(address(BOTTLENECK)).unwrap(), self.frozen_until.clone());
        let ((queue, mut queued), (out, mut leaving)) = (unbounded_channel::<Datagram>(), unbounded_channel());
        tokio::spawn(async move {
            loop {
                tokio::select! {
                    biased;
                    Some((bytes, to)) = leaving.recv() => port.send_to(bytes, address(to)),
                    datagram = port.recv() => match datagram.from == address(PCSCF_CORE) {
                        true => queue.send(datagram).unwrap(),
                        false => port.send_to(datagram.bytes, address(PCSCF_CORE)),
                    },
                }
            }
        });
        tokio::spawn(async move {
            while let Some(Datagram { bytes, .. }) = queued.recv().await {
                let Some(request) = Message::parse(&bytes).unwrap().into_request() else { continue };
                let user = request.to().uri().user().unwrap_or_default();
                if user.starts_with("dead") {
                    continue;
                }
                let thaw = *frozen_until.lock();
                sleep_until(thaw.max(Instant::now()) + SECOND / CAPACITY).await;
                if user == "slow" || user.starts_with("crowd") {
                    let (out, delay, answer) = (out.clone(), if user == "slow" { 5 } else { 0 }, stand_in(&request));
                    tokio::spawn(async move {
                        sleep(delay * SECOND).await;
                        out.send((answer.to_bytes(), PCSCF_CORE)).unwrap();
                    });
                } else {
                    let is_routed = request.headers().contains(HeaderName::ROUTE);
                    out.send((bytes, if is_routed { SCSCF } else { ICSCF })).unwrap();
                }
            }
        });
    }

    /// The crowd registers at this rate, as users whose names start with each of `kinds` in turn.
    fn registrations(&self, rate: u32, seconds: u32, kinds: &'static [&str]) -> JoinHandle<Vec<Attempt>> {
        let crowd = self.crowd.clone();
        offer(rate, seconds, move |nth| {
            let (crowd, first) = (crowd.clone(), register(kinds[nth as usize % kinds.len()]));
            async move {
                let response = send(&crowd, first.clone()).await?;
                let Some(nonce) = auth_param(response.headers(), "WWW-Authenticate", "nonce") else {
                    return Some(response);
                };
                let response = send(&crowd, answering(first, &nonce)).await?;
                assert_ne!(response.status(), Status::SERVICE_UNAVAILABLE, "a second leg was refused");
                Some(response)
            }
        })
    }

    /// A storm that goes on for this long after the gate has begun to refuse it.
    async fn storm(&self, seconds: u32) -> JoinHandle<Vec<Attempt>> {
        let storm = self.registrations(STORM, 8 + seconds, &["crowd"]);
        self.ims.advance(8).await;
        assert!(self.shed() > 0);
        storm
    }

    fn shed(&self) -> u64 {
        self.ims.metric("ims_shed_total")
    }
}

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn stand_in(request: &Request) -> Response {
    if request.method() != Method::Register || request.headers().contains(HeaderName::AUTHORIZATION) {
        return request.response(Status::OK);
    }
    let challenge = format!("Digest realm=\"{DOMAIN}\", nonce=\"{}\"", request.call_id());
    request.response(Status::UNAUTHORIZED).with_header(HeaderName::WWW_AUTHENTICATE, challenge)
}

/// From a user of this kind who has not been seen before.
fn register(kind: &str) -> Request {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let user = format!("{kind}{}", NEXT.fetch_add(1, Ordering::Relaxed));
    Request::new(Method::Register, Uri::parse(&format!("sip:{DOMAIN}")).unwrap())
        .with_header(HeaderName::MAX_FORWARDS, 70)
        .with_header(HeaderName::FROM, format_args!("<sip:{user}@{DOMAIN}>;tag=1"))
        .with_header(HeaderName::TO, format_args!("<sip:{user}@{DOMAIN}>"))
        .with_header(HeaderName::CALL_ID, user)
        .with_header(HeaderName::CSEQ, "1 REGISTER")
}

fn answering(request: Request, nonce: &str) -> Request {
    with(request, "Authorization", &format!("Digest realm=\"{DOMAIN}\", nonce=\"{nonce}\", response=\"00\""))
}

async fn send(from: &Endpoint, request: Request) -> Option<Response> {
    from.send(request, Target::udp(address(PCSCF))).final_response().await.ok()
}

struct Attempt {
    /// The second of the load in which it ended.
    second: u64,
    /// 0 if there was no answer.
    status: u16,
    retry_after: Option<u32>,
}

/// Begins attempts at a steady rate, whatever becomes of them.
fn offer<F>(rate: u32, seconds: u32, attempt: impl Fn(u32) -> F + Send + 'static) -> JoinHandle<Vec<Attempt>>
where
    F: Future<Output = Option<Response>> + Send + 'static,
{
    tokio::spawn(async move {
        let (began, mut attempts) = (Instant::now(), JoinSet::new());
        for nth in 0..rate * seconds {
            sleep_until(began + nth * SECOND / rate).await;
            let attempt = attempt(nth);
            attempts.spawn(async move {
                let response = attempt.await;
                let status = response.as_ref().map_or(0, |it| it.status().code());
                let retry_after = response.and_then(|it| it.headers().get(HeaderName::RETRY_AFTER)?.parse().ok());
                Attempt { second: began.elapsed().as_secs(), status, retry_after }
            });
        }
        attempts.join_all().await
    })
}

/// Sends copies of requests that `make` gives, from a phone.
fn repeat(from: &Ue, rate: u32, seconds: u32, make: impl Fn() -> Request) -> JoinHandle<Vec<Attempt>> {
    let (endpoint, requests) = (from.endpoint.clone(), (0..rate * seconds).map(|_| make()).collect::<Vec<_>>());
    offer(rate, seconds, move |nth| {
        let (endpoint, request) = (endpoint.clone(), requests[nth as usize].clone());
        async move { send(&endpoint, request).await }
    })
}

fn count(attempts: &[Attempt], status: u16) -> usize {
    attempts.iter().filter(|it| it.status == status).count()
}

/// Successes a second, from the 8th second to the 12th.
fn goodput(attempts: &[Attempt]) -> u32 {
    attempts.iter().filter(|it| it.status == 200 && (8..12).contains(&it.second)).count() as u32 / 4
}

#[tokio::test(start_paused = true)]
async fn a_storm_gets_503_while_the_core_works_on_and_afterwards_nobody_does() {
    let core = Narrow::start(&[]).await;
    let storm = core.storm(6).await;
    assert!(core.access.open_transactions() < 100, "{}", core.access.open_transactions());
    let attempts = storm.await.unwrap();
    assert!(goodput(&attempts) >= CAPACITY / 2 * 9 / 10, "{}", goodput(&attempts));
    assert_eq!(count(&attempts, 200) + count(&attempts, 503), attempts.len());
    assert_eq!(core.shed() as usize, count(&attempts, 503));
    let inside = core.ims.requests_to(BOTTLENECK).iter().filter(|it| it.method() == Method::Register).count();
    assert_eq!(inside, 2 * count(&attempts, 200), "neither a refused request nor a retransmission went in");

    let waits = |second| {
        let refused = attempts.iter().filter(|it| it.status == 503 && it.second == second);
        refused.map(|it| it.retry_after.unwrap()).collect::<std::collections::BTreeSet<_>>()
    };
    let (early, late) = (waits(5), waits(13));
    assert!(early.len() >= 5 && late.len() > 2 * early.len() && late.contains(&1), "{early:?} {late:?}");

    let calm = core.registrations(CAPACITY / 2 * 9 / 10, 4, &["crowd"]).await.unwrap();
    assert_eq!(count(&calm, 200), calm.len());
    core.ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn without_the_gate_even_twice_the_capacity_leaves_little() {
    let core = Narrow::start(&["--overload-control=false"]).await;
    let attempts = core.registrations(CAPACITY, 12, &["crowd"]).await.unwrap();
    assert!(goodput(&attempts) < CAPACITY / 2 / 4, "{}", goodput(&attempts));
    assert_eq!(core.shed(), 0);
    core.ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_burst_or_a_frozen_second_is_waited_out() {
    let core = Narrow::start(&[]).await;
    let burst = core.registrations(CAPACITY * 3 / 2, 1, &["crowd"]).await.unwrap();
    let steady = core.registrations(CAPACITY / 2 * 8 / 10, 8, &["crowd"]);
    core.ims.advance(1).await;
    *core.frozen_until.lock() = Instant::now() + SECOND;
    let steady = steady.await.unwrap();
    assert_eq!((count(&burst, 200), count(&steady, 200)), (burst.len(), steady.len()));
    core.ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn users_of_a_dead_pool_do_not_keep_the_others_out() {
    let core = Narrow::start(&[]).await;
    let attempts = core.registrations(CAPACITY * 2, 6, &["crowd", "dead", "dead", "dead", "dead"]).await.unwrap();
    assert_eq!((count(&attempts, 200), core.shed()), (attempts.len() / 5, 0));
    core.ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn callees_who_take_their_time_are_no_overload_but_too_many_messages_are() {
    let core = Narrow::start(&[]).await;
    let mut alice = core.ims.alice();
    alice.register(600).await.status_is(200);
    let message = |to| alice.request(Method::Message, to);
    let calls = repeat(&alice, CAPACITY / 10, 4, || message("sip:slow@home1.net"));
    let unanswered = repeat(&alice, CAPACITY * 2, 6, || message("sip:dead@home1.net"));
    let (calls, _) = (calls.await.unwrap(), unanswered.await.unwrap());
    assert_eq!((count(&calls, 200), core.shed()), (calls.len(), 0));

    let storm = repeat(&alice, CAPACITY * 3, 12, || message("sip:crowd@home1.net")).await.unwrap();
    assert!(goodput(&storm) >= CAPACITY * 8 / 10, "{}", goodput(&storm));
    assert_eq!(count(&storm, 200) + count(&storm, 503), storm.len());
    core.ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn in_a_storm_what_has_begun_finishes_and_an_emergency_call_goes_through() {
    let core = Narrow::start(&["--emergency-route=sip:10.9.0.1:5060", "--watch-registrations=true"]).await;
    let ((mut alice, mut bob), mut centre) = (core.ims.alice_and_bob().await, core.ims.peer(1));
    let (mut calling, _) = connect(&mut alice, BOB, &mut bob).await;
    let mut handset = core.ims.handset();
    let answer = handset.challenged(600).await;

    let storm = core.storm(4).await;
    handset.send(answer).await.status_is(200);
    for _ in 0..8 {
        deliver(&alice, calling.request(Method::Info), &mut bob).await;
        connect(&mut alice, "urn:service:sos", &mut centre).await;
        sleep(SECOND / 5).await;
    }
    deliver(&alice, calling.request(Method::Bye), &mut bob).await;
    assert!(!storm.is_finished());
    let answers = core.ims.responses_from("10.1.");
    let granted = answers.iter().filter(|it| it.cseq().method == "SUBSCRIBE" && it.status().is_success());
    let dialogs: std::collections::BTreeSet<_> = granted.map(|it| it.call_id()).collect();
    assert_eq!(dialogs.len(), 3, "the P-CSCF has subscribed to the new registration too");
    storm.await.unwrap();
    core.ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_claim_that_cannot_be_proved_gets_little_or_no_priority() {
    let core = Narrow::start(&[]).await;
    let (stranger, used) = (core.ims.alice(), register("crowd"));
    stranger.send(used.clone()).await.status_is(401);
    let used = answering(used.clone(), used.call_id());
    stranger.send(used.clone()).await.status_is(200);

    let storm = core.storm(4).await;
    let floods = [
        repeat(&stranger, 50, 3, || used.clone()),
        repeat(&stranger, 50, 3, || answering(register("crowd"), "invented")),
        repeat(&stranger, 50, 3, || with(stranger.request(Method::Bye, BOB), "To", "<sip:bob@home1.net>;tag=1")),
        repeat(&stranger, 50, 3, || with(register("crowd"), "Contact", "<sip:198.51.100.2;sos>")),
    ];
    for flood in floods {
        let attempts = flood.await.unwrap();
        assert!(count(&attempts, 503) > attempts.len() / 2, "{}", count(&attempts, 503));
    }
    storm.await.unwrap();
    core.ims.finish().await;
}

const THREE_A_MINUTE: &[&str] = &["--source-auth-failures=3"];

/// Tries a wrong password on Alice or Bob.
async fn guess(ims: &Ims, nth: u16, ip: &str) -> Response {
    let (impi, user) = [("alice", "alice"), ("bob", "+15555550102")][usize::from(nth % 2)];
    ims.ue(impi, user, Credentials::digest("guess"), &format!("{ip}:0")).register(600).await
}

#[tokio::test(start_paused = true)]
async fn guesses_from_one_address_or_prefix_are_slowed_whoever_they_are_for() {
    for (ips, neighbour) in
        [(["203.0.113.9"; 2], "203.0.113.10"), (["[2001:db8:0:1::1]", "[2001:db8:0:1:8000::]"], "[2001:db8:0:2::1]")]
    {
        let ims = Ims::with_flags(THREE_A_MINUTE).await;
        for nth in 0..3 {
            guess(&ims, nth, ips[0]).await.status_is(403);
        }
        let refusal = guess(&ims, 3, ips[1]).await.status_is(503);
        assert_eq!((lines(refusal.headers(), "Retry-After"), ims.metric("reason=\"guessing\"")), (vec!["21"], 1));
        ims.alice_at(&format!("{}:0", ips[1])).register(600).await.status_is(503);
        guess(&ims, 3, neighbour).await.status_is(403);
        ims.advance(21).await;
        guess(&ims, 4, ips[0]).await.status_is(403);
        guess(&ims, 5, ips[0]).await.status_is(503);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn registered_phones_and_handsets_go_on_beside_a_guesser() {
    let (ims, nat) = (Ims::with_flags(THREE_A_MINUTE).await, "198.51.100.1");
    let mut alice = ims.alice_at(&format!("{nat}:5060"));
    let outbound = |request| {
        let contact = format!("<sip:{nat}>;reg-id=1;+sip.instance=\"<urn:uuid:00000000-0000-1000-8000-000000000001>\"");
        with(with(request, "Contact", &contact), "Supported", "path, outbound")
    };
    alice.register_with(600, outbound).await.status_is(200);
    for status in [403, 403, 403, 503] {
        guess(&ims, 1, nat).await.status_is(status);
    }
    alice.register_with(600, outbound).await.status_is(200);
    alice.phone.forget_challenge();
    alice.register_with(600, outbound).await.status_is(200);
    ims.handset().register(600).await.status_is(200);
    guess(&ims, 0, nat).await.status_is(503);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn guesses_that_need_no_challenge_learn_nothing_beyond_the_limit_and_lock_nobody_out() {
    let ims = Ims::with_flags(THREE_A_MINUTE).await;
    // The answer to an old challenge, which anyone could send in another's name without seeing a response.
    let unasked = async |password| {
        let mut ue = ims.ue("bob", "+15555550102", Credentials::digest(password), "198.51.100.2:0");
        let first = ue.phone.register(600);
        let challenge = format!("Digest realm=\"{DOMAIN}\", nonce=\"old\", qop=\"auth\", algorithm=MD5");
        let challenge = first.response(Status::UNAUTHORIZED).with_header(HeaderName::WWW_AUTHENTICATE, challenge);
        let answer = ue.phone.answer(&challenge).unwrap();
        auth_param(ue.send(answer).await.status_is(401).headers(), "WWW-Authenticate", "stale").is_some()
    };
    assert!(unasked("builder").await);
    for _ in 0..10 {
        assert!(!unasked("guess").await);
    }
    assert!(!unasked("builder").await);
    assert_eq!((ims.metric("ims_credentials_ignored_total"), ims.metric("ims_shed_total")), (8, 0));
    ims.alice().register(600).await.status_is(200);
    ims.finish().await;
}
