//! A replica keeps nothing that another needs.

use super::rig::core::{Core, Node};
use super::rig::handset::Handset;
use super::rig::redis::Redis;
use super::rig::subscribers::{AKA, DIGEST};

/// Enough for any way of spreading requests to part a challenge from its answer once.
const TRIES: usize = 40;

/// How many responses to REGISTER with this status each replica has sent.
async fn sent(replicas: &[Node; 2], status: u16) -> [u64; 2] {
    let labels = [r#"direction="sent""#, r#"method="REGISTER""#, &format!(r#"status="{status}""#)];
    let count = async |replica: &Node| replica.metric("ims_sip_responses_total", &labels).await;
    [count(&replicas[0]).await, count(&replicas[1]).await]
}

/// The replica whose count rose by one while the other's stood still.
#[track_caller]
fn sender(before: [u64; 2], after: [u64; 2]) -> usize {
    match [after[0] - before[0], after[1] - before[1]] {
        [1, 0] => 0,
        [0, 1] => 1,
        rise => panic!("one response moved the replicas' counts by {rise:?}"),
    }
}

#[tokio::test]
async fn a_challenge_from_one_scscf_replica_is_answered_at_the_other() {
    let Some(redis) = Redis::started().await else { return };
    let core = Core::split(&redis, &["--scscf-replicas", "2"]).await;
    let replicas = ["scscf-0", "scscf-1"].map(|name| core.node(name));
    'schemes: for subscriber in [AKA, DIGEST] {
        let mut handset = Handset::new(subscriber, core.sip);
        for _ in 0..TRIES {
            let (challenges, successes) = (sent(&replicas, 401).await, sent(&replicas, 200).await);
            let answer = handset.challenged().await;
            handset.finish(answer).await;
            if sender(challenges, sent(&replicas, 401).await) != sender(successes, sent(&replicas, 200).await) {
                core.expect_bound(subscriber, handset.phone.contact()).await;
                continue 'schemes;
            }
        }
        panic!("{TRIES} answers all went to the replica that had challenged");
    }
}
