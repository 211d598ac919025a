//! The subscriber store goes back to an older snapshot, and the SIMs do not.

use redis::{Commands, Connection};

use super::rig::core::Core;
use super::rig::handset::Handset;
use super::rig::redis::Redis;
use super::rig::subscribers::AKA;

type Snapshot = Vec<(String, Vec<u8>)>;

fn snapshot(store: &mut Connection) -> Snapshot {
    let keys: Vec<String> = store.keys("*").unwrap();
    keys.into_iter().map(|key| (key.clone(), redis::cmd("DUMP").arg(key).query(store).unwrap())).collect()
}

fn roll_back(store: &mut Connection, snapshot: Snapshot) {
    let mut all = redis::pipe();
    all.atomic().cmd("FLUSHALL");
    for (key, value) in snapshot {
        all.cmd("RESTORE").arg(key).arg(0).arg(value);
    }
    all.exec(store).unwrap();
}

#[tokio::test]
async fn a_sim_that_has_moved_on_resynchronises_after_a_rollback() {
    let Some(state) = Redis::started().await else { return };
    let subscribers = Redis::started().await.unwrap();
    let core = Core::split(&state, &["--subscriber-redis", &subscribers.url()]).await;
    let mut store = redis::Client::open(subscribers.url()).unwrap().get_connection().unwrap();
    let mut handset = Handset::new(AKA, core.sip);
    handset.register(600).await.unwrap();

    let old = snapshot(&mut store);
    // Each of these is challenged, and so uses a sequence number.
    for _ in 0..3 {
        handset.register(600).await.unwrap();
    }
    let reached = handset.phone.sqn().unwrap();
    roll_back(&mut store, old);

    let refusal = handset.challenged().await;
    assert!(refusal.to_string().contains("auts="), "{refusal}");
    let challenge = handset.send(refusal).await;
    let answer = handset.phone.answer(&challenge).unwrap();
    handset.finish(answer).await;
    assert!(handset.phone.sqn().unwrap() > reached);
    core.expect_bound(AKA, handset.phone.contact()).await;
}
