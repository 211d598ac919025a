//! What only Redis does: its keys, and the ways in which it fails.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use ims_runtime::{Context, UnixTime};
use ims_store::{Change, Fault, Options, Revision, Store, StoreError, Swap, Table};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::server::{PASSWORD, Server, eventually, url};
use crate::{Count, ONE, TWO, unavailable, value};

fn connect(server: &Server) -> (Context, Table<Count>) {
    let context = Context::new("test");
    let table = server.store(&context, Options::named("state")).table();
    (context, table)
}

async fn until_ready(context: &Context, ready: bool) {
    eventually("readiness follows Redis", async || context.health.unmet().is_empty() == ready).await;
}

async fn failure(table: &Table<Count>) -> String {
    unavailable(table.get("alice").await)
}

#[tokio::test]
async fn a_record_its_timer_and_its_tally_share_a_hash_tag() {
    let Some(server) = Server::started().await else { return };
    let (context, table) = connect(&server);
    let change = Change::put(ONE).timer(UnixTime::from_millis(1234)).ttl(Duration::from_secs(3600)).tally(1);
    table.put("foobar", change).await.unwrap();

    let mut keys: Vec<String> = server.query(&["KEYS", "*count*"]).unwrap();
    keys.sort();
    assert_eq!(keys, ["ims:{32}:count/tally", "ims:{32}:count/timers", "ims:{32}:count:foobar"]);
    assert_eq!(server.query::<u64>(&["ZSCORE", &keys[1], "foobar"]).unwrap(), 1234);
    assert!((1..=3600).contains(&server.query::<i64>(&["TTL", &keys[2]]).unwrap()));
    let counted = r#"ims_store_operations_total{role="test",store="state",operation="swap",outcome="ok"} 1"#;
    assert!(context.metrics.render().contains(counted));

    table.put("foobar", Change::put(TWO)).await.unwrap();
    assert_eq!(server.query::<i64>(&["TTL", &keys[2]]).unwrap(), -1);
}

#[tokio::test]
async fn a_timer_without_a_record_is_removed() {
    let Some(server) = Server::started().await else { return };
    let (_, table) = connect(&server);
    table.put("foobar", Change::put(ONE).timer(UnixTime::from_millis(1))).await.unwrap();
    server.query::<()>(&["DEL", "ims:{32}:count:foobar"]).unwrap();
    assert_eq!(table.claim_due(10, Duration::ZERO).await, Ok(Vec::new()));
    assert_eq!(server.query::<Vec<String>>(&["KEYS", "*"]).unwrap(), ["ims:{00}:/epoch"]);
}

#[tokio::test]
async fn a_damaged_value_is_an_error_until_it_is_overwritten() {
    let Some(server) = Server::started().await else { return };
    let (_, table) = connect(&server);
    server.query::<()>(&["SET", "ims:{32}:count:foobar", "junk"]).unwrap();
    assert!(matches!(table.get("foobar").await, Err(StoreError::Unreadable { fault: Fault::Damaged, .. })));
    assert_eq!(table.swap("foobar", Revision::ABSENT, Change::put(ONE)).await, Ok(Swap::Conflict));
    table.put("foobar", Change::put(TWO)).await.unwrap();
    assert_eq!(value(&table, "foobar").await, Some(2));

    server.query::<()>(&["SET", "ims:{32}:count:foobar", "junk"]).unwrap();
    assert_eq!(table.survey(None, 10).await.unwrap().records, [("foobar".to_owned(), Err(Fault::Damaged))]);
    assert_eq!(table.discard("foobar", -1).await, Ok(true));
    assert_eq!((value(&table, "foobar").await, table.tally().await), (None, Ok(-1)));
}

#[tokio::test]
async fn redis_may_start_late_die_and_return() {
    let Some(mut server) = Server::stopped() else { return };
    let (context, table) = connect(&server);
    let reason = failure(&table).await;
    assert!(reason.contains(&server.port.to_string()) && !reason.contains(PASSWORD), "{reason}");
    assert_eq!(context.health.unmet(), ["state store"]);

    for _ in 0..2 {
        server.start(&[]);
        until_ready(&context, true).await;
        // A restarted server has forgotten the script too.
        assert_eq!(table.swap("alice", Revision::ABSENT, Change::put(ONE)).await, Ok(Swap::Done));

        // Nothing uses the store, yet it notices; from then on it fails without waiting.
        server.kill();
        until_ready(&context, false).await;
        assert!(matches!(table.get("alice").now_or_never(), Some(Err(StoreError::Unavailable { .. }))));
    }
}

#[tokio::test]
async fn a_server_that_is_loading_is_not_ready() {
    let Some(mut server) = Server::started().await else { return };
    let fill = "for n = 1, 2000 do redis.call('SET', 'filler:' .. n, n) end";
    server.query::<()>(&["EVAL", fill, "0"]).unwrap();
    server.query::<()>(&["SAVE"]).unwrap();
    server.kill();
    server.start(&["--key-load-delay", "10000", "--loading-process-events-interval-bytes", "1024"]);
    let (context, table) = connect(&server);
    eventually("the store says why", async || failure(&table).await.contains("loading")).await;
    assert_eq!(context.health.unmet(), ["state store"]);
}

#[tokio::test]
async fn a_silent_server_fails_operations_at_the_deadline() {
    let Some(server) = Server::started().await else { return };
    let (context, table) = connect(&server);
    until_ready(&context, true).await;
    server.query::<()>(&["CLIENT", "PAUSE", "600000", "ALL"]).unwrap();
    assert!(failure(&table).await.contains("no answer from Redis within 1s"));
}

#[tokio::test]
async fn a_wrong_password_is_reported_and_not_repeated() {
    let Some(server) = Server::started().await else { return };
    let wrong = url(server.port).replace(PASSWORD, "swordfish").parse().unwrap();
    let reason = failure(&Store::redis(&wrong, &Context::new("test"), Options::named("state")).table()).await;
    assert!(reason.contains("WRONGPASS") && !reason.contains("swordfish"), "{reason}");
}

/// Relays to `server`. Once `lose` is set, it closes the connection in place of the reply to the next swap.
pub async fn lossy_relay(server: u16, lose: Arc<AtomicBool>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        loop {
            let (mut client, _) = listener.accept().await.unwrap();
            let mut redis = TcpStream::connect(("127.0.0.1", server)).await.unwrap();
            let lose = lose.clone();
            tokio::spawn(async move {
                let (mut request, mut reply, mut losing) = ([0; 4096], [0; 4096], false);
                loop {
                    tokio::select! {
                        Ok(length @ 1..) = client.read(&mut request) => {
                            let script = request[..length].windows(7).any(|word| word == b"/timers");
                            losing |= script && lose.swap(false, Ordering::Relaxed);
                            redis.write_all(&request[..length]).await.unwrap();
                        }
                        Ok(length @ 1..) = redis.read(&mut reply) => {
                            if losing || client.write_all(&reply[..length]).await.is_err() {
                                break;
                            }
                        }
                        else => break,
                    }
                }
            });
        }
    });
    port
}

#[tokio::test]
async fn a_write_whose_reply_is_lost_is_applied_once() {
    let Some(server) = Server::started().await else { return };
    let lose = Arc::new(AtomicBool::new(false));
    let relay = url(lossy_relay(server.port, lose.clone()).await).parse().unwrap();
    let table = Store::redis(&relay, &Context::new("test"), Options::named("state")).table::<Count>();
    table.put("script", Change::put(ONE)).await.unwrap();

    lose.store(true, Ordering::Relaxed);
    assert_eq!(table.swap("alice", Revision::ABSENT, Change::put(ONE).tally(1)).await, Ok(Swap::Done));
    assert!(!lose.load(Ordering::Relaxed));
    assert_eq!(table.tally().await, Ok(1));

    // A deletion leaves no revision to recognise, so it must not claim that nothing happened.
    let revision = table.get("alice").await.unwrap().revision;
    lose.store(true, Ordering::Relaxed);
    let deleted = table.swap("alice", revision, Change::delete().tally(-1)).await;
    assert!(matches!(deleted, Err(StoreError::Unavailable { .. })), "{deleted:?}");
    assert_eq!(table.tally().await, Ok(0));
}
