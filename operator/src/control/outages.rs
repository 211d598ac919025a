//! The loop that asks the CSCFs what they are waiting for.
//!
//! When all replicas of a role have lost a store or the HSS, their pods stay ready, so nothing else would show it.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::join_all;
use ims_runtime::directory::Address;
use tokio::sync::watch;

use super::core::{Core, send_if_changed};
use super::publish::LatestDirectory;
use crate::directory::Listing;
use crate::names::{Owner, Role};
use crate::spec::ImsCore;

const EVERY: Duration = Duration::from_secs(2);
const LONGEST_ANSWER: u64 = 1024;

/// Sends one sentence for each Deployment that is waiting.
pub async fn run(
    core: &Core,
    mut directory: watch::Receiver<LatestDirectory>,
    outages: watch::Sender<Option<Vec<String>>>,
) {
    for round in (0..usize::MAX).cycle() {
        let Ok(latest) = directory.wait_for(Option::is_some).await.map(|latest| latest.clone()) else { return };
        if let Some(Ok(published)) = latest {
            let asking =
                samples(&core.resource(), &published.listing, round).into_iter().map(|(name, pod)| async move {
                    Some(format!("{name} is waiting for: {}", awaited_by(&core.shared.http, pod).await?))
                });
            send_if_changed(&outages, join_all(asking).await.into_iter().flatten().collect());
        } else {
            send_if_changed(&outages, Vec::new());
        }
        tokio::time::sleep(EVERY).await;
    }
}

/// The I-CSCF's Deployment and that of each pool, with the probe address of the ready pod that is next, round-robin.
/// One is enough, because a pod goes unready if it lacks something that another replica has.
fn samples(resource: &ImsCore, listing: &Listing, round: usize) -> Vec<(String, SocketAddr)> {
    let (owner, spec) = (Owner::of(resource), &resource.spec);
    let sample = |role: Role| {
        let replicas = match role {
            Role::Icscf => &listing.directory.icscf,
            Role::Scscf(pool) => &listing.directory.pool(&pool.scscf_name(&spec.domain))?.replicas,
            Role::Pcscf | Role::Hss => return None,
        };
        let Address::Ip(sip) = replicas.get(round.checked_rem(replicas.len())?)? else { return None };
        let name = Some(role.name(&owner)).filter(|name| !listing.unready.contains(name))?;
        Some((name, SocketAddr::new(sip.ip(), role.http_port(spec))))
    };
    Role::all(spec).filter_map(sample).collect()
}

/// `None` also if the pod cannot be asked: then its probes fail, or a NetworkPolicy keeps the operator out.
async fn awaited_by(http: &reqwest::Client, pod: SocketAddr) -> Option<String> {
    let answer = http.get(format!("http://{pod}/readyz")).timeout(EVERY).send().await.ok()?;
    answer.content_length().filter(|length| *length <= LONGEST_ANSWER)?;
    Some(answer.text().await.ok()?.strip_prefix("waiting for: ")?.trim_end().to_owned())
}

#[cfg(test)]
mod tests {
    use ims_runtime::{Context, http};
    use tokio::net::TcpListener;

    use super::*;
    use crate::control::admin;
    use crate::test_core;

    #[test]
    fn one_ready_pod_of_the_icscf_and_of_each_pool_is_asked_in_turn() {
        let directory = "
            pcscf: [10.0.0.1:5070]
            icscf: [10.0.1.1:5060, 10.0.1.2:5060]
            scscf:
              - {name: 'sip:up.scscf.ims.test', replicas: [10.0.2.1:5060]}
              - {name: 'sip:starting.scscf.ims.test', replicas: [10.0.2.2:5060]}
              - {name: 'sip:empty.scscf.ims.test'}
            hss: [10.0.3.1:50051]";
        let listing = Listing { directory: directory.parse().unwrap(), unready: vec!["a-scscf-starting".into()] };
        let core = test_core("a", "scscf: {pools: [{name: up}, {name: starting}, {name: empty}]}");
        for (round, icscf) in [(0, "10.0.1.1:9100"), (1, "10.0.1.2:9100")] {
            let expected = [("a-scscf-up", "10.0.2.1:9100"), ("a-icscf", icscf)];
            assert_eq!(samples(&core, &listing, round), expected.map(|(name, at)| (name.into(), at.parse().unwrap())));
        }
    }

    #[tokio::test]
    async fn a_pod_says_what_it_is_waiting_for() {
        let (context, listener) = (Context::new("scscf"), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let (pod, client) = (listener.local_addr().unwrap(), admin::client().unwrap());
        let store = context.health.condition("state store");
        http::serve(listener, http::probes(&context));
        assert_eq!(awaited_by(&client, pod).await.as_deref(), Some("state store"));
        store.set(true);
        assert_eq!(awaited_by(&client, pod).await, None);
    }
}
