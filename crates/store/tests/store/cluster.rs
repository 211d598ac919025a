//! A Cluster whose masters die, and whose slots move.

use std::collections::BTreeSet;
use std::time::Duration;

use ims_runtime::{Context, UnixTime};
use ims_store::{Change, Options, Store, Table};

use crate::deployment::{Deployment, Member, Security, counting_through};
use crate::server::{PASSWORD, eventually};
use crate::{Count, ONE, TWO, unavailable, value};

const PAST: UnixTime = UnixTime::from_millis(1);

async fn fill(table: &Table<Count>) -> BTreeSet<String> {
    let ids: BTreeSet<_> = (0..60).map(|n| format!("user{n}")).collect();
    for id in &ids {
        table.put(id, Change::put(ONE).timer(PAST)).await.unwrap();
    }
    ids
}

fn ids_at(member: &Member) -> BTreeSet<String> {
    member.keys("*:count:*").iter().map(|key| key.rsplit(':').next().unwrap().into()).collect()
}

async fn due(table: &Table<Count>) -> BTreeSet<String> {
    table.claim_due(100, Duration::ZERO).await.unwrap_or_default().into_iter().map(|due| due.id).collect()
}

#[tokio::test]
async fn nothing_confirmed_is_lost_when_a_master_is_killed() {
    let Some(mut redis) = Deployment::cluster(2, Security::Password).await else { return };
    // Only the first master, which is also the only seed, has replicas to wait for.
    let (waiting, table) = (redis.table(1), redis.table(0));
    let ids = fill(&table).await;
    let first = table.scan(None, 5).await.unwrap();
    let own: Vec<_> = ids_at(&redis.members[0]).into_iter().collect();
    counting_through(&waiting, &own, async { redis.members[0].server.kill() }).await;

    // A listing that began on the old master misses nothing.
    let (mut listed, mut cursor) = (first.records, first.next);
    while let Some(from) = &cursor {
        eventually("this store follows too", async || table.tally().await.is_ok()).await;
        let page = table.scan(Some(from), 5).await.unwrap();
        listed.extend(page.records);
        cursor = page.next;
    }
    assert_eq!(listed.into_iter().map(|(id, _)| id).collect::<BTreeSet<_>>(), ids);
}

#[tokio::test]
async fn the_other_shards_go_on_while_a_master_is_silent_or_dead() {
    let Some(mut redis) = Deployment::cluster(0, Security::Password).await else { return };
    let context = Context::new("test");
    let table = Store::redis(&redis.url().parse().unwrap(), &context, Options::named("state")).table::<Count>();
    let (all, stranded) = (fill(&table).await, ids_at(&redis.members[0]));
    let (others, gone) = (&all - &stranded, stranded.first().unwrap());

    for kill in [false, true] {
        if kill {
            redis.members[0].server.kill()
        } else {
            redis.members[0].run("CLIENT PAUSE 600000 ALL")
        }
        assert_eq!(due(&table).await, others);
        for id in &others {
            table.put(id, Change::put(TWO).timer(PAST)).await.unwrap();
        }
        unavailable(table.get(gone).await);
        unavailable(table.tally().await);
        assert!(context.health.unmet().is_empty());
    }

    redis.members[0].start().await;
    eventually("its shards are back", async || table.put(gone, Change::put(TWO)).await.is_ok()).await;
}

#[tokio::test]
async fn a_slot_moves_with_its_records_and_timers() {
    let Some(redis) = Deployment::cluster(0, Security::Password).await else { return };
    let table = redis.table(0);
    table.put("foobar", Change::put(ONE).timer(PAST).tally(1)).await.unwrap();
    let slot: u16 = redis.members[0].server.query(&["CLUSTER", "KEYSLOT", "{32}"]).unwrap();
    let owner = redis.members.iter().position(|member| !ids_at(member).is_empty()).unwrap();
    let (from, to) = (&redis.members[owner], &redis.members[(owner + 1) % 3]);
    let migrate =
        |key| from.run(&format!("MIGRATE 127.0.0.1 {} ims:{{32}}:count{key} 0 5000 AUTH {PASSWORD}", to.port));
    to.run(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", from.id()));
    from.run(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", to.id()));

    // With the keys apart, the timer waits and is not taken for an orphan; a write is told to try again.
    migrate("/timers");
    assert!(due(&table).await.is_empty());
    migrate(":foobar");
    assert_eq!(value(&table, "foobar").await, Some(1));
    let (written, ()) = tokio::join!(table.put("foobar", Change::put(TWO).timer(PAST).tally(1)), async {
        from.server.until_says(&["INFO", "errorstats"], "TRYAGAIN").await;
        assert_eq!(to.server.query::<u64>(&["CLUSTER", "COUNTKEYSINSLOT", &slot.to_string()]).unwrap(), 2);
        migrate("/tally");
    });
    written.unwrap();

    [to, from].iter().for_each(|member| member.run(&format!("CLUSTER SETSLOT {slot} NODE {}", to.id())));
    assert_eq!(value(&table, "foobar").await, Some(2));
    assert_eq!(due(&table).await, ["foobar".to_owned()].into());
    assert_eq!(table.tally().await, Ok(2));
}
