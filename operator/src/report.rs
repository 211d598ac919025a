//! A core's status, from what a pass saw. Exactly one of Ready, Reconciling and Stalled is true.

use std::net::{IpAddr, SocketAddr};

use k8s_openapi::api::apps::v1::{Deployment, StatefulSet};
use k8s_openapi::api::core::v1::{Pod, Service};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::ResourceExt;

use crate::failure::Failure;
use crate::pools::report::{PoolCondition, conditions as pool_conditions};
use crate::spec::{Counts, ImsCoreStatus, PoolStatus, WorkloadStatus};

/// Messages quote the API server and pods. An Event's note may have 1024 bytes.
const LONGEST_MESSAGE: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Ready,
    Reconciling,
    Stalled,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub phase: Phase,
    pub reason: &'static str,
    pub message: String,
}

impl Verdict {
    fn new(phase: Phase, reason: &'static str, mut message: String) -> Self {
        message.truncate(message.floor_char_boundary(LONGEST_MESSAGE));
        Self { phase, reason, message }
    }

    pub fn of_failure(failure: &Failure) -> Self {
        let phase = if matches!(failure, Failure::Transient { .. }) { Phase::Reconciling } else { Phase::Stalled };
        Self::new(phase, failure.reason(), failure.to_string())
    }
}

/// How far a Deployment or StatefulSet has come.
#[derive(Clone, Debug)]
pub struct Rollout {
    pub status: WorkloadStatus,
    /// Every wanted pod is of the newest template and available, and no older one takes traffic.
    pub is_complete: bool,
    pub is_overdue: bool,
    /// Why a pod does not run, if that is known.
    pub obstacle: Option<String>,
}

impl Rollout {
    /// `fewest` is the autoscaler's minimum, to which it may not have scaled yet.
    pub fn of_deployment(deployment: &Deployment, fewest: i32) -> Self {
        let status = deployment.status.clone().unwrap_or_default();
        let replicas = deployment.spec.as_ref().and_then(|spec| spec.replicas).unwrap_or(1).max(fewest);
        let is_current = status.observed_generation >= deployment.metadata.generation;
        let counts = [status.replicas, status.updated_replicas, status.available_replicas];
        let conditions = || status.conditions.iter().flatten().filter(|_| is_current);
        Self {
            status: WorkloadStatus { name: deployment.name_any(), replicas, ready: status.ready_replicas.unwrap_or(0) },
            is_complete: is_current && counts.map(Option::unwrap_or_default) == [replicas; 3],
            is_overdue: conditions().any(|it| it.reason.as_deref() == Some("ProgressDeadlineExceeded")),
            obstacle: conditions().find(|it| it.type_ == "ReplicaFailure").and_then(|it| it.message.clone()),
        }
    }

    pub fn of_stateful_set(set: &StatefulSet) -> Self {
        let status = set.status.clone().unwrap_or_default();
        let is_current = status.observed_generation >= set.metadata.generation;
        Self {
            status: WorkloadStatus { name: set.name_any(), replicas: 1, ready: status.ready_replicas.unwrap_or(0) },
            is_complete: is_current && [status.updated_replicas, status.available_replicas] == [Some(1); 2],
            is_overdue: false,
            obstacle: None,
        }
    }

    fn describe(&self) -> String {
        let WorkloadStatus { name, replicas, ready } = &self.status;
        match &self.obstacle {
            Some(obstacle) => format!("{name} ({obstacle})"),
            None if ready < replicas => format!("{name} ({ready} of {replicas} ready)"),
            None => format!("{name} (settling)"),
        }
    }
}

/// What keeps a pod from running. The text stays the same from one attempt to the next, and so does the status.
pub fn obstacle(pod: &Pod) -> Option<String> {
    let status = pod.status.as_ref().filter(|_| pod.metadata.deletion_timestamp.is_none())?;
    if let Some(refusal) = status.conditions.iter().flatten().find(|it| it.reason.as_deref() == Some("Unschedulable")) {
        return Some(format!("cannot be scheduled: {}", refusal.message.as_deref().unwrap_or_default()));
    }
    status.container_statuses.iter().flatten().filter(|container| !container.ready).find_map(|container| {
        let state = container.state.as_ref()?;
        let waiting = state.waiting.clone().unwrap_or_default();
        match waiting.reason.as_deref().unwrap_or_default() {
            reason if reason.contains("Image") => Some(format!("cannot get the image {}", container.image)),
            "CreateContainerConfigError" => waiting.message,
            reason if reason == "CrashLoopBackOff" || state.terminated.is_some() => {
                Some(format!("keeps stopping; see kubectl logs {}", pod.name_any()))
            }
            _ => None,
        }
    })
}

/// What a pass saw, once every object was applied.
#[derive(Clone, Debug, Default)]
pub struct Observed {
    pub rollouts: Vec<Rollout>,
    /// `None` while a load balancer has no address.
    pub pcscf_address: Option<String>,
    /// Whether the published directory is of this generation and lists a ready pod of every role.
    pub is_listed: bool,
    /// One sentence for each Deployment whose pods are ready but cannot reach a store or the HSS.
    pub outages: Vec<String>,
}

impl Observed {
    pub fn verdict(&self) -> Verdict {
        let waiting = || self.rollouts.iter().filter(|rollout| !rollout.is_complete);
        let list = waiting().map(Rollout::describe).collect::<Vec<_>>().join(", ");
        let outages: String = self.outages.iter().map(|outage| format!("; {outage}")).collect();
        let (phase, reason, message) = if waiting().any(|rollout| rollout.is_overdue) {
            (Phase::Stalled, "ProgressDeadlineExceeded", format!("no progress for 10 minutes; waiting for {list}"))
        } else if !list.is_empty() {
            (Phase::Reconciling, "RollingOut", format!("waiting for {list}{outages}"))
        } else if !self.outages.is_empty() {
            (Phase::Reconciling, "Degraded", self.outages.join("; "))
        } else if !self.is_listed {
            (Phase::Reconciling, "PublishingDirectory", "waiting for the directory to list the ready pods".into())
        } else if self.pcscf_address.is_none() {
            (Phase::Reconciling, "AwaitingLoadBalancer", "the P-CSCF's load balancer has no address yet".into())
        } else {
            (Phase::Ready, "Serving", "phones can register".into())
        };
        Verdict::new(phase, reason, message)
    }
}

pub fn address(service: &Service) -> Option<String> {
    let spec = service.spec.as_ref()?;
    let port = u16::try_from(spec.ports.as_ref()?.first()?.port).ok()?;
    let host = if spec.type_.as_deref() == Some("LoadBalancer") {
        let ingress = service.status.as_ref()?.load_balancer.as_ref()?.ingress.as_ref()?.first()?;
        ingress.ip.as_ref().or(ingress.hostname.as_ref())?
    } else {
        spec.cluster_ip.as_ref()?
    };
    Some(host.parse::<IpAddr>().map_or_else(|_| format!("{host}:{port}"), |ip| SocketAddr::new(ip, port).to_string()))
}

/// The status that follows `last`. What this pass could not see stays as it was.
pub fn status(
    last: &ImsCoreStatus,
    generation: i64,
    verdict: &Verdict,
    observed: Option<&Observed>,
    counts: Option<Counts>,
    now: &Time,
) -> ImsCoreStatus {
    let condition = |phase: Phase| {
        let (type_, status) = (format!("{phase:?}"), if phase == verdict.phase { "True" } else { "False" });
        let unchanged = last.conditions.iter().find(|last| last.type_ == type_ && last.status == status);
        let has_message = phase == Phase::Ready || phase == verdict.phase;
        Condition {
            last_transition_time: unchanged.map_or(now, |last| &last.last_transition_time).clone(),
            observed_generation: Some(generation),
            reason: verdict.reason.into(),
            message: if has_message { verdict.message.clone() } else { String::new() },
            status: status.into(),
            type_,
        }
    };
    let workloads = observed.map(|seen| seen.rollouts.iter().map(|rollout| rollout.status.clone()).collect());
    let phases = [Phase::Ready, Phase::Reconciling, Phase::Stalled].map(condition);
    let others = last.conditions.iter().filter(|last| phases.iter().all(|phase| phase.type_ != last.type_));
    ImsCoreStatus {
        observed_generation: generation,
        conditions: phases.iter().chain(others).cloned().collect(),
        pools: last.pools.clone(),
        pcscf_address: observed.map_or(&last.pcscf_address, |seen| &seen.pcscf_address).clone(),
        counts: counts.unwrap_or(last.counts),
        workloads: workloads.unwrap_or_else(|| last.workloads.clone()),
    }
}

/// Sets the pools and their conditions, as observed at `generation` of the spec.
pub fn set_pools(status: &mut ImsCoreStatus, pools: &[PoolStatus], generation: Option<i64>, now: &Time) {
    status.pools = pools.to_vec();
    for PoolCondition { type_, holds, reason, mut message } in pool_conditions(pools) {
        message.truncate(message.floor_char_boundary(LONGEST_MESSAGE));
        let truth = if holds { "True" } else { "False" };
        let last = status.conditions.extract_if(.., |last| last.type_ == type_).next();
        let unchanged = last.filter(|last| last.status == truth);
        status.conditions.push(Condition {
            last_transition_time: unchanged.map_or_else(|| now.clone(), |last| last.last_transition_time),
            observed_generation: generation,
            reason: reason.into(),
            message,
            status: truth.into(),
            type_: type_.into(),
        });
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::jiff::Timestamp;

    use super::*;

    fn parse<T: serde::de::DeserializeOwned>(yaml: &str) -> T {
        serde_json::from_value(serde_saphyr::from_str(yaml).unwrap()).unwrap()
    }

    fn seen(status: &str, fewest: i32) -> Observed {
        let deployment =
            format!("{{metadata: {{name: a-hss, generation: 2}}, spec: {{replicas: 2}}, status: {{{status}}}}}");
        let rollouts = vec![Rollout::of_deployment(&parse(&deployment), fewest)];
        Observed { rollouts, pcscf_address: Some("10.0.0.1:5060".into()), is_listed: true, outages: Vec::new() }
    }

    const COMPLETE: &str = "observedGeneration: 2, replicas: 2, updatedReplicas: 2, availableReplicas: 2";

    #[test]
    fn ready_needs_a_complete_rollout_the_directory_and_an_address() {
        assert_eq!(seen(COMPLETE, 1).verdict().phase, Phase::Ready);
        for (observed, reason) in [
            (seen(&COMPLETE.replace("Generation: 2", "Generation: 1"), 1), "RollingOut"),
            (seen(&COMPLETE.replace(" replicas: 2", " replicas: 3"), 1), "RollingOut"),
            (seen(&COMPLETE.replace("updatedReplicas: 2", "updatedReplicas: 1"), 1), "RollingOut"),
            (seen(&COMPLETE.replace("availableReplicas: 2", "availableReplicas: 1"), 1), "RollingOut"),
            (seen(COMPLETE, 3), "RollingOut"),
            (Observed { outages: vec!["a-icscf is waiting for: HSS".into()], ..seen(COMPLETE, 1) }, "Degraded"),
            (Observed { is_listed: false, ..seen(COMPLETE, 1) }, "PublishingDirectory"),
            (Observed { pcscf_address: None, ..seen(COMPLETE, 1) }, "AwaitingLoadBalancer"),
        ] {
            let verdict = observed.verdict();
            assert_eq!((verdict.phase, verdict.reason), (Phase::Reconciling, reason));
        }
    }

    #[test]
    fn the_message_names_an_outage_also_during_a_rollout() {
        let outage = "a-icscf is waiting for: HSS";
        let message = |fewest| Observed { outages: vec![outage.into()], ..seen(COMPLETE, fewest) }.verdict().message;
        assert_eq!(message(1), outage);
        assert_eq!(message(3), format!("waiting for a-hss (0 of 3 ready); {outage}"));
    }

    #[test]
    fn a_pool_without_pods_is_complete_once_they_have_gone() {
        let rollout = |status| {
            let deployment = format!("{{metadata: {{generation: 2}}, spec: {{replicas: 0}}, status: {{{status}}}}}");
            Rollout::of_deployment(&parse(&deployment), 0)
        };
        assert!(rollout("observedGeneration: 2").is_complete);
        assert!(!rollout("observedGeneration: 2, replicas: 1").is_complete);
    }

    #[test]
    fn the_conditions_of_the_pools_follow_the_others_and_keep_their_times() {
        let at = |second| Time(Timestamp::from_second(second).unwrap());
        let next = |last: &ImsCoreStatus, pool: &str, second| {
            let mut status = status(last, 3, &seen(COMPLETE, 1).verdict(), None, None, &at(second));
            set_pools(&mut status, &[parse(&format!("{{name: a, intent: Serve, {pool}}}"))], Some(3), &at(second));
            status
        };
        let quiet = next(&ImsCoreStatus::default(), "health: Ready", 1);
        assert_eq!(next(&quiet, "health: Ready", 2), quiet);
        let failed = next(&quiet, "health: Failed, emptying: {moved: 5}", 3);
        let conditions: Vec<_> =
            failed.conditions.iter().map(|it| (&*it.type_, &*it.status, it.last_transition_time.clone())).collect();
        assert_eq!(conditions[0], ("Ready", "True", at(1)));
        assert_eq!(conditions[3..], [("Emptying", "True", at(3)), ("NoFitPool", "False", at(1))]);
    }

    #[test]
    fn an_overdue_rollout_stalls_until_the_spec_changes() {
        let overdue = "conditions: [{type: Progressing, status: 'False', reason: ProgressDeadlineExceeded}]";
        assert_eq!(seen(&format!("observedGeneration: 2, {overdue}"), 1).verdict().phase, Phase::Stalled);
        assert_eq!(seen(&format!("observedGeneration: 1, {overdue}"), 1).verdict().phase, Phase::Reconciling);
    }

    #[test]
    fn a_pod_that_cannot_start_says_why() {
        let waiting = |reason: &str| {
            let container = format!("{{image: 'x:1', ready: false, state: {{waiting: {{reason: {reason}}}}}}}");
            obstacle(&parse(&format!("{{metadata: {{name: p}}, status: {{containerStatuses: [{container}]}}}}")))
        };
        assert_eq!(waiting("ErrImagePull").unwrap(), "cannot get the image x:1");
        assert_eq!(waiting("ImagePullBackOff"), waiting("ErrImagePull"));
        assert_eq!(waiting("CrashLoopBackOff").unwrap(), "keeps stopping; see kubectl logs p");
        assert_eq!(waiting("ContainerCreating"), None);
    }

    #[test]
    fn the_address_is_the_load_balancers_if_there_is_one() {
        let of = |type_: &str, ingress: &str| {
            let spec = format!("{{type: {type_}, clusterIP: 'fd00::1', ports: [{{port: 5060}}]}}");
            address(&parse(&format!("{{spec: {spec}, status: {{loadBalancer: {{ingress: [{ingress}]}}}}}}")))
        };
        assert_eq!(of("NodePort", "").unwrap(), "[fd00::1]:5060");
        assert_eq!(of("LoadBalancer", "{hostname: lb.test}").unwrap(), "lb.test:5060");
        assert_eq!(of("LoadBalancer", ""), None);
    }

    #[test]
    fn a_status_changes_only_where_the_core_did() {
        let at = |second| Time(Timestamp::from_second(second).unwrap());
        let (observed, counts) = (seen(COMPLETE, 1), Counts { subscribers: Some(5), registered: Some(2) });
        let ready = status(&ImsCoreStatus::default(), 3, &observed.verdict(), Some(&observed), Some(counts), &at(1));
        assert_eq!(status(&ready, 3, &observed.verdict(), Some(&observed), None, &at(2)), ready);

        let failure = Failure::Refused { action: "apply".into(), message: "é".repeat(2000) };
        let stalled = status(&ready, 4, &Verdict::of_failure(&failure), None, None, &at(3));
        let conditions: Vec<_> =
            stalled.conditions.iter().map(|it| (&*it.type_, &*it.status, it.last_transition_time.clone())).collect();
        assert_eq!(
            conditions,
            [("Ready", "False", at(3)), ("Reconciling", "False", at(1)), ("Stalled", "True", at(3))]
        );
        assert_eq!((stalled.observed_generation, stalled.counts, &stalled.workloads), (4, counts, &ready.workloads));
        assert!(stalled.conditions[2].message.len() <= LONGEST_MESSAGE);
    }
}
