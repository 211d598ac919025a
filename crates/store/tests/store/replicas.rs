//! Writes that wait for a replica.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::FutureExt;
use futures_util::future::join_all;
use ims_store::{Change, Revision, Swap};

use crate::deployment::{Deployment, Member, Security, table_at};
use crate::redis::lossy_relay;
use crate::server::{eventually, url};
use crate::{ONE, TWO, unavailable, value};

fn calls(member: &Member, command: &str) -> usize {
    let stats: String = member.server.query(&["INFO", "commandstats"]).unwrap();
    let count = stats.split(&format!("cmdstat_{command}:calls=")).nth(1).and_then(|rest| rest.split(',').next());
    count.map_or(0, |count| count.parse().unwrap())
}

#[tokio::test]
async fn concurrent_writes_share_a_wait() {
    let Some(redis) = Deployment::replicated(1, Security::Password).await else { return };
    let table = redis.table(1);
    table.put("script", Change::put(ONE)).await.unwrap();
    join_all((0..300).map(async |n| table.put(&n.to_string(), Change::put(ONE)).await.unwrap())).await;
    assert_eq!(redis.members[1].keys("*:count:*").len(), 301);
    let waits = calls(&redis.members[0], "wait");
    assert!((2..100).contains(&waits), "{waits}");
}

#[tokio::test]
async fn without_its_replica_a_master_is_read_and_not_written() {
    let Some(mut redis) = Deployment::replicated(1, Security::Password).await else { return };
    let table = redis.table(1);
    table.put("alice", Change::put(ONE)).await.unwrap();

    // The replica stays connected, and applies nothing.
    redis.members[1].run("CLIENT PAUSE 600000 WRITE");
    let mut write = std::pin::pin!(table.put("alice", Change::put(TWO)));
    tokio::select! {
        outcome = &mut write => panic!("the write ended before it could be read: {outcome:?}"),
        () = eventually("a read passes the WAIT", async || value(&table, "alice").await == Some(2)) => {}
    }
    unavailable(write.await);

    let refused = async || unavailable(table.put("bob", Change::put(ONE)).await).contains("too few replicas");
    eventually("the store says why", refused).await;
    let reason = unavailable(table.put("carol", Change::put(ONE)).now_or_never().unwrap());
    assert!(reason.contains("the write was not made"), "{reason}");
    assert_eq!(value(&table, "carol").await, None);

    redis.members[1].server.kill();
    redis.members[1].start().await;
    eventually("writes are taken again", async || table.put("carol", Change::put(ONE)).await.is_ok()).await;
    assert_eq!(redis.members[1].keys("*:carol").len(), 1);
}

#[tokio::test]
async fn a_write_found_again_on_a_new_connection_still_waits() {
    let Some(redis) = Deployment::replicated(1, Security::Password).await else { return };
    let lose = Arc::new(AtomicBool::new(false));
    let table = table_at(&(url(lossy_relay(redis.members[0].port, lose.clone()).await) + "?wait=1"));
    table.put("script", Change::put(ONE)).await.unwrap();

    lose.store(true, Ordering::Relaxed);
    assert_eq!(table.swap("alice", Revision::ABSENT, Change::put(ONE).tally(1)).await, Ok(Swap::Done));
    assert_eq!(table.tally().await, Ok(1));

    redis.members[1].run("CLIENT PAUSE 600000 WRITE");
    lose.store(true, Ordering::Relaxed);
    unavailable(table.swap("bob", Revision::ABSENT, Change::put(ONE)).await);
    assert_eq!(redis.members[0].keys("*:bob").len(), 1);
}
