//! What every backend must do alike.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use ims_runtime::{Context, UnixTime};
use ims_store::{Change, Fault, Loaded, Options, Revision, Store, StoreError, Swap, Table, Update};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::deployment::{Deployment, Security};
use crate::server::{Server, eventually};
use crate::{Count, NewerCount, ONE, Secret, TWO, value};

const PAST: UnixTime = UnixTime::from_millis(1);
const FUTURE: UnixTime = UnixTime::from_millis(9_000_000_000_000);
const HOUR: Duration = Duration::from_secs(3600);

/// Gives each test two handles on one empty store: for Redis, two connections. A deployment of several servers
/// takes seconds to form, so the tests share one, each under a prefix of its own.
macro_rules! on_every_backend {
    ($($test:ident),* $(,)?) => {
        async fn all_on(deployment: Option<Deployment>, wait: u8) {
            let Some(deployment) = deployment else { return };
            $(
                let own = Options { prefix: stringify!($test).into(), wait, ..options() };
                let url = deployment.url().parse().unwrap();
                let [a, b] = contexts().map(|context| Store::redis(&url, &context, own.clone()));
                for store in [&a, &b] {
                    eventually("all masters answer", async || store.table::<Count>().tally().await.is_ok()).await;
                }
                eprintln!("{}", own.prefix);
                $test(a, b).await;
            )*
        }
    $(
        mod $test {
            use super::*;

            #[tokio::test]
            async fn in_memory() {
                let store = Store::memory(&Context::simulated("test", 1), options());
                $test(store.clone(), store).await;
            }

            #[tokio::test]
            async fn in_a_file() {
                let directory = tempfile::tempdir().unwrap();
                let store = Store::file(directory.path().join("store"), &Context::simulated("test", 1), options());
                let store = store.unwrap();
                $test(store.clone(), store).await;
            }

            #[tokio::test]
            async fn in_redis() {
                let Some(server) = Server::started().await else { return };
                let [a, b] = contexts().map(|context| server.store(&context, options()));
                $test(a, b).await;
            }
        }
    )*};
}

on_every_backend! {
    random_operations_agree_with_a_model,
    concurrent_increments_are_each_counted_once,
    a_record_made_again_does_not_take_its_old_revision,
    a_timer_is_leased_to_one_claimant,
    a_claim_takes_no_more_than_its_limit,
    a_record_vanishes_with_its_timer_when_its_lifetime_ends,
    pages_list_each_record_once,
    ids_and_scopes_are_only_text,
    a_newer_format_is_refused_and_left_alone,
    secrets_round_trip_up_to_the_size_limit,
    a_named_record_is_swapped_unread_and_only_while_its_guard_record_is_unchanged,
    all_timers_are_listed_and_left_as_they_are,
}

#[tokio::test]
async fn all_over_tls() {
    all_on(Deployment::replicated(0, Security::Tls).await, 0).await;
}

#[tokio::test]
async fn all_behind_sentinels_over_tls_with_waiting_writes() {
    all_on(Deployment::sentinel(1, Security::Tls).await, 1).await;
}

#[tokio::test]
async fn all_in_a_cluster_over_tls() {
    all_on(Deployment::cluster(0, Security::Tls).await, 0).await;
}

#[tokio::test]
async fn all_in_a_cluster_with_waiting_writes() {
    all_on(Deployment::cluster(1, Security::Password).await, 1).await;
}

/// They share a clock, so that a lease of no length that one takes has ended for the other.
fn contexts() -> [Context; 2] {
    let first = Context::simulated("test", 1);
    [Context { clock: first.clock, ..Context::simulated("test", 2) }, first]
}

fn options() -> Options {
    Options { key: Some("5a".repeat(32).parse().unwrap()), ..Options::named("state") }
}

async fn due_ids(table: &Table<Count>, limit: usize, lease: Duration) -> Vec<String> {
    let mut ids: Vec<_> = table.claim_due(limit, lease).await.unwrap().into_iter().map(|due| due.id).collect();
    ids.sort();
    ids
}

async fn listing(table: &Table<Count>, limit: usize) -> Vec<(String, u64)> {
    let (mut all, mut cursor) = (Vec::new(), None);
    loop {
        let page = table.scan(cursor.as_deref(), limit).await.unwrap();
        assert!(page.records.len() <= limit);
        all.extend(page.records.into_iter().map(|(id, count)| (id, count.value)));
        cursor = page.next;
        if cursor.is_none() {
            all.sort();
            return all;
        }
    }
}

/// Each step's value is its own number, so a revision is current exactly when the value read with it still is.
async fn random_operations_agree_with_a_model(a: Store, b: Store) {
    for seed in 0..3 {
        let mut random = StdRng::seed_from_u64(seed);
        let tables = [&a, &b].map(|store| store.scoped_table::<Count>(&seed.to_string()));
        let mut model: BTreeMap<String, (u64, Option<UnixTime>)> = BTreeMap::new();
        let mut reads: Vec<(String, Loaded<Count>)> = Vec::new();
        let (mut tally, mut conflicts) = (0, 0);
        for step in 0..120 {
            let table = &tables[random.random_range(0..2)];
            let id = format!("user{}", random.random_range(0..4));
            let loaded = table.get(&id).await.unwrap();
            assert_eq!(loaded.record.as_ref().map(|count| count.value), model.get(&id).map(|entry| entry.0));
            reads.push((id, loaded));

            let (id, read) = &reads[random.random_range(reads.len().saturating_sub(5)..reads.len())];
            let current = read.record.as_ref().map(|count| count.value) == model.get(id).map(|entry| entry.0);
            let (record, delta) = (Count { value: step }, random.random_range(-2..3));
            let timer = [None, Some(PAST), Some(FUTURE)][random.random_range(0..3)];
            let (delete, blind) = (random.random_bool(0.25), random.random_bool(0.1));
            let change = if delete { Change::delete() } else { Change::put(&record) }.timer(timer).tally(delta);
            if blind {
                table.put(id, change).await.unwrap();
            } else {
                let swap = table.swap(id, read.revision, change).await.unwrap();
                assert_eq!(swap == Swap::Done, current, "seed {seed}, step {step}");
            }
            if blind || current {
                tally += delta;
                if delete {
                    model.remove(id)
                } else {
                    model.insert(id.clone(), (step, timer))
                };
            } else {
                conflicts += 1;
            }

            let due = model.iter().filter(|(_, entry)| entry.1 == Some(PAST)).map(|(id, _)| id.clone());
            assert_eq!(due_ids(table, 10, Duration::ZERO).await, due.collect::<Vec<_>>(), "seed {seed}, step {step}");
            assert_eq!(table.tally().await.unwrap(), tally, "seed {seed}, step {step}");
        }
        assert!(conflicts > 10, "the run must exercise conflicts");
    }
}

async fn concurrent_increments_are_each_counted_once(a: Store, b: Store) {
    let increment = |count: Option<Count>| {
        let value = count.unwrap_or_default().value + 1;
        Ok::<_, StoreError>(Update::Write(Change::put(Count { value }).tally(1), value))
    };
    let writers = [&a, &b].repeat(4).into_iter().map(|store| {
        let table = store.table::<Count>();
        tokio::spawn(async move {
            let mut issued = Vec::new();
            while issued.len() < 10 {
                match table.update("sqn", increment).await {
                    Err(StoreError::Contended { .. }) => {}
                    value => issued.push(value.unwrap()),
                }
            }
            issued
        })
    });
    let mut issued: Vec<u64> = join_all(writers).await.into_iter().flat_map(Result::unwrap).collect();
    issued.sort();
    assert_eq!(issued, (1..=80).collect::<Vec<_>>());
    assert_eq!(a.table::<Count>().tally().await, Ok(80));
}

async fn a_record_made_again_does_not_take_its_old_revision(a: Store, _: Store) {
    let table = a.table::<Count>();
    assert_eq!(table.swap("alice", Revision::ABSENT, Change::put(ONE)).await, Ok(Swap::Done));
    let first = table.get("alice").await.unwrap().revision;
    assert_eq!(table.swap("alice", first, Change::delete()).await, Ok(Swap::Done));
    assert_eq!(table.swap("alice", Revision::ABSENT, Change::put(ONE)).await, Ok(Swap::Done));
    assert_eq!(table.swap("alice", first, Change::put(TWO)).await, Ok(Swap::Conflict));
}

async fn a_timer_is_leased_to_one_claimant(a: Store, b: Store) {
    let (a, b) = (a.table::<Count>(), b.table::<Count>());
    a.put("alice", Change::put(ONE).timer(PAST)).await.unwrap();
    let (first, second) = tokio::join!(a.claim_due(10, HOUR), b.claim_due(10, HOUR));
    let [due] = [first.unwrap(), second.unwrap()].concat().try_into().unwrap();
    assert_eq!((due.id.as_str(), &due.record), ("alice", ONE));
    assert_eq!(b.swap("alice", due.revision, Change::delete()).await, Ok(Swap::Done));
}

async fn a_claim_takes_no_more_than_its_limit(a: Store, _: Store) {
    let table = a.table::<Count>();
    let ids: Vec<_> = (100..350).map(|n| n.to_string()).collect();
    join_all(ids.iter().map(async |id| table.put(id, Change::put(ONE).timer(PAST)).await.unwrap())).await;
    let mut claimed = Vec::new();
    for expected in [100, 100, 50, 0] {
        let batch = due_ids(&table, 100, HOUR).await;
        assert_eq!(batch.len(), expected);
        claimed.extend(batch);
    }
    claimed.sort();
    assert_eq!(claimed, ids);
}

async fn a_record_vanishes_with_its_timer_when_its_lifetime_ends(a: Store, _: Store) {
    let table = a.table::<Count>();
    table.put("lasting", Change::put(ONE).ttl(Duration::MAX)).await.unwrap();
    table.put("brief", Change::put(ONE).ttl(Duration::ZERO).timer(PAST)).await.unwrap();
    eventually("the record has gone", async || value(&table, "brief").await.is_none()).await;
    assert_eq!(listing(&table, 10).await, [("lasting".into(), 1)]);
    assert!(due_ids(&table, 10, Duration::ZERO).await.is_empty());
    assert_eq!(table.swap("brief", Revision::ABSENT, Change::put(TWO)).await, Ok(Swap::Done));
}

async fn pages_list_each_record_once(a: Store, _: Store) {
    let (table, other) = (a.table::<Count>(), a.scoped_table::<Count>("other"));
    assert_eq!(listing(&table, 10).await, []);
    let expected: Vec<_> = (100..250).map(|n| (n.to_string(), n)).collect();
    join_all(expected.iter().map(async |(id, value)| {
        table.put(id, Change::put(&Count { value: *value }).timer(FUTURE).tally(1)).await.unwrap();
        other.put(id, Change::put(ONE)).await.unwrap();
    }))
    .await;
    for limit in [1, 7, 150, 1000] {
        assert_eq!(listing(&table, limit).await, expected, "limit {limit}");
    }
    assert_eq!(table.scan(Some("page two"), 10).await, Err(StoreError::BadCursor));
}

async fn ids_and_scopes_are_only_text(a: Store, _: Store) {
    let mut texts = ["", "*", "a", "a:a", "{00}", "}:count:a", "/timers", "[a-z]?\\", "é\0\r\n", "%61"];
    texts.sort();
    for (scope, value) in texts.into_iter().zip(0..) {
        let (table, record) = (a.scoped_table::<Count>(scope), Count { value });
        join_all(texts.map(async |id| table.put(id, Change::put(&record).timer(PAST).tally(1)).await.unwrap())).await;
    }
    for (scope, value) in texts.into_iter().zip(0..) {
        let table = a.scoped_table::<Count>(scope);
        assert_eq!(listing(&table, 1).await, texts.map(|id| (id.to_owned(), value)));
        assert_eq!(due_ids(&table, 100, HOUR).await, texts);
        assert_eq!(table.tally().await, Ok(10));
    }
    assert_eq!(listing(&a.table(), 10).await, []);
}

async fn a_newer_format_is_refused_and_left_alone(a: Store, b: Store) {
    let (old, new) = (a.table::<Count>(), b.table::<NewerCount>());
    new.put("alice", Change::put(&NewerCount { value: 7 }).timer(PAST)).await.unwrap();
    old.put("bob", Change::put(ONE).timer(PAST)).await.unwrap();

    let error = old.update("alice", |_| Ok::<_, StoreError>(Update::Write(Change::delete(), ()))).await.unwrap_err();
    assert!(matches!(error, StoreError::Unreadable { fault: Fault::NewerFormat { found: 2, known: 1 }, .. }));
    assert_eq!(error.to_string(), r#"the count record "alice" has format 2, and this version reads formats up to 1"#);
    assert_eq!(due_ids(&old, 10, Duration::ZERO).await, ["bob"]);
    assert_eq!((old.discard("alice", -1).await, old.discard("bob", -1).await), (Ok(false), Ok(false)));

    assert_eq!(new.get("alice").await.unwrap().record, Some(NewerCount { value: 7 }));
    assert_eq!(new.get("bob").await.unwrap().record, Some(NewerCount { value: 1 }));
}

async fn secrets_round_trip_up_to_the_size_limit(a: Store, b: Store) {
    let secret = Secret { text: "k".repeat(1000) };
    a.table().put("alice", Change::put(&secret)).await.unwrap();
    let huge = Secret { text: "k".repeat(1 << 20) };
    assert!(matches!(a.table().put("alice", Change::put(&huge)).await, Err(StoreError::TooLarge { .. })));
    assert_eq!(b.table().get("alice").await.unwrap().record, Some(secret));
}

async fn a_named_record_is_swapped_unread_and_only_while_its_guard_record_is_unchanged(a: Store, b: Store) {
    let (table, other) = (a.table::<Count>().remembering(), a.scoped_table::<Count>("other"));
    b.table().put("alice", Change::put(ONE).named(7)).await.unwrap();
    assert_eq!(table.swap("alice", Revision::named(8), Change::put(TWO)).await, Ok(Swap::Conflict));
    assert_eq!(table.guess("alice").map(|it| (it.record, it.revision)), Some((Some(ONE.clone()), Revision::named(7))));

    let beside =
        async |revision| table.swap_guarded_by("alice", Revision::named(7), Change::put(TWO), &other, revision).await;
    assert_eq!(beside(Revision::named(1)).await, Ok(Swap::Conflict));
    other.put("alice", Change::put(ONE).named(1)).await.unwrap();
    assert_eq!(beside(Revision::ABSENT).await, Ok(Swap::Conflict));
    assert_eq!(value(&table, "alice").await, Some(1));
    assert_eq!(beside(Revision::named(1)).await, Ok(Swap::Done));
    assert_eq!(beside(Revision::named(1)).await, Ok(Swap::Conflict));
    assert_eq!(value(&table, "alice").await, Some(2));
}

async fn all_timers_are_listed_and_left_as_they_are(a: Store, _: Store) {
    let table = a.table::<Count>();
    for (id, timer) in [("due", Some(PAST)), ("later", Some(FUTURE)), ("never", None)] {
        table.put(id, Change::put(ONE).timer(timer)).await.unwrap();
    }
    let mut ids: Vec<_> = table.claim_all(10).await.unwrap().into_iter().map(|due| due.id).collect();
    ids.sort();
    assert_eq!(ids, ["due", "later"]);
    assert_eq!(table.claim_all(1).await.unwrap().len(), 1);
    assert_eq!(table.claim_due(10, HOUR).await.unwrap().into_iter().map(|due| due.id).collect::<Vec<_>>(), ["due"]);
}
