//! Failovers that Sentinels make.

use ims_store::Change;

use crate::deployment::{Deployment, Member, Security, counting_through};
use crate::server::{PASSWORD, eventually};
use crate::{ONE, unavailable};

fn holds(member: &Member, id: &str) -> bool {
    let client = redis::Client::open(format!("redis://:{PASSWORD}@127.0.0.1:{}/3", member.port)).unwrap();
    let keys = redis::Cmd::keys(format!("*:{id}")).query::<Vec<String>>(&mut client.get_connection().unwrap());
    !keys.unwrap().is_empty()
}

#[tokio::test]
async fn nothing_confirmed_is_lost_when_the_master_is_killed() {
    let Some(mut redis) = Deployment::sentinel(2, Security::Password).await else { return };
    let table = redis.table(1);
    let ids: Vec<_> = (0..20).map(|n| n.to_string()).collect();
    counting_through(&table, &ids, async {
        redis.members[0].server.kill();
        redis.sentinels[0].server.kill();
    })
    .await;
}

#[tokio::test]
async fn a_replaced_master_gets_no_writes_although_it_would_take_them() {
    let Some(redis) = Deployment::sentinel(1, Security::Password).await else { return };
    let (table, [old, new]) = (redis.table(0), &redis.members[..]) else { unreachable!() };
    table.put("before", Change::put(ONE)).await.unwrap();

    // Like a master that is cut off from the Sentinels, it never learns.
    old.run("ACL SETUSER default -slaveof -replicaof");
    let fail_over = async || redis.sentinels[2].server.query::<()>(&["SENTINEL", "FAILOVER", "ims"]).is_ok();
    eventually("a failover starts", fail_over).await;
    new.server.until_says(&["INFO", "replication"], "role:master").await;
    eventually("the store follows", async || {
        table.put("during", Change::put(ONE)).await.is_ok() && holds(new, "during")
    })
    .await;

    table.put("after", Change::put(ONE)).await.unwrap();
    assert!(holds(new, "after") && !holds(old, "after"));
    old.run("SET still writable");
}

#[tokio::test]
async fn a_master_that_only_a_minority_of_sentinels_names_is_not_used() {
    let Some(mut redis) = Deployment::sentinel(0, Security::Password).await else { return };
    let table = redis.table(0);
    table.put("alice", Change::put(ONE)).await.unwrap();
    redis.sentinels[..2].iter_mut().for_each(|sentinel| sentinel.server.kill());
    eventually("the store stops", async || table.get("alice").await.is_err()).await;
    let reason = unavailable(table.put("alice", Change::put(ONE)).await);
    assert!(reason.contains("2 of the Sentinels must answer"), "{reason}");
}

#[tokio::test]
async fn a_named_master_that_is_a_replica_is_not_used() {
    let Some(redis) = Deployment::sentinel(1, Security::Password).await else { return };
    // One Sentinel of three cannot mend this.
    redis.sentinels[1..].iter().for_each(|sentinel| sentinel.run("SENTINEL SET ims down-after-milliseconds 600000"));
    redis.members[1].run("REPLICAOF NO ONE");
    redis.members[0].run("CONFIG SET replica-read-only no");
    redis.members[0].run(&format!("REPLICAOF 127.0.0.1 {}", redis.members[1].port));
    let reason = unavailable(redis.table(0).put("alice", Change::put(ONE)).await);
    assert!(reason.contains("its ROLE is not master"), "{reason}");
}
