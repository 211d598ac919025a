//! Leader election, with one Lease for each core.
//!
//! The Lease is in the core's namespace and is deleted with it. So replicas of one operator, and operators of different
//! releases and scopes, all agree on who manages it without knowing of each other.
//!
//! No clocks are compared: a Lease has expired when a candidate has seen it unchanged for its duration.
//!
//! `kube-lease-manager` 0.13 is not used because it allows two leaders. It takes the Lease from a live holder whose
//! clock is behind, and a holder that cannot renew goes on leading. `tests/control` has both faults.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::Api;
use kube::api::PostParams;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::core::Core;

const DURATION_SECONDS: u16 = 10;
/// A leader that could not renew for this long stops, before anyone else may start.
const RENEW_DEADLINE: Duration = Duration::from_secs(8);
const RENEW_EVERY: Duration = Duration::from_secs(2);
const POLL_EVERY: Duration = Duration::from_millis(500);
const REQUEST_LIMIT: Duration = Duration::from_secs(3);

/// One operator's view of one Lease.
struct Candidate {
    identity: String,
    /// Another holder's record, and when it was first seen unchanged.
    observed: Option<(LeaseSpec, Instant)>,
}

impl Candidate {
    /// The record to write, or `None` while another holds the Lease.
    fn claim(&mut self, current: &LeaseSpec, now: Instant, time: MicroTime) -> Option<LeaseSpec> {
        let holder = current.holder_identity.as_deref().unwrap_or_default();
        if holder == self.identity {
            return Some(LeaseSpec { renew_time: Some(time), ..current.clone() });
        }
        if !holder.is_empty() {
            self.observed.take_if(|(seen, _)| seen != current);
            let (_, since) = self.observed.get_or_insert_with(|| (current.clone(), now));
            let seconds = current.lease_duration_seconds.map_or(DURATION_SECONDS.into(), i32::unsigned_abs);
            if now.duration_since(*since) < Duration::from_secs(seconds.into()) {
                return None;
            }
        }
        Some(LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(DURATION_SECONDS.into()),
            acquire_time: Some(time.clone()),
            renew_time: Some(time),
            lease_transitions: Some(current.lease_transitions.map_or(0, |count| count.saturating_add(1))),
            ..LeaseSpec::default()
        })
    }
}

pub struct Election<'a> {
    core: &'a Core,
    api: Api<Lease>,
    name: String,
    candidate: Candidate,
    /// When the last successful claim was begun.
    renewed: Instant,
}

impl<'a> Election<'a> {
    pub fn new(core: &'a Core) -> Self {
        let candidate = Candidate { identity: core.shared.identity.clone(), observed: None };
        Self { core, api: core.api(), name: format!("imscore-{}", core.owner.name), candidate, renewed: Instant::now() }
    }

    /// Completes once this operator leads.
    pub async fn acquire(&mut self) {
        loop {
            match self.try_claim().await {
                Some(true) => return,
                Some(false) => sleep(POLL_EVERY).await,
                None => sleep(RENEW_EVERY).await,
            }
        }
    }

    /// Renews the Lease, and completes once this operator must stop leading.
    pub async fn hold(&mut self) {
        loop {
            let (due, deadline) = (self.renewed + RENEW_EVERY, self.renewed + RENEW_DEADLINE);
            let renew = async {
                sleep_until(due).await;
                loop {
                    match self.try_claim().await {
                        Some(holds) => return holds,
                        None => sleep(POLL_EVERY).await,
                    }
                }
            };
            if timeout_at(deadline, renew).await != Ok(true) {
                return;
            }
        }
    }

    /// Frees the Lease if this operator holds it, so that the next need not wait for it to expire.
    pub async fn release(self) {
        let free = async {
            let Some(mut lease) = self.api.get_opt(&self.name).await? else { return Ok(()) };
            let holder = &mut lease.spec.get_or_insert_default().holder_identity;
            if holder.take().is_some_and(|holder| holder == self.candidate.identity) {
                self.api.replace(&self.name, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };
        if let Ok(Err(error)) = timeout(REQUEST_LIMIT, free).await {
            tracing::debug!(%error, "cannot free the Lease, which will expire");
        }
    }

    /// Whether this operator holds the Lease now, or `None` if that could not be found out.
    async fn try_claim(&mut self) -> Option<bool> {
        let begun = Instant::now();
        match timeout(REQUEST_LIMIT, self.claim()).await {
            Ok(Ok(holds)) => {
                self.renewed = if holds { begun } else { self.renewed };
                return Some(holds);
            }
            Ok(Err(kube::Error::Api(status))) if status.code == 409 => tracing::debug!("another wrote the Lease first"),
            Ok(Err(error)) => tracing::warn!(%error, "cannot claim the Lease"),
            Err(_) => tracing::warn!("cannot claim the Lease: the API server does not answer"),
        }
        None
    }

    async fn claim(&mut self) -> kube::Result<bool> {
        let Lease { metadata, spec } = self.api.get_opt(&self.name).await?.unwrap_or_else(|| Lease {
            metadata: self.core.owner.metadata(&self.name, self.core.owner.labels()),
            spec: None,
        });
        let claim = self.candidate.claim(&spec.unwrap_or_default(), Instant::now(), MicroTime(Timestamp::now()));
        let lease = Lease { metadata, spec: claim };
        // The resource version makes this a compare-and-swap.
        match (&lease.spec, &lease.metadata.resource_version) {
            (None, _) => return Ok(false),
            (Some(_), Some(_)) => self.api.replace(&self.name, &PostParams::default(), &lease).await?,
            (Some(_), None) => self.api.create(&PostParams::default(), &lease).await?,
        };
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claim(candidate: &mut Candidate, lease: &LeaseSpec, start: Instant, second: u16) -> Option<LeaseSpec> {
        let time = MicroTime(Timestamp::from_second(second.into()).unwrap());
        candidate.claim(lease, start + Duration::from_secs(second.into()), time)
    }

    fn candidates() -> [Candidate; 2] {
        ["a", "b"].map(|identity| Candidate { identity: identity.into(), observed: None })
    }

    #[test]
    fn a_lease_passes_on_only_after_its_holder_fell_silent() {
        let ([mut a, mut b], start) = (candidates(), Instant::now());
        let mut lease = LeaseSpec::default();
        for second in (0..=60).step_by(2) {
            lease = claim(&mut a, &lease, start, second).unwrap();
            assert_eq!(claim(&mut b, &lease, start, second), None);
        }
        assert_eq!(claim(&mut b, &lease, start, 69), None);
        let lease = claim(&mut b, &lease, start, 70).unwrap();
        assert_eq!((lease.holder_identity.as_deref(), lease.lease_transitions), (Some("b"), Some(1)));
        assert_eq!(claim(&mut a, &lease, start, 71), None);
    }

    #[test]
    fn a_freed_lease_passes_on_at_once() {
        let ([mut a, mut b], start) = (candidates(), Instant::now());
        let freed = LeaseSpec { holder_identity: None, ..claim(&mut a, &LeaseSpec::default(), start, 0).unwrap() };
        assert_eq!(claim(&mut b, &freed, start, 0).unwrap().holder_identity.unwrap(), "b");
    }
}
