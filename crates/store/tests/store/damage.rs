//! Damaged records and wrong sealing keys in Redis, seen by a user with only the rules that the manual requires.

use std::time::Duration;

use ims_runtime::{Context, UnixTime};
use ims_store::{Change, Fault, Options, Record, Store, StoreError, Table, Update};

use crate::deployment::{Deployment, Security};
use crate::server::eventually;
use crate::{Count, NewerCount, unavailable};

#[derive(Clone, PartialEq, prost::Message)]
struct Spare {
    #[prost(uint64, tag = "1")]
    value: u64,
}

impl Record for Spare {
    const KIND: &str = "count";
    const FORMAT: u32 = 1;
    const SECRET: bool = true;
    const REBUILDABLE: bool = true;
}

const SPARE: &Spare = &Spare { value: 1 };
const KEY: &str = "ims:{32}:count:foobar";
const ASIDE: &str = "ims:{32}:count/damaged:foobar";
const POOL: &str = "sip:scscf.test";

struct Process {
    context: Context,
    store: Store,
    table: Table<Spare>,
}

impl Process {
    /// Its key is this byte 32 times. It checks nothing, like an earlier release.
    fn unchecked(redis: &Deployment, key: Option<&str>) -> Self {
        let (context, key) = (Context::new("test"), key.map(|byte| byte.repeat(32).parse().unwrap()));
        let store = Store::redis(&redis.url().parse().unwrap(), &context, Options { key, ..Options::named("state") });
        Self { context, table: store.table(), store }
    }

    fn checked(redis: &Deployment, key: Option<&str>) -> Self {
        let process = Self::unchecked(redis, key);
        process.store.check_key(&process.context, Spare::KIND, &[POOL.into()]);
        process
    }

    async fn ready(self) -> Self {
        eventually("it is ready", async || self.context.health.unmet().is_empty()).await;
        self
    }
}

async fn assert_refused(redis: &Deployment, key: Option<&str>) {
    let records = || {
        let (master, mut keys) = (&redis.members[0], redis.members[0].keys("ims:{??}:[^/]*"));
        keys.sort();
        keys.into_iter().map(|key| (master.server.query::<Vec<u8>>(&["DUMP", &key]).unwrap(), key)).collect::<Vec<_>>()
    };
    let (before, process) = (records(), Process::checked(redis, key));
    let cause = if key.is_some() { "sealed with another key" } else { "no --sealing-key is set" };
    eventually("it says why", async || unavailable(process.table.get("foobar").await).contains(cause)).await;
    assert!(unavailable(process.table.put("new", Change::put(SPARE)).await).contains(cause));
    unavailable(process.table.claim_due(10, Duration::ZERO).await);
    assert_eq!(process.context.health.unmet(), ["a check of the state store's key"]);
    assert!(process.context.shutdown.drain(Duration::ZERO, Duration::from_secs(30)).await);
    assert_eq!(records(), before);
}

#[tokio::test]
async fn any_operation_that_finds_a_damaged_record_sets_it_aside() {
    let Some(redis) = Deployment::replicated(0, Security::Password).await else { return };
    let (Process { context, table, store }, server) = (Process::unchecked(&redis, None), &redis.members[0].server);
    assert_eq!(table.was_set_aside("foobar").await, Ok(false));
    let damages: [(&[&str], &str); 3] =
        [(&["SET", KEY, "not a record"], "not a record"), (&["SET", KEY, ""], ""), (&["HSET", KEY, "a", "b"], "")];
    for (damage, kept) in damages {
        for way in ["get", "update", "timer", "scan"] {
            table.put("foobar", Change::put(SPARE).timer(UnixTime::from_millis(1))).await.unwrap();
            server.query::<()>(&["DEL", KEY, ASIDE]).unwrap();
            server.query::<()>(damage).unwrap();
            let plain = store.table::<Count>().get("foobar").await;
            assert!(matches!(plain, Err(StoreError::Unreadable { fault: Fault::Damaged, .. })), "{plain:?}");
            let remake = |found: Option<Spare>| Ok::<_, StoreError>(Update::Write(Change::put(SPARE.clone()), found));
            match way {
                "get" => assert_eq!(table.get("foobar").await.unwrap().record, None),
                "update" => assert_eq!(table.update_absent("foobar", remake).await, Ok(None)),
                "timer" => assert_eq!(table.claim_due(10, Duration::ZERO).await, Ok(Vec::new())),
                _ => assert_eq!(table.scan(None, 10).await.unwrap().records, []),
            }
            assert_eq!(server.query::<String>(&["GET", ASIDE]).unwrap(), kept, "{damage:?} {way}");
            assert!((1..=7 * 86_400).contains(&server.query::<i64>(&["TTL", ASIDE]).unwrap()));
            assert_eq!(server.query::<bool>(&["EXISTS", KEY]).unwrap(), way == "update");
            assert_eq!((redis.members[0].keys("*/timers").len(), table.was_set_aside("foobar").await), (0, Ok(true)));
        }
    }
    let counted = r#"ims_store_records_set_aside_total{role="test",store="state",kind="count"} 12"#;
    assert!(context.metrics.render().contains(counted));

    redis.members[0].run("ACL SETUSER core +rename +pexpire");
    server.query::<()>(&["HSET", KEY, "a", "b"]).unwrap();
    assert_eq!(table.get("foobar").await.unwrap().record, None);
    assert_eq!(server.query::<String>(&["HGET", ASIDE, "a"]).unwrap(), "b");

    store.table().put("foobar", Change::put(&NewerCount { value: 7 })).await.unwrap();
    assert!(matches!(table.get("foobar").await, Err(StoreError::Unreadable { fault: Fault::NewerFormat { .. }, .. })));
    assert_eq!(store.table().get("foobar").await.unwrap().record, Some(NewerCount { value: 7 }));
}

#[tokio::test]
async fn a_wrong_or_missing_key_touches_nothing_with_a_check_record_or_without() {
    let Some(redis) = Deployment::replicated(0, Security::Password).await else { return };
    let released = Process::unchecked(&redis, Some("11")).store.scoped_table(POOL);
    released.put("foobar", Change::put(SPARE)).await.unwrap();
    assert_refused(&redis, Some("22")).await;
    assert_refused(&redis, None).await;

    let _right = Process::checked(&redis, Some("11")).ready().await;
    redis.members[0].run("FLUSHALL");
    eventually("the check record is back", async || redis.members[0].keys("*:key-check:*").len() == 1).await;
    assert_refused(&redis, Some("22")).await;
    assert_refused(&redis, None).await;
}

#[tokio::test]
async fn a_record_under_another_key_is_set_aside_only_by_a_process_that_has_the_stores_key() {
    let Some(redis) = Deployment::replicated(0, Security::Password).await else { return };
    let right = Process::checked(&redis, Some("11")).ready().await;
    let is_locked = |outcome| matches!(outcome, Err(StoreError::Unreadable { fault: Fault::WrongKey, .. }));
    Process::unchecked(&redis, Some("22")).table.put("foobar", Change::put(SPARE)).await.unwrap();
    assert!(is_locked(Process::unchecked(&redis, Some("11")).table.get("foobar").await));
    assert_eq!(right.table.get("foobar").await.unwrap().record, None);
    assert_eq!(redis.members[0].keys("*damaged*"), [ASIDE]);

    // The key is changed on purpose, and one process with the old key has been overlooked.
    redis.members[0].run(&format!("DEL {}", redis.members[0].keys("*:key-check:*")[0]));
    let new = Process::checked(&redis, Some("33")).ready().await;
    new.table.put("foobar", Change::put(SPARE)).await.unwrap();
    assert!(is_locked(right.table.get("foobar").await));
}

#[tokio::test]
async fn a_key_can_be_introduced_and_outlasts_a_damaged_check_record() {
    let Some(redis) = Deployment::replicated(0, Security::Password).await else { return };
    Process::checked(&redis, None).ready().await.table.put("clear", Change::put(SPARE)).await.unwrap();
    Process::checked(&redis, Some("11")).ready().await.table.put("foobar", Change::put(SPARE)).await.unwrap();
    assert_refused(&redis, None).await;
    let check = redis.members[0].keys("*:key-check:*").remove(0);
    for damage in [format!("SETRANGE {check} 20 altered"), format!("SET {check} junk")] {
        redis.members[0].run(&damage);
        assert_refused(&redis, Some("22")).await;
        let right = Process::checked(&redis, Some("11")).ready().await;
        assert_eq!(right.table.get("foobar").await.unwrap().record.as_ref(), Some(SPARE));
    }
}

#[tokio::test]
async fn a_brief_run_with_a_wrong_key_keeps_the_right_one_out_only_until_its_lease_has_ended() {
    let Some(redis) = Deployment::replicated(0, Security::Password).await else { return };
    let (master, wrong) = (&redis.members[0], Process::checked(&redis, Some("22")).ready().await);
    assert!(wrong.context.shutdown.drain(Duration::ZERO, Duration::from_secs(30)).await);
    let right = Process::checked(&redis, Some("11"));
    eventually("it is refused", async || unavailable(right.table.get("foobar").await).contains("another key")).await;

    let check = master.keys("*:key-check:*").remove(0);
    assert!((1..=30).contains(&master.server.query::<i64>(&["TTL", &check]).unwrap()));
    master.run(&format!("PEXPIRE {check} 1"));
    right.ready().await.table.put("foobar", Change::put(SPARE)).await.unwrap();
}

#[tokio::test]
async fn a_process_that_was_refused_does_not_take_over_a_flushed_store() {
    let Some(redis) = Deployment::replicated(0, Security::Password).await else { return };
    Process::unchecked(&redis, Some("11")).table.put("foobar", Change::put(SPARE)).await.unwrap();
    let wrong = Process::checked(&redis, Some("22"));
    eventually("it is refused", async || unavailable(wrong.table.get("foobar").await).contains("another key")).await;

    redis.members[0].run("FLUSHALL");
    // It looks at the empty store at least once in this time.
    tokio::time::sleep(Duration::from_secs(3)).await;
    Process::checked(&redis, Some("11")).ready().await;
    assert_eq!(wrong.context.health.unmet(), ["a check of the state store's key"]);
}
