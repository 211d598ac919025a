//! Records as the release 7175d36 wrote them open and migrate. `tests/upgrade/run` tests the whole upgrade.
//!
//! With `KUBE_IMS_WRITE_RECORDS=PATH` the test first has that program write the file of records anew.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use ims_sip::{HeaderName, Method, Request, Target, Uri};
use ims_ue::{Access, Event, Handset};
use redis::{Commands, Connection};

use super::rig::core::await_readiness;
use super::rig::process::{Process, run};
use super::rig::redis::Redis;
use super::rig::subscribers::{self, AKA, DIGEST, DIGEST_MD5, DOMAIN, EVERYONE, Subscriber};
use super::rig::{PATIENCE, eventually, ims};

/// A line is `SET KEY HEX` or `ZADD KEY SCORE MEMBER`.
const RECORDS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/upgrade/records-7175d36.txt");
/// The records name the addresses of the core and the phones, so this test has a part of loopback to itself.
const CORE: Ipv4Addr = Ipv4Addr::new(127, 71, 75, 1);
/// Of the registrations and subscriptions, so that the records outlast the project: 63 years.
const EXPIRES: u32 = 2_000_000_000;
const SUBSCRIPTION: &str = "subscribed-on-7175d36";
const ADMIN: &str = "--admin=127.71.75.1:5008";

type Program<'a> = &'a dyn Fn(&[&str]) -> Command;

async fn start_core(program: Program<'_>, redis: &Redis) -> Vec<Process> {
    let pool = format!("{{name: 'sip:scscf.{DOMAIN}', replicas: ['{CORE}:5003']}}");
    let directory = format!("{{icscf: ['{CORE}:5002'], scscf: [{pool}], hss: ['{CORE}:5004'], peers: ['{CORE}']}}");
    let cscf = [format!("--directory={directory}"), format!("--token-key={}", "3c".repeat(32))];
    let store = [format!("--redis={}", redis.url()), format!("--sealing-key={}", "5a".repeat(32))];
    let roles = [
        (format!("hss --cx={CORE}:5004 {ADMIN}"), store.to_vec()),
        (format!("scscf --sip={CORE}:5003 --max-expires={EXPIRES}"), [&cscf[..], &store].concat()),
        (format!("icscf --sip={CORE}:5002"), cscf.to_vec()),
        (format!("pcscf --sip={CORE}:5000 --core-sip={CORE}:5001"), [cscf, store].concat()),
    ];
    let mut processes = Vec::new();
    for ((own, shared), port) in roles.into_iter().zip(5010..) {
        let (mut command, http) = (program(&own.split(' ').collect::<Vec<_>>()), SocketAddr::from((CORE, port)));
        processes.push(Process::start(command.args(shared).arg(format!("--http={http}"))));
        await_readiness(http, 200, "ready").await;
    }
    processes
}

/// It is at the same address each time, and knows nothing of an earlier registration.
fn handset(subscriber: Subscriber) -> Handset {
    let host = 2 + EVERYONE.iter().position(|it| it.imsi == subscriber.imsi).unwrap() as u8;
    let local = SocketAddr::from((Ipv4Addr::new(127, 71, 75, host), 5000));
    let access = Access { local, ..Access::new(local.ip(), Target::udp((CORE, 5000).into())) };
    Handset::open(subscriber.identity(), subscriber.credentials(), access).unwrap()
}

fn connect(redis: &Redis) -> Connection {
    redis::Client::open(redis.url()).unwrap().get_connection().unwrap()
}

fn keys(store: &mut Connection, pattern: &str) -> Vec<String> {
    let mut keys: Vec<String> = store.keys(pattern).unwrap();
    keys.sort();
    keys
}

/// Everyone registers, and one phone subscribes.
async fn write_records(program: Program<'_>) {
    let redis = Redis::started().await.unwrap();
    let _core = start_core(program, &redis).await;
    let mut import = program(&["subscriber", "import", "all.csv", ADMIN]);
    Process::with_files(&mut import, &[("all.csv", &subscribers::csv(&EVERYONE))]).finish().await.success();
    let mut phones = EVERYONE.map(handset);
    for phone in &mut phones {
        phone.register(EXPIRES).await.unwrap();
    }
    let identity = format!("sip:{}@{DOMAIN}", DIGEST.imsi);
    let mut subscribe = phones[1].request(Method::Subscribe, Uri::parse(&identity).unwrap());
    subscribe.headers_mut().set(HeaderName::CALL_ID, SUBSCRIPTION);
    let subscribe = subscribe.with_header(HeaderName::new("Event"), "reg").with_header(HeaderName::EXPIRES, EXPIRES);
    assert_eq!(phones[1].send(subscribe).await.unwrap().expires(), Some(EXPIRES));
    accept_request(&mut phones[1]).await;
    // For the P-CSCF's own subscriptions, and their copies at the HSS.
    tokio::time::sleep(std::time::Duration::from_secs(5)).await;

    let (mut store, mut text) = (connect(&redis), String::new());
    for key in keys(&mut store, "*") {
        if key.ends_with("/timers") {
            for (member, score) in store.zrange_withscores::<_, Vec<(String, u64)>>(&key, 0, -1).unwrap() {
                text += &format!("ZADD {key} {score} {member}\n");
            }
        } else {
            text += &format!("SET {key} {}\n", hex::encode(store.get::<_, Vec<u8>>(&key).unwrap()));
        }
    }
    std::fs::write(RECORDS, text).unwrap();
}

fn load_records(store: &mut Connection) {
    for line in std::fs::read_to_string(RECORDS).unwrap().lines() {
        let mut command = redis::Cmd::new();
        match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
            ["SET", key, value] => command.arg("SET").arg(key).arg(hex::decode(value).unwrap()),
            ref words => command.arg(words),
        };
        command.exec(store).unwrap();
    }
}

async fn accept_request(phone: &mut Handset) -> Request {
    let event = tokio::time::timeout(PATIENCE, phone.next()).await.expect("a request comes");
    let Event::Request(transaction) = event else { panic!("{event:?}") };
    transaction.respond(transaction.request().response(ims_sip::Status::OK));
    transaction.request().clone()
}

async fn expect_message(from: &mut Handset, to: &mut Handset) {
    let target = to.phone().identity().impu.to_string();
    let sent = async { from.message(Uri::parse(&target).unwrap(), "text/plain", "hello".into()).await.unwrap() };
    let (_, received) = tokio::join!(sent, accept_request(to));
    assert_eq!((received.method(), &received.body()[..]), (&Method::Message, &b"hello"[..]));
}

#[tokio::test]
async fn phones_that_registered_on_7175d36_are_served_and_their_records_migrate() {
    let Some(redis) = Redis::started().await else { return };
    if let Some(old) = std::env::var_os("KUBE_IMS_WRITE_RECORDS") {
        write_records(&|arguments| {
            let mut command = Command::new(&old);
            command.args(arguments);
            command
        })
        .await;
    }
    let mut store = connect(&redis);
    load_records(&mut store);
    for kind in ["user@*", "watch@*", "association"] {
        assert_eq!(keys(&mut store, &format!("ims:*:{kind}:*")).len(), EVERYONE.len(), "{kind}");
    }
    let _core = start_core(&ims::command, &redis).await;

    let [mut alice, mut bob, mut carol] = [AKA, DIGEST, DIGEST_MD5].map(handset);
    expect_message(&mut alice, &mut bob).await;
    expect_message(&mut bob, &mut alice).await;
    // Nothing has asked for Carol's records.
    eventually("no old record is left", async || {
        keys(&mut store, "ims:*:user@*").is_empty() && keys(&mut store, "ims:*:watch@*").is_empty()
    })
    .await;
    assert_eq!(keys(&mut store, "ims:*:user:*").len(), EVERYONE.len());
    expect_message(&mut alice, &mut carol).await;
    expect_message(&mut carol, &mut alice).await;
    assert_eq!(alice.register(600).await.unwrap().contacts(), [alice.phone().contact()]);

    run(&mut ims::command(&["registration", "deregister", DIGEST.imsi, ADMIN])).await.success();
    let notify = accept_request(&mut bob).await;
    assert_eq!((notify.method(), notify.call_id()), (&Method::Notify, SUBSCRIPTION));
    // The old S-CSCF has sent version 0.
    let body = String::from_utf8_lossy(notify.body());
    assert!(body.contains(r#"version="1""#) && body.contains(r#"state="terminated""#), "{body}");
}
