//! How a CSCF that cannot reach its store or the HSS answers probes.
//!
//! It can still carry dialogs, and without the HSS it can serve registered users, so it should be skipped only if
//! another replica is ready. Our own CSCFs compare the replicas themselves, and get 503 from any that is not ready. A
//! trunk or a balancer drops any replica that fails its probe, so it gets 503 only while a sibling is ready.

use std::time::Duration;

use ims_runtime::directory::{Address, Directory};
use ims_sip::{Endpoint, Request, Response, Status};
use tokio::time::timeout;

use super::peer_health::{PROBE_CALL_ID, PeerHealth, ProbeResult};
use crate::Cscf;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The replicas that could take this one's requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Siblings {
    Icscfs,
    /// Those of every pool.
    Scscfs,
}

impl Siblings {
    fn in_directory(self, directory: &Directory) -> Vec<&Address> {
        match self {
            Self::Icscfs => directory.icscf.iter().collect(),
            Self::Scscfs => {
                directory.scscf.iter().filter(|pool| !pool.failed).flat_map(|pool| &pool.replicas).collect()
            }
        }
    }
}

/// While this process is not ready, probes its siblings from `core` and records in its health whether one of them is.
pub fn probe_siblings(cscf: &Cscf, core: Endpoint, siblings: Siblings) {
    let (cscf, peers) = (cscf.clone(), PeerHealth::new(&cscf.context, core));
    tokio::spawn(async move {
        let (health, shutdown) = (&cscf.context.health, &cscf.context.shutdown);
        loop {
            let directory = cscf.current_directory();
            let replicas = if health.unmet().is_empty() { Vec::new() } else { siblings.in_directory(&directory) };
            let targets = peers.targets_of(replicas.into_iter()).await;
            health.set_ready_sibling(peers.probe_any(&targets, |result| result == ProbeResult::Ready).await);
            if timeout(CHECK_INTERVAL, shutdown.stopping()).await.is_ok() {
                return;
            }
        }
    });
}

/// The 503 to a probe, if its sender should skip this replica.
pub(crate) fn refuse_probe(cscf: &Cscf, probe: &Request) -> Option<Response> {
    let (health, is_ours) = (&cscf.context.health, probe.call_id().starts_with(PROBE_CALL_ID));
    let is_refused = if is_ours { !health.unmet().is_empty() } else { health.is_replaceable() };
    is_refused.then(|| cscf.defer(probe, Status::SERVICE_UNAVAILABLE, "Not ready"))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use ims_history::{Cause, Role};
    use ims_runtime::settings::from_flags;
    use ims_runtime::{Condition, Context};
    use ims_sip::{Config, Method, Network, ServerTransaction, Target};
    use tokio::time::sleep;

    use super::*;
    use crate::rig::{request, status};
    use crate::{Answer, Handler, OutcomeHeader, Replicas, Side, Timeouts, header, is_probe, other_method};

    const ICSCFS: [&str; 2] = ["10.0.2.1:5060", "10.0.2.2:5060"];
    const TIMEOUTS: Timeouts = Timeouts { per_replica: Duration::from_secs(2), in_all: Duration::from_secs(10) };

    /// An I-CSCF that accepts each REGISTER while it has the HSS.
    #[derive(Clone)]
    struct Replica {
        cscf: Cscf,
        hss: Condition,
        registers: Arc<AtomicUsize>,
    }

    impl Handler for Replica {
        async fn handle(&self, transaction: &ServerTransaction) -> Answer {
            let request = transaction.request();
            if is_probe(request) {
                return other_method(request).into();
            }
            self.registers.fetch_add(1, Ordering::Relaxed);
            let refusal = request.response(Status::TEMPORARILY_UNAVAILABLE);
            let refusal = OutcomeHeader::new(Role::Icscf, Cause::HssUnreachable).attach(request, refusal);
            if self.hss.holds() { request.response(Status::OK) } else { refusal }.into()
        }
    }

    /// Two replicas that have the HSS, and a trusted peer.
    fn start() -> ([Replica; 2], Endpoint) {
        let network = Network::new();
        let attach = |at: &str| Endpoint::attach(&network, Config::new(at.parse().unwrap())).unwrap();
        let replicas = ICSCFS.map(|at| {
            let cscf = Cscf {
                context: Context::new("icscf"),
                domain: "home.net".parse().unwrap(),
                directory: format!("icscf: {ICSCFS:?}").parse::<Directory>().unwrap().fixed(),
                settings: from_flags(&["--trusted-peers=10.0.0.1"]).unwrap(),
            };
            let (hss, listener) = (cscf.context.health.condition("HSS"), attach(at));
            hss.set(true);
            probe_siblings(&cscf, listener.0.clone(), Siblings::Icscfs);
            let replica = Replica { cscf: cscf.clone(), hss, registers: Arc::default() };
            cscf.serve(Side::Core, listener, replica.clone());
            replica
        });
        (replicas, attach("10.0.0.1:5060").0)
    }

    #[tokio::test(start_paused = true)]
    async fn a_peers_probe_is_refused_only_while_a_sibling_is_ready() {
        let (replicas, peer) = start();
        for (has_hss, expected) in [
            ([true, true], [200, 200]),
            ([false, true], [503, 200]),
            ([false, false], [200, 200]),
            ([true, false], [200, 503]),
        ] {
            for (replica, holds) in replicas.iter().zip(has_hss) {
                replica.hss.set(holds);
            }
            sleep(2 * CHECK_INTERVAL).await;
            for ((replica, at), expected) in replicas.iter().zip(ICSCFS).zip(expected) {
                let probe = request(Method::Options, "sip:home.net", "keep-alive");
                assert_eq!(status(&mut peer.send(probe, Target::udp(at.parse().unwrap()))).await, expected);
                assert_eq!(replica.cscf.context.health.is_serving(), expected == 200, "{has_hss:?}");
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_replica_that_alone_lacks_the_hss_costs_no_register() {
        let (replicas, peer) = start();
        let (sender, directory) =
            (Replicas::new(&Context::new("pcscf"), peer, TIMEOUTS), replicas[0].cscf.current_directory());
        // Sends ten REGISTERs in ten seconds, and gives how many each replica has seen.
        let register = async |expected: Status| {
            for _ in 0..10 {
                let register = request(Method::Register, "sip:home.net", "r").with_header(header::RECEIVED_AT, 1);
                assert_eq!(sender.send(register, &directory.icscf).await.unwrap().status(), expected);
                sleep(Duration::from_secs(1)).await;
            }
            replicas.each_ref().map(|replica| replica.registers.swap(0, Ordering::Relaxed))
        };
        assert_eq!(register(Status::OK).await, [5, 5]);
        replicas[0].hss.set(false);
        assert_eq!(register(Status::OK).await, [1, 10]);
        replicas[1].hss.set(false);
        assert_eq!(register(Status::TEMPORARILY_UNAVAILABLE).await.iter().sum::<usize>(), 10);

        for replica in &replicas {
            replica.hss.set(true);
        }
        register(Status::OK).await;
        assert_eq!(register(Status::OK).await, [5, 5]);
    }
}
