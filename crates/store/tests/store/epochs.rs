//! A Redis that goes back in time, seen by a user with only the rules that the manual requires.

use std::collections::BTreeMap;

use ims_runtime::Context;
use ims_store::{Change, Epoch, Options, Store, Table};

use crate::deployment::{Deployment, Security, table_at};
use crate::server::eventually;
use crate::{Count, ONE, TWO, value};

/// The epoch that a process sees with its next successful read.
async fn epoch(table: &Table<Count>, id: &str) -> Epoch {
    eventually("the store answers", async || table.get(id).await.is_ok()).await;
    table.epoch(id)
}

/// Waits until both have left `old` for the same epoch, without reading anything.
async fn next_epoch([a, b]: &[Table<Count>; 2], old: Epoch) -> Epoch {
    eventually("both have a new epoch", async || a.epoch("x") != old && a.epoch("x") == b.epoch("x")).await;
    assert!(a.epoch("x").loss_at().is_some() && a.epoch_changes() > 0);
    a.epoch("x")
}

async fn after_probes(redis: &Deployment, probes: u64) {
    let count = || {
        let value: String = redis.members[0].server.query(&["GET", "ims:{00}:/epoch"]).unwrap();
        value.rsplit(' ').next().unwrap().parse::<u64>().unwrap()
    };
    let wanted = count() + probes;
    eventually("the processes have probed", async || count() >= wanted).await;
}

#[tokio::test]
async fn processes_that_start_together_restart_or_reconnect_keep_the_first_epoch() {
    let Some(redis) = Deployment::replicated(0, Security::Password).await else { return };
    let tables = [(); 8].map(|()| redis.table(0));
    let first = epoch(&tables[0], "x").await;
    assert_eq!(first.loss_at(), None);
    for table in &tables {
        assert_eq!(epoch(table, "x").await, first);
    }
    drop(tables);
    let restarted = redis.table(0);
    assert_eq!(epoch(&restarted, "x").await, first);
    redis.members[0].run("CLIENT KILL USER core");
    // A full Redis still serves reads and deletions.
    redis.members[0].run("CONFIG SET maxmemory 1");
    after_probes(&redis, 2).await;
    assert_eq!((restarted.fresh_epoch("x").await, restarted.epoch_changes()), (Ok(first), 0));
}

#[tokio::test]
async fn a_restart_from_a_snapshot_is_noticed_by_processes_that_restarted_too() {
    let Some(mut redis) = Deployment::replicated(0, Security::Password).await else { return };
    let table = redis.table(0);
    table.put("x", Change::put(ONE)).await.unwrap();
    redis.members[0].run("SAVE");
    table.put("x", Change::put(TWO)).await.unwrap();
    let first = table.epoch("x");
    drop(table);
    redis.members[0].server.kill();
    redis.members[0].start().await;

    let [a, b] = [redis.table(0), redis.table(0)];
    let second = epoch(&a, "x").await;
    assert!(second.id() != first.id() && second.loss_at().is_some());
    assert_eq!((value(&a, "x").await, epoch(&b, "x").await), (Some(1), second));
}

#[tokio::test]
async fn a_flush_is_noticed_at_once_by_whoever_asks_and_soon_by_the_rest() {
    let Some(redis) = Deployment::replicated(0, Security::Password).await else { return };
    let tables = [redis.table(0), redis.table(0)];
    let (first, _) = (epoch(&tables[0], "x").await, epoch(&tables[1], "x").await);
    redis.members[0].run("FLUSHALL");
    let second = tables[0].fresh_epoch("x").await.unwrap();
    assert_eq!(next_epoch(&tables, first).await, second);

    // A process that remembers nothing may take the empty store for a new one. The others correct it.
    redis.members[0].run("FLUSHALL");
    let newcomer = redis.table(0);
    epoch(&newcomer, "x").await;
    let third = next_epoch(&tables, second).await;
    eventually("the newcomer agrees", async || newcomer.epoch("x") == third).await;

    redis.members[0].run("EVAL redis.call('DEL',KEYS[1])redis.call('HSET',KEYS[1],1,1) 1 ims:{00}:/epoch");
    next_epoch(&tables, third).await;
}

#[tokio::test]
async fn older_data_in_the_same_server_process_never_brings_an_epoch_back() {
    let Some(redis) = Deployment::replicated(0, Security::Password).await else { return };
    let tables = [redis.table(0), redis.table(0)];
    let (first, _) = (epoch(&tables[0], "x").await, epoch(&tables[1], "x").await);
    redis.members[0].run("SAVE");
    after_probes(&redis, 4).await;
    redis.members[0].run("DEBUG RELOAD NOSAVE");
    let second = next_epoch(&tables, first).await;

    // These never saw the first epoch, and its marker is still loaded.
    drop(tables);
    let tables = [redis.table(0), redis.table(0)];
    assert_eq!([epoch(&tables[0], "x").await, epoch(&tables[1], "x").await], [second; 2]);
    redis.members[0].run("DEBUG RELOAD NOSAVE");
    assert_ne!(next_epoch(&tables, second).await.id(), first.id());
}

#[tokio::test]
async fn a_promoted_replica_is_first_read_in_a_new_epoch() {
    let Some(mut redis) = Deployment::sentinel(1, Security::Password).await else { return };
    let (table, waiting) = (redis.table(0), redis.table(1));
    waiting.put("x", Change::put(ONE)).await.unwrap();
    let first = epoch(&table, "x").await;
    drop(waiting);
    redis.members[0].server.kill();
    let second = epoch(&table, "x").await;
    assert!(second.id() != first.id() && second.loss_at().is_some());
    assert_eq!(epoch(&redis.table(0), "x").await, second);
}

#[tokio::test]
async fn in_a_cluster_only_the_shards_of_a_replaced_master_change() {
    let Some(mut redis) = Deployment::cluster(2, Security::Password).await else { return };
    let (table, mut before) = (redis.table(0), BTreeMap::new());
    for id in (0..40).map(|n| format!("user{n}")) {
        table.put(&id, Change::put(ONE)).await.unwrap();
        before.insert(id.clone(), table.epoch(&id));
    }
    let lost = redis.members[0].keys("*:count:*");
    assert!((1..40).contains(&lost.len()));
    redis.members[0].server.kill();
    let newcomer =
        table_at(&redis.url().replace(&redis.members[0].port.to_string(), &redis.members[1].port.to_string()));
    for (id, before) in before {
        let is_lost = lost.iter().any(|key| key.ends_with(&format!(":{id}")));
        assert_eq!(epoch(&table, &id).await != before, is_lost, "{id}");
        eventually("both agree", async || epoch(&newcomer, &id).await == table.epoch(&id)).await;
    }
}

#[tokio::test]
async fn only_the_state_store_has_an_epoch_key_and_asks_the_time() {
    let Some(redis) = Deployment::replicated(0, Security::Password).await else { return };
    let (master, url) = (&redis.members[0], redis.url().parse().unwrap());
    master.run("ACL SETUSER core +time");
    let has_asked = || master.server.query::<String>(&["INFO", "commandstats"]).unwrap().contains("cmdstat_time:");
    let subscribers = Store::redis(&url, &Context::new("test"), Options::named("subscribers")).table();
    epoch(&subscribers, "x").await;
    assert!(master.keys("*").is_empty() && !has_asked());
    epoch(&redis.table(0), "x").await;
    assert!(master.keys("*") == ["ims:{00}:/epoch"] && has_asked());
}
