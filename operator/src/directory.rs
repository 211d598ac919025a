//! The directory of a core, as its EndpointSlices give it.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use ims_runtime::directory::config_map::KEY;
use ims_runtime::directory::{Address, Directory, IdentityRange, Pool, RangedHss};
use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::api::discovery::v1::{Endpoint, EndpointSlice};
use kube::ResourceExt;

use crate::desired::Object;
use crate::failure::Failure;
use crate::names::{Owner, POOL, Role, suffix};
use crate::pools::Readiness;
use crate::spec::{self, Health, ImsCore, Intent, OtherHss, PoolStatus};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Listing {
    pub directory: Directory,
    /// The Deployments that should have pods and have no ready endpoint.
    pub unready: Vec<String>,
}

/// Ordered from the best destination to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum EndpointState {
    Ready,
    /// Told to stop, and serving through its drain delay.
    Leaving,
    NotReady,
    Terminating,
}

impl EndpointState {
    fn of(endpoint: &Endpoint) -> Self {
        let conditions = endpoint.conditions.clone().unwrap_or_default();
        match (conditions.terminating, conditions.ready) {
            (Some(true), _) if conditions.serving == Some(true) => Self::Leaving,
            (Some(true), _) => Self::Terminating,
            (_, Some(false)) => Self::NotReady,
            _ => Self::Ready,
        }
    }
}

/// A Service always has a slice, if only an empty one. With none, the Service itself was deleted and its pods are
/// still there, so the role keeps its entries from `last` until the Service is back.
pub fn listing(core: &ImsCore, slices: &[&EndpointSlice], pools: &[PoolStatus], last: &Directory) -> Listing {
    let owner = Owner::of(core);
    let Listing { mut directory, mut unready } = Listing::default();
    let removed = pools.iter().filter(|pool| pool.intent == Intent::Remove && !pool.is_gone()).map(|pool| {
        let pool = spec::Pool { weight: 0, ..spec::Pool::named(&pool.name) };
        let listed = last.pool(&pool.scscf_name(&core.spec.domain));
        spec::Pool { capabilities: listed.map(|listed| listed.capabilities.clone()), ..pool }
    });
    let removed: Vec<_> = removed.collect();
    let status = |pool: &spec::Pool| pools.iter().find(|status| status.name == pool.name).cloned().unwrap_or_default();
    for role in Role::all(&core.spec).chain(removed.iter().map(Role::Scscf)) {
        let pods = pods(slices, &role.headless_service(&owner));
        // With no pod ready, those in the next best state are listed: they serve, or at least answer 5xx promptly.
        let best = pods.iter().flat_map(BTreeMap::values).min().copied();
        let is_wanted =
            !matches!(role, Role::Scscf(pool) if pool.workload.is_off() || status(pool).intent != Intent::Serve);
        if is_wanted && best != Some(EndpointState::Ready) {
            unready.push(role.name(&owner));
        }
        let replicas = pods.as_ref().map(|pods| {
            let chosen = pods.iter().filter(|(_, state)| Some(**state) == best);
            chosen.map(|(ip, _)| Address::Ip(SocketAddr::new(*ip, role.core_port()))).collect()
        });
        match role {
            Role::Pcscf => directory.pcscf = replicas.unwrap_or_else(|| last.pcscf.clone()),
            Role::Icscf => directory.icscf = replicas.unwrap_or_else(|| last.icscf.clone()),
            Role::Hss => directory.hss = replicas.unwrap_or_else(|| last.hss.clone()),
            Role::Scscf(pool) => {
                let name = pool.scscf_name(&core.spec.domain);
                directory.scscf.push(Pool {
                    // A stopped pool counts as failed: its pods keep answering for a while, but its users have moved.
                    failed: status(pool).health.is_failed() || status(pool).health == Health::Stopped,
                    replicas: replicas.or_else(|| Some(last.pool(&name)?.replicas.clone())).unwrap_or_default(),
                    capabilities: pool.capabilities.clone().unwrap_or_default(),
                    weight: if pool.takes_users() { pool.weight.unsigned_abs() } else { 0 },
                    name,
                });
            }
        }
        // A pod sends before it is ready and while it drains, so all of them are trusted.
        if role.is_cscf() {
            directory.peers.extend(pods.map_or_else(|| last.peers.clone(), |pods| pods.into_keys().collect()));
        }
    }
    directory.slf = other_hsss(core).unwrap_or_else(|_| last.slf.clone());
    directory.peers.sort();
    directory.peers.dedup();
    Listing { directory, unready }
}

/// The readiness of every pool that has a Service, whether the spec names it or not.
pub fn readiness(owner: &Owner, slices: &[&EndpointSlice]) -> Readiness {
    let of = |name: &String| {
        let pods = pods(slices, &Role::Scscf(&spec::Pool::named(name)).headless_service(owner))?;
        Some((name.clone(), pods.values().any(|state| *state == EndpointState::Ready)))
    };
    slices.iter().filter_map(|slice| slice.labels().get(POOL)).filter_map(of).collect()
}

/// Parses `hss.others` as the CSCFs will, because the CRD's schema cannot compare the ends of a range.
pub fn other_hsss(core: &ImsCore) -> Result<Vec<RangedHss>, Failure> {
    let read = |hss: &OtherHss| {
        let invalid = |cause| Failure::HssInvalid { name: hss.name.clone(), cause };
        let ranges = hss.ranges.iter().cloned().map(IdentityRange::try_from).collect::<Result<_, _>>();
        let replicas = hss.addresses.iter().map(|address| address.parse()).collect::<Result<_, _>>();
        Ok(RangedHss { name: hss.name.clone(), ranges: ranges.map_err(invalid)?, replicas: replicas.map_err(invalid)? })
    };
    core.spec.hss.others.iter().flatten().map(read).collect()
}

/// The pods of a Service, or `None` if it has no slice. A pod that moves between slices may be in two.
fn pods(slices: &[&EndpointSlice], service: &str) -> Option<BTreeMap<IpAddr, EndpointState>> {
    let is_its =
        |slice: &&&EndpointSlice| slice.labels().get("kubernetes.io/service-name").is_some_and(|s| s == service);
    let mut slices = slices.iter().filter(is_its).peekable();
    slices.peek()?;
    let mut pods = BTreeMap::new();
    for endpoint in slices.flat_map(|slice| &slice.endpoints) {
        if let Some(ip) = endpoint.addresses.first().and_then(|address| address.parse().ok()) {
            let state = EndpointState::of(endpoint);
            pods.entry(ip).and_modify(|known: &mut EndpointState| *known = state.min(*known)).or_insert(state);
        }
    }
    Some(pods)
}

pub fn config_map(owner: &Owner, directory: &Directory) -> Object {
    let text = serde_saphyr::to_string(directory).expect("a directory can be written as YAML");
    let config_map = ConfigMap { data: Some([(KEY.into(), text)].into()), ..Default::default() };
    Object::new(owner, owner.child(suffix::DIRECTORY), owner.labels(), config_map)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::test_core;

    fn slice(service: &str, pods: &[(&str, EndpointState)]) -> EndpointSlice {
        let endpoint = |(ip, state): &(&str, EndpointState)| {
            let conditions = json!({
                "ready": *state == EndpointState::Ready,
                "serving": matches!(state, EndpointState::Ready | EndpointState::Leaving),
                "terminating": matches!(state, EndpointState::Leaving | EndpointState::Terminating),
            });
            json!({"addresses": [ip], "conditions": conditions})
        };
        let mut labels = json!({"kubernetes.io/service-name": service});
        if let Some((_, pool)) = service.split_once("-scscf-") {
            labels[POOL] = json!(pool);
        }
        serde_json::from_value(json!({
            "metadata": {"labels": labels},
            "addressType": "IPv4",
            "endpoints": pods.iter().map(endpoint).collect::<Vec<_>>(),
        }))
        .unwrap()
    }

    fn list(spec: &str, slices: &[EndpointSlice], last: &Directory) -> Listing {
        listing(&test_core("a", spec), &slices.iter().collect::<Vec<_>>(), &[], last)
    }

    #[test]
    fn ready_pods_take_traffic_and_every_cscf_is_trusted() {
        use EndpointState::*;
        let slices = [
            slice("a-pcscf-core", &[("10.0.0.1", Ready), ("10.0.0.2", Terminating)]),
            slice("a-icscf", &[("10.0.1.2", Ready), ("10.0.1.3", NotReady)]),
            slice("a-icscf", &[("10.0.1.1", Ready), ("10.0.1.2", Ready)]),
            slice("a-scscf-video", &[("10.0.2.1", Ready), ("10.0.2.2", Leaving)]),
            slice("a-hss", &[("2001:db8::1", Ready)]),
            slice("b-icscf", &[("10.9.9.9", Ready)]),
        ];
        let listing =
            list("scscf: {pools: [{name: video, capabilities: [4], weight: 3}]}", &slices, &Directory::default());
        let expected = "
            pcscf: [10.0.0.1:5070]
            icscf: [10.0.1.1:5060, 10.0.1.2:5060]
            scscf: [{name: 'sip:video.scscf.ims.test', capabilities: [4], weight: 3, replicas: [10.0.2.1:5060]}]
            hss: ['[2001:db8::1]:50051']
            peers: [10.0.0.1, 10.0.0.2, 10.0.1.1, 10.0.1.2, 10.0.1.3, 10.0.2.1, 10.0.2.2]";
        assert_eq!(listing, Listing { directory: expected.parse().unwrap(), unready: vec![] });

        let published = config_map(&Owner::of(&test_core("a", "")), &listing.directory);
        assert_eq!(published.manifest["data"][KEY].as_str().unwrap().parse(), Ok(listing.directory));
    }

    #[test]
    fn pools_that_fail_or_leave_are_marked_and_stay_listed_until_they_are_empty() {
        use EndpointState::*;
        let slices = [
            slice("a-scscf-back", &[("10.0.2.1", Ready)]),
            slice("a-scscf-drained", &[("10.0.2.2", Leaving)]),
            slice("a-scscf-removed", &[("10.0.2.3", Ready), ("10.0.2.4", NotReady)]),
            slice("a-scscf-gone", &[]),
        ];
        let slices: Vec<_> = slices.iter().collect();
        let core =
            test_core("a", "scscf: {pools: [{name: back}, {name: drained, drain: true}, {name: z, replicas: 0}]}");
        let seen = [("back", true), ("drained", false), ("removed", true), ("gone", false)];
        assert_eq!(readiness(&Owner::of(&core), &slices), seen.map(|(name, is)| (name.into(), is)).into());

        let pools = [
            ("back", Intent::Serve, Health::Returning),
            ("drained", Intent::Drain, Health::Unready),
            ("removed", Intent::Remove, Health::Ready),
            ("gone", Intent::Remove, Health::Stopped),
        ];
        let pools =
            pools.map(|(name, intent, health)| PoolStatus { name: name.into(), intent, health, emptying: None });
        let last = "scscf: [{name: 'sip:removed.scscf.ims.test', capabilities: [4]}]".parse().unwrap();
        let listing = listing(&core, &slices, &pools, &last);
        let expected = "
            scscf:
              - {name: 'sip:back.scscf.ims.test', failed: true, replicas: [10.0.2.1:5060]}
              - {name: 'sip:drained.scscf.ims.test', weight: 0, replicas: [10.0.2.2:5060]}
              - {name: 'sip:z.scscf.ims.test', weight: 0}
              - {name: 'sip:removed.scscf.ims.test', weight: 0, capabilities: [4], replicas: [10.0.2.3:5060]}
            peers: [10.0.2.1, 10.0.2.2, 10.0.2.3, 10.0.2.4]";
        assert_eq!(listing.directory, expected.parse().unwrap());
        assert_eq!(listing.unready, ["a-hss", "a-icscf", "a-pcscf"]);
    }

    #[test]
    fn other_hsss_are_published_and_a_faulty_one_leaves_the_earlier_list() {
        let spec =
            |range| format!("hss: {{others: [{{name: b, ranges: ['{range}', '00102*'], addresses: ['b:50051']}}]}}");
        let expected: Directory =
            "slf: [{name: b, ranges: ['100-199', '00102*'], replicas: ['b:50051']}]".parse().unwrap();
        let good = list(&spec("100-199"), &[], &Directory::default()).directory;
        let published = config_map(&Owner::of(&test_core("a", "")), &good);
        assert_eq!(published.manifest["data"][KEY].as_str().unwrap().parse::<Directory>().unwrap().slf, expected.slf);

        assert_eq!(list(&spec("100-99"), &[], &good).directory.slf, expected.slf);
        let message = other_hsss(&test_core("a", &spec("100-99"))).unwrap_err().to_string();
        assert!(message.contains("the HSS b") && message.contains("equally long"), "{message}");
        assert_eq!(list("", &[], &good).directory.slf, []);
    }

    #[test]
    fn with_no_pod_ready_the_running_ones_are_listed() {
        let slices =
            [slice("a-icscf", &[("10.0.1.1", EndpointState::NotReady), ("10.0.1.2", EndpointState::Terminating)])];
        let listing = list("", &slices, &Directory::default());
        assert_eq!(listing.directory.icscf, ["10.0.1.1:5060".parse().unwrap()]);
        assert!(listing.unready.contains(&"a-icscf".into()));
    }

    #[test]
    fn a_lone_pod_that_leaves_serves_while_its_successor_starts() {
        let slices = [slice("a-icscf", &[("10.0.1.1", EndpointState::NotReady), ("10.0.1.2", EndpointState::Leaving)])];
        assert_eq!(list("", &slices, &Directory::default()).directory.icscf, ["10.0.1.2:5060".parse().unwrap()]);
    }

    #[test]
    fn a_deleted_service_keeps_its_entries_and_an_empty_one_does_not() {
        let last: Directory = "
            pcscf: [10.0.0.1:5070]
            icscf: [10.0.1.1:5060]
            scscf: [{name: 'sip:scscf.ims.test', replicas: [10.0.2.1:5060]}]
            hss: [10.0.3.1:50051]
            peers: [10.0.0.1]"
            .parse()
            .unwrap();
        assert_eq!(list("", &[], &last).directory, last);

        let empty = ["a-pcscf-core", "a-icscf", "a-scscf-default", "a-hss"].map(|service| slice(service, &[]));
        assert_eq!(list("", &empty, &last).directory, "scscf: [{name: 'sip:scscf.ims.test'}]".parse().unwrap());
    }
}
