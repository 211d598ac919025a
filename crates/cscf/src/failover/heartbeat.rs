//! Runs a P-CSCF's heartbeat: it probes the directory's replicas and stores their status for the console.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use ims_history::{Heartbeat, ReplicaStatus};
use ims_runtime::directory::{Address, Directory};
use ims_sip::Endpoint;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::peer_health::{PeerHealth, ProbeResult};
use crate::Cscf;

/// The first write is retried, because the store is still connecting when the process starts.
const JOIN_TRIES: u32 = 100;
const JOIN_PACE: Duration = Duration::from_millis(10);
/// For looking up a name and probing its addresses.
const PROBE_TIME: Duration = Duration::from_millis(1500);
/// How long an unreachable store may delay the end of the process.
const LEAVE_TIME: Duration = Duration::from_millis(250);

/// Runs in the background until the process stops. The probes leave from `core`, and do not affect routing.
pub fn start_heartbeat(cscf: &Cscf, core: Endpoint, mut heartbeat: Heartbeat) {
    let (shutdown, cscf, peers) = (&cscf.context.shutdown, cscf.clone(), PeerHealth::new(&cscf.context, core));
    shutdown.spawn(async move {
        let reporting = async {
            for _ in 0..JOIN_TRIES {
                if heartbeat.join().await.is_ok() {
                    break;
                }
                sleep(JOIN_PACE).await;
            }
            let mut ticks = interval(Heartbeat::PERIOD);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
            loop {
                ticks.tick().await;
                if let Err(error) = heartbeat.report(survey(&peers, &cscf.current_directory()).await).await {
                    tracing::debug!(%error, "cannot store the heartbeat");
                }
            }
        };
        tokio::select! {
            biased;
            () = cscf.context.shutdown.stopping() => {}
            () = reporting => {}
        }
        if !matches!(timeout(LEAVE_TIME, heartbeat.leave()).await, Ok(Ok(()))) {
            tracing::debug!("cannot store the last heartbeat");
        }
    });
}

async fn survey(peers: &Arc<PeerHealth>, directory: &Directory) -> Vec<ReplicaStatus> {
    const HSS: &str = "HSS";
    let mut groups = vec![("I-CSCF", None, false, &directory.icscf)];
    groups.extend(directory.scscf.iter().map(|pool| ("S-CSCF", Some(&pool.name), pool.failed, &pool.replicas)));
    groups.push((HSS, None, false, &directory.hss));
    groups.extend(directory.slf.iter().map(|hss| (HSS, Some(&hss.name), false, &hss.replicas)));

    let mut statuses = Vec::new();
    for (role, name, failed, replicas) in groups {
        for replica in replicas.iter().map(Some).chain(replicas.is_empty().then_some(None)) {
            statuses.push(async move {
                let answers = match replica {
                    Some(replica) if role != HSS => Some(is_answering(peers, replica).await),
                    _ => None,
                };
                let address = replica.map(Address::to_string);
                ReplicaStatus { role: role.into(), group: name.cloned(), failed, address, answers }
            });
        }
    }
    statuses.truncate(Heartbeat::MAX_REPLICAS);
    join_all(statuses).await
}

/// For a name, whether any of its addresses answers.
async fn is_answering(peers: &Arc<PeerHealth>, replica: &Address) -> bool {
    let probing =
        async { peers.probe_any(&peers.targets_of([replica].into_iter()).await, ProbeResult::is_alive).await };
    timeout(PROBE_TIME, probing).await.unwrap_or(false)
}
