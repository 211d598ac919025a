//! The Services of the four roles, and the NetworkPolicies that say who may connect to which pod.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde_json::{Value, json};

use super::{Input, Kind, Object};
use crate::names::{COMPONENT, IN_DIRECTORY, RedisInstance, Role, suffix};
use crate::port;
use crate::spec::{Exposure, NextHop, ServiceType, TrafficPolicy};

pub fn services(input: &Input) -> Vec<Object> {
    let Input { owner, spec, .. } = input;
    let mut services: Vec<_> = Role::all(spec).map(|role| headless(input, role)).collect();
    services.extend([for_sip(input, Role::Pcscf, Role::Pcscf.name(owner), &spec.pcscf.service), admin(input)]);
    services.extend(spec.icscf.service.iter().map(|it| for_sip(input, Role::Icscf, owner.child(suffix::TRUNKS), it)));
    services.extend(spec.scscf.pools.iter().map(|pool| {
        for_sip(input, Role::Scscf(pool), owner.pool_service(pool), &pool.service.clone().unwrap_or_default())
    }));
    services
}

/// Nothing is sent to it. Its EndpointSlices make the directory, and tell Prometheus where the metrics are.
fn headless(Input { owner, .. }: &Input, role: Role) -> Object {
    let mut labels = role.labels(owner);
    labels.insert(IN_DIRECTORY.into(), "true".into());
    let fields = json!({"spec": {
        "clusterIP": "None",
        "selector": role.labels(owner),
        "publishNotReadyAddresses": false,
        "ports": [{"name": "http", "port": port::HTTP, "targetPort": "http", "protocol": "TCP"}],
    }});
    Object::new(owner, Kind::Service, role.headless_service(owner), labels, fields)
}

/// For those who cannot read the directory: phones, trunks and application servers.
fn for_sip(Input { owner, spec, .. }: &Input, role: Role, name: String, exposure: &Exposure) -> Object {
    let port = |name, protocol, port, node_port: Option<i32>| json!({"name": name, "port": port, "targetPort": name, "protocol": protocol, "nodePort": node_port});
    let plain = |name, protocol| port(name, protocol, exposure.port, exposure.node_port);
    let mut ports = vec![plain("sip-udp", "UDP"), plain("sip-tcp", "TCP")];
    let tls = spec.pcscf.tls.as_ref().filter(|_| matches!(role, Role::Pcscf));
    ports.extend(tls.map(|tls| port("sip-tls", "TCP", tls.port, tls.node_port)));
    let traffic_policy = exposure.external_traffic_policy.unwrap_or(TrafficPolicy::Local);
    let is_external = exposure.type_ != ServiceType::ClusterIP;
    let fields = json!({
        "metadata": {"annotations": exposure.annotations},
        "spec": {
            "type": exposure.type_,
            "selector": role.labels(owner),
            "ports": ports,
            "externalTrafficPolicy": is_external.then_some(traffic_policy),
            "loadBalancerClass": exposure.load_balancer_class,
            "loadBalancerSourceRanges": exposure.load_balancer_source_ranges,
        },
    });
    Object::new(owner, Kind::Service, name, role.labels(owner), fields)
}

fn admin(Input { owner, .. }: &Input) -> Object {
    let fields = json!({"spec": {
        "type": "ClusterIP",
        "selector": Role::Hss.labels(owner),
        "ports": [{"name": "admin", "port": port::ADMIN, "targetPort": "admin", "protocol": "TCP"}],
    }});
    Object::new(owner, Kind::Service, owner.child(suffix::ADMIN), Role::Hss.labels(owner), fields)
}

/// They limit what comes in. What goes out is free: phones, DNS, collectors and the API server can be anywhere.
pub fn policies(input: &Input) -> Vec<Object> {
    let Input { owner, spec, .. } = input;
    let pods = |components: &[&str]| {
        let component = json!({"key": COMPONENT, "operator": "In", "values": components});
        json!({"podSelector": {"matchLabels": owner.labels(), "matchExpressions": [component]}})
    };
    let tcp = |port, from: Value| json!({"ports": [{"port": port, "protocol": "TCP"}], "from": from});
    let sip = |port, from: Value| {
        let ports = ["UDP", "TCP"].map(|protocol| json!({"port": port, "protocol": protocol}));
        json!({"ports": ports, "from": from})
    };
    let policy = |name, labels, rules: Vec<Value>| {
        let fields = json!({"podSelector": {"matchLabels": labels}, "policyTypes": ["Ingress"], "ingress": rules});
        Object::new(owner, Kind::NetworkPolicy, name, labels, json!({"spec": fields}))
    };
    let block = |network: &str| json!({"ipBlock": {"cidr": network}});
    let trusted = spec.sip.trusted_peers.iter().flatten().map(|network| block(&network.0));
    let mut trunks: BTreeSet<_> = spec.calls.trunk_peers.iter().flatten().map(|network| network.0.clone()).collect();
    trunks.extend(spec.calls.trunks.iter().flatten().filter_map(|trunk| network_of(&trunk.uri)));
    let outsiders = trusted.chain(trunks.iter().map(|network| block(network)));
    // No selector matches a pod on the host network, whose packets are its node's.
    let nodes = spec.pcscf.host_nodes().iter().map(|node| {
        let length = if node.address.contains(':') { 128 } else { 32 };
        json!({"ipBlock": {"cidr": format!("{}/{length}", node.address)}})
    });
    let peers = |components: &[&str]| {
        let mut peers = vec![pods(components)];
        peers.extend(nodes.clone().filter(|_| components.contains(&"pcscf")));
        peers
    };
    let cscfs: Vec<_> = peers(&["pcscf", "icscf", "scscf"]).into_iter().chain(outsiders).collect();

    let roles = Role::all(spec).map(|role| {
        let mut rules = match role {
            Role::Pcscf => {
                let tls = spec.pcscf.tls.as_ref().map(|_| tcp(port::TLS, Value::Null));
                let emergency = spec.pcscf.emergency_route.as_ref().and_then(network_of).map(|it| block(&it));
                let core = cscfs.iter().cloned().chain(emergency).collect();
                [sip(port::SIP, Value::Null), sip(port::CORE_SIP, core)].into_iter().chain(tls).collect()
            }
            Role::Icscf | Role::Scscf(_) => vec![sip(port::SIP, json!(cscfs))],
            Role::Hss => vec![
                tcp(port::CX, json!([pods(&["icscf", "scscf"])])),
                tcp(port::ADMIN, json!(spec.network_policy.admin_from)),
            ],
        };
        rules.push(tcp(role.http_port(spec), json!(spec.network_policy.metrics_from)));
        policy(role.name(owner), role.labels(owner), rules)
    });
    let stores = RedisInstance::managed(spec).map(|redis| {
        let holds_state = !redis.holds_subscribers() || spec.redis.state.is_none();
        let users: &[_] = if holds_state { &["pcscf", "scscf", "hss"] } else { &["hss"] };
        policy(redis.name(owner), redis.labels(owner), vec![tcp(port::REDIS, json!(peers(users)))])
    });
    roles.chain(stores).collect()
}

/// The network of this one host, if it is given by its address.
fn network_of(hop: &NextHop) -> Option<String> {
    hop.ip().map(|ip| format!("{ip}/{}", if matches!(ip, IpAddr::V4(_)) { 32 } else { 128 }))
}
