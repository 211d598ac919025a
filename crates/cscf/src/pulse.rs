//! A P-CSCF's report for the console: every few seconds it probes the directory's replicas, and says what it found.

use std::time::Duration;

use futures_util::future::join_all;
use ims_history::{Pulse, Sighting};
use ims_runtime::directory::{Address, Directory};
use ims_sip::Endpoint;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use crate::{Cscf, Hops};

/// The store is still connecting when the process starts.
const JOIN_TRIES: u32 = 100;
const JOIN_PACE: Duration = Duration::from_millis(10);
/// For looking up a name and probing what it leads to.
const PROBE_TIME: Duration = Duration::from_millis(1500);
/// How long a store that is away may hold up the end of the process.
const PARTING_TIME: Duration = Duration::from_millis(250);

impl Cscf {
    /// Reports in the background until the process stops. The probes leave from `core`, and what they find has no
    /// bearing on where requests are sent.
    pub fn start_pulse(&self, core: Endpoint, mut pulse: Pulse) {
        let (cscf, hops) = (self.clone(), Hops::new(self, core));
        self.context.shutdown.spawn(async move {
            let beating = async {
                for _ in 0..JOIN_TRIES {
                    if pulse.join().await.is_ok() {
                        break;
                    }
                    sleep(JOIN_PACE).await;
                }
                let mut ticks = interval(Pulse::PERIOD);
                ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
                loop {
                    ticks.tick().await;
                    if let Err(error) = pulse.beat(survey(&hops, &cscf.current_directory()).await).await {
                        tracing::debug!(%error, "cannot store the pulse");
                    }
                }
            };
            tokio::select! {
                biased;
                () = cscf.context.shutdown.stopping() => {}
                () = beating => {}
            }
            if !matches!(timeout(PARTING_TIME, pulse.leave()).await, Ok(Ok(()))) {
                tracing::debug!("cannot store the last pulse");
            }
        });
    }
}

async fn survey(hops: &Hops, directory: &Directory) -> Vec<Sighting> {
    const HSS: &str = "HSS";
    let mut groups = vec![("I-CSCF", None, false, &directory.icscf)];
    groups.extend(directory.scscf.iter().map(|pool| ("S-CSCF", Some(&pool.name), pool.failed, &pool.replicas)));
    groups.push((HSS, None, false, &directory.hss));
    groups.extend(directory.slf.iter().map(|hss| (HSS, Some(&hss.name), false, &hss.replicas)));

    let mut looks = Vec::new();
    for (role, name, failed, replicas) in groups {
        for replica in replicas.iter().map(Some).chain(replicas.is_empty().then_some(None)) {
            looks.push(async move {
                let answers = match replica {
                    Some(replica) if role != HSS => Some(is_answering(hops, replica).await),
                    _ => None,
                };
                let address = replica.map(Address::to_string);
                Sighting { role: role.into(), group: name.cloned(), failed, address, answers }
            });
        }
    }
    looks.truncate(Pulse::MAX_SIGHTINGS);
    join_all(looks).await
}

/// For a name, whether any of its addresses answers.
async fn is_answering(hops: &Hops, replica: &Address) -> bool {
    let probing = async {
        let targets = hops.roster.targets_of(std::iter::once(replica)).await;
        let probes: Vec<_> = targets.into_iter().map(|target| hops.roster.probe(target)).collect();
        join_all(probes).await.contains(&true)
    };
    timeout(PROBE_TIME, probing).await.unwrap_or(false)
}
