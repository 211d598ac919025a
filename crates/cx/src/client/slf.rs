//! The SLF: the HSSs that the directory lists, which of them holds an identity, and which of their replicas answer.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use ims_runtime::directory::{self, Address, Directory, RangedHss};
use ims_runtime::tls::MutualTls;
use ims_runtime::{Condition, Context};
use parking_lot::RwLock;

use super::replica::Replica;
use crate::CxError;

const TRIES: usize = 2;
pub(super) const PROBE_INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Slf {
    /// Those with ranges first.
    pub hsss: RwLock<Arc<[Arc<Hss>]>>,
    tls: Option<MutualTls>,
}

/// The replicas that share one subscriber store.
pub(super) struct Hss {
    /// `None` for the HSS of all other identities.
    listing: Option<RangedHss>,
    pub replicas: Vec<Arc<Replica>>,
    next: AtomicUsize,
}

impl Slf {
    /// Follows the directory and probes the replicas in the background.
    pub fn start(context: &Context, mut directory: directory::Live, tls: Option<MutualTls>) -> Arc<Self> {
        let slf = Arc::new(Self { hsss: RwLock::default(), tls });
        slf.follow(&directory.borrow_and_update());
        tokio::spawn(slf.clone().follow_changes(directory));
        tokio::spawn(slf.clone().probe(context.health.condition("HSS")));
        slf
    }

    async fn follow_changes(self: Arc<Self>, mut directory: directory::Live) {
        while directory.changed().await.is_ok() {
            self.follow(&directory.borrow_and_update());
        }
    }

    /// Keeps the connections to replicas that are still listed.
    fn follow(&self, directory: &Directory) {
        let mut hsss = self.hsss.write();
        let replica = |address: &Address| {
            let existing = hsss.iter().flat_map(|hss| &hss.replicas).find(|replica| replica.address == *address);
            existing.cloned().or_else(|| Replica::new(address, self.tls.clone()))
        };
        let hss = |listing, addresses: &[Address]| {
            let replicas = addresses.iter().filter_map(replica).collect();
            Arc::new(Hss { listing, replicas, next: AtomicUsize::new(0) })
        };
        let ranged = directory.slf.iter().map(|listing| hss(Some(listing.clone()), &listing.replicas));
        // With no SLF, an empty list is an outage and does not make anyone unknown.
        let rest = (directory.slf.is_empty() || !directory.hss.is_empty()).then(|| hss(None, &directory.hss));
        *hsss = ranged.chain(rest).collect();
    }

    pub fn named(&self, name: &str) -> Option<Arc<Hss>> {
        self.hsss.read().iter().find(|hss| hss.name() == name).cloned()
    }

    /// The private identity counts first, as it is the same for all of a phone's public ones.
    pub fn locate(&self, private: &str, public: &str) -> Option<Arc<Hss>> {
        let hsss = self.hsss.read();
        let holder = |identity: &str| hsss.iter().find(|hss| hss.listing.as_ref().is_some_and(|it| it.holds(identity)));
        let ranged = [private, public].into_iter().filter(|identity| !identity.is_empty()).find_map(holder);
        ranged.or_else(|| hsss.iter().find(|hss| hss.listing.is_none())).cloned()
    }

    /// Finds out when a replica goes and when it is back, also while there is no traffic. One HSS that answers makes
    /// the process ready: the loss of another must not put the users of this one out of service.
    async fn probe(self: Arc<Self>, reachable: Condition) {
        let mut reported = HashSet::new();
        loop {
            let hsss = self.hsss.read().clone();
            let probes = join_all(hsss.iter().map(|hss| hss.probe())).await;
            let any = probes.iter().any(Result::is_ok);
            let became_ready = reachable.set(any) && any;
            let mut silent = HashSet::new();
            for (hss, probe) in hsss.iter().zip(probes) {
                let (name, was_silent) =
                    (hss.listing.as_ref().map(|it| it.name.as_str()), reported.contains(hss.name()));
                match &probe {
                    Ok(()) if was_silent || became_ready => tracing::info!(hss = name, "the HSS answers"),
                    Err(CxError(cause)) if !was_silent => tracing::warn!(hss = name, cause, "no HSS replica answers"),
                    _ => {}
                }
                silent.extend(probe.is_err().then(|| hss.name().to_owned()));
            }
            reported = silent;
            tokio::time::sleep(if any { PROBE_INTERVAL } else { PROBE_INTERVAL / 2 }).await;
        }
    }
}

impl Hss {
    /// Empty for the HSS that has no ranges.
    pub fn name(&self) -> &str {
        self.listing.as_ref().map_or("", |listing| &listing.name)
    }

    async fn probe(&self) -> Result<(), CxError> {
        let probes = join_all(self.replicas.iter().map(|replica| replica.probe())).await;
        // The caller logs the loss of all replicas, once.
        if probes.iter().any(Result::is_ok) {
            for (replica, probe) in self.replicas.iter().zip(&probes) {
                if let Err(CxError(cause)) = probe {
                    tracing::warn!(peer = %replica.address, cause, "cannot reach an HSS replica");
                }
            }
        }
        probes.into_iter().reduce(Result::or).unwrap_or_else(|| Err(no_replica()))
    }

    /// The replicas to try, in round robin, the healthy ones first.
    pub fn candidates(&self) -> Vec<Arc<Replica>> {
        let mut replicas = self.replicas.clone();
        let first = self.next.fetch_add(1, Ordering::Relaxed).checked_rem(replicas.len()).unwrap_or(0);
        replicas.rotate_left(first);
        replicas.sort_by_cached_key(|replica| !replica.is_healthy.load(Ordering::Relaxed));
        replicas.truncate(TRIES);
        replicas
    }
}

pub(super) fn no_replica() -> CxError {
    CxError::new("the directory lists no replica")
}
