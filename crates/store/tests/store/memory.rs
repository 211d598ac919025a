//! Behaviour in time, on the memory store under a paused clock.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use ims_runtime::Context;
use ims_store::{Change, Due, Options, Store, StoreError, Table, Update};
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use crate::{Count, ONE, TWO, value};

const SECOND: Duration = Duration::from_secs(1);

fn open() -> (Context, Store, Table<Count>) {
    let context = Context::simulated("test", 1);
    let store = Store::memory(&context, Options::named("state"));
    (context, store.clone(), store.table())
}

/// The seconds, from the start, at which timers fired.
type Firings = Arc<Mutex<Vec<u64>>>;

/// Runs timers whose handler does `work`, given how many have fired before, and then deletes the record.
fn run<F>(context: &Context, table: &Table<Count>, work: fn(usize) -> F) -> (Firings, JoinHandle<()>)
where
    F: Future<Output = Result<(), String>> + Send + 'static,
{
    let (firings, start) = (Firings::default(), Instant::now());
    let (shutdown, table, log) = (context.shutdown.clone(), table.clone(), firings.clone());
    let task = tokio::spawn(async move {
        let handler = |due: Due<Count>| {
            let (table, before) = (table.clone(), log.lock().len());
            log.lock().push(start.elapsed().as_secs());
            async move {
                work(before).await?;
                table.swap(&due.id, due.revision, Change::delete()).await.map(drop).map_err(|error| error.to_string())
            }
        };
        table.run_timers(&shutdown, handler).await;
    });
    (firings, task)
}

#[tokio::test(start_paused = true)]
async fn a_lifetime_follows_the_clock_and_the_latest_write() {
    let (_, _, table) = open();
    for id in ["brief", "renewed"] {
        table.put(id, Change::put(ONE).ttl(10 * SECOND)).await.unwrap();
    }
    sleep(9 * SECOND).await;
    table.put("renewed", Change::put(TWO)).await.unwrap();
    assert_eq!(value(&table, "brief").await, Some(1));
    sleep(SECOND).await;
    table.put("other", Change::put(ONE)).await.unwrap();
    assert_eq!((value(&table, "brief").await, value(&table, "renewed").await), (None, Some(2)));
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_fails_hangs_or_dies_runs_again_after_the_lease() {
    let (context, _, table) = open();
    table.put("alice", Change::put(ONE).timer(context.clock.now() + 5 * SECOND)).await.unwrap();
    let (firings, _) = run(&context, &table, |before| async move {
        match before {
            0 => Err("the HSS is away".into()),
            1 => std::future::pending().await,
            2 => panic!("the handler dies"),
            _ => Ok(()),
        }
    });
    sleep(600 * SECOND).await;
    assert_eq!(*firings.lock(), [5, 35, 65, 95]);
    assert_eq!(value(&table, "alice").await, None);
}

#[tokio::test(start_paused = true)]
async fn a_backlog_is_worked_off_without_pause_and_within_the_bound() {
    let (context, _, table) = open();
    for id in 0..1000 {
        table.put(&id.to_string(), Change::put(ONE).timer(context.clock.now())).await.unwrap();
    }
    let (firings, _) = run(&context, &table, |_| sleep(SECOND / 10).map(Ok));
    sleep(SECOND / 20).await;
    assert_eq!(firings.lock().len(), 128);
    sleep(100 * SECOND).await;
    assert_eq!(*firings.lock(), [0; 1000]);
}

#[tokio::test(start_paused = true)]
async fn stopping_finishes_the_running_handlers_and_starts_no_more() {
    let (context, _, table) = open();
    table.put("begun", Change::put(ONE).timer(context.clock.now())).await.unwrap();
    table.put("later", Change::put(ONE).timer(context.clock.now() + 3 * SECOND)).await.unwrap();
    let (_, task) = run(&context, &table, |_| sleep(10 * SECOND).map(Ok));
    context.shutdown.drain(SECOND, SECOND).await;
    task.await.unwrap();
    assert_eq!((value(&table, "begun").await, value(&table, "later").await), (None, Some(1)));
}

#[tokio::test(start_paused = true)]
async fn an_outage_fails_operations_and_only_delays_timers() {
    let (context, store, table) = open();
    table.put("alice", Change::put(ONE).timer(context.clock.now() + SECOND)).await.unwrap();
    let (firings, _) = run(&context, &table, |_| async { Ok(()) });
    store.set_available(false);
    assert!(matches!(table.get("alice").await, Err(StoreError::Unavailable { store: "state", .. })));
    assert_eq!(context.health.unmet(), ["state store"]);
    sleep(SECOND * 15 / 2).await;
    store.set_available(true);
    sleep(SECOND).await;
    assert_eq!(*firings.lock(), [8]);
}

#[tokio::test(start_paused = true)]
async fn an_update_that_always_loses_gives_up() {
    let (_, _, table) = open();
    let mut attempts = 0;
    let update = table.update("alice", |_| {
        attempts += 1;
        table.put("alice", Change::put(ONE)).now_or_never().unwrap()?;
        Ok(Update::Write(Change::delete(), ()))
    });
    assert_eq!(update.await, Err(StoreError::Contended { kind: "count", id: "alice".into() }));
    assert_eq!(attempts, 16);
}

#[tokio::test(start_paused = true)]
async fn an_update_answers_from_a_guess_only_when_its_swap_proves_it() {
    let (_, store, other) = open();
    let table = store.table::<Count>().remembering();
    let see = async |writes: bool| {
        let decide = |found: Option<Count>| {
            let seen = found.map(|count| count.value);
            Ok::<_, StoreError>(if writes { Update::Write(Change::put(ONE.clone()), seen) } else { Update::Keep(seen) })
        };
        table.update("id", decide).await.unwrap()
    };
    for writes in [false, true] {
        table.put("id", Change::put(ONE)).await.unwrap();
        other.put("id", Change::put(TWO)).await.unwrap();
        assert_eq!(table.guess("id").unwrap().record.as_ref(), Some(ONE));
        assert_eq!(see(writes).await, Some(2));
    }
    store.set_available(false);
    table.put("id", Change::put(TWO)).await.unwrap_err();
    assert_eq!(table.guess("id"), None);
    store.set_available(true);
    assert_eq!(value(&table, "id").await, Some(1));
    sleep(2 * SECOND).await;
    assert_eq!(table.guess("id"), None);
}

#[tokio::test]
async fn an_update_that_presumes_absence_takes_one_command_or_two() {
    let store = Store::memory(&Context::simulated("test", 1), Options::named("state"));
    let increment = |count: Option<Count>| {
        let value = count.unwrap_or_default().value + 1;
        Ok::<_, StoreError>(Update::Write(Change::put(Count { value }), value))
    };
    assert_eq!((store.table().update_absent("alice", increment).await, store.commands()), (Ok(1), 1));
    assert_eq!((store.table().update_absent("alice", increment).await, store.commands()), (Ok(2), 3));
}

#[tokio::test]
async fn a_roll_back_and_a_flush_each_begin_an_epoch() {
    let store = Store::memory(&Context::simulated("test", 1), Options::named("state"));
    let table = store.table::<Count>();
    table.put("alice", Change::put(ONE)).await.unwrap();
    let (snapshot, first) = (store.snapshot(), table.epoch("alice"));
    assert!(store.damage("count:alice") && table.get("alice").await.is_err());
    store.roll_back(&snapshot);
    let second = table.epoch("alice");
    assert_eq!(crate::value(&table, "alice").await, Some(1));
    assert!(first.loss_at().is_none() && second.loss_at().is_some() && second.id() != first.id());
    store.flush();
    assert_eq!((store.inventory(), table.epoch_changes()), (Some(Vec::new()), 2));
}
