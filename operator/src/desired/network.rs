//! The Services of the four roles, and the NetworkPolicies that say who may connect to which pod.

use serde_json::{Value, json};

use super::{Input, Kind, Object};
use crate::names::{COMPONENT, IN_DIRECTORY, Redis, Role, port, suffix};
use crate::spec::{ServiceType, TrafficPolicy};

pub fn services(input: &Input) -> Vec<Object> {
    Role::all(input.spec).map(|role| headless(input, role)).chain([for_phones(input), admin(input)]).collect()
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

fn for_phones(input: &Input) -> Object {
    let exposure = &input.spec.pcscf.service;
    let port = |name, protocol, port, node_port: Option<i32>| json!({"name": name, "port": port, "targetPort": name, "protocol": protocol, "nodePort": node_port});
    let plain = |name, protocol| port(name, protocol, exposure.port, exposure.node_port);
    let mut ports = vec![plain("sip-udp", "UDP"), plain("sip-tcp", "TCP")];
    ports.extend(input.spec.pcscf.tls.as_ref().map(|tls| port("sip-tls", "TCP", tls.port, tls.node_port)));
    let traffic_policy = exposure.external_traffic_policy.unwrap_or(TrafficPolicy::Local);
    let is_external = exposure.type_ != ServiceType::ClusterIP;
    let fields = json!({
        "metadata": {"annotations": exposure.annotations},
        "spec": {
            "type": exposure.type_,
            "selector": Role::Pcscf.labels(&input.owner),
            "ports": ports,
            "externalTrafficPolicy": is_external.then_some(traffic_policy),
            "loadBalancerClass": exposure.load_balancer_class,
            "loadBalancerSourceRanges": exposure.load_balancer_source_ranges,
        },
    });
    input.role_object(Kind::Service, Role::Pcscf, fields)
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
    let trusted = spec.sip.trusted_peers.iter().flatten().map(|network| json!({"ipBlock": {"cidr": network}}));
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
    let cscfs: Value = peers(&["pcscf", "icscf", "scscf"]).into_iter().chain(trusted).collect();

    let roles = Role::all(spec).map(|role| {
        let mut rules = match role {
            Role::Pcscf => {
                let tls = spec.pcscf.tls.as_ref().map(|_| tcp(port::TLS, Value::Null));
                [sip(port::SIP, Value::Null), sip(port::CORE_SIP, cscfs.clone())].into_iter().chain(tls).collect()
            }
            Role::Icscf | Role::Scscf(_) => vec![sip(port::SIP, cscfs.clone())],
            Role::Hss => vec![
                tcp(port::CX, json!([pods(&["icscf", "scscf"])])),
                tcp(port::ADMIN, json!(spec.network_policy.admin_from)),
            ],
        };
        rules.push(tcp(role.http_port(spec), json!(spec.network_policy.metrics_from)));
        policy(role.name(owner), role.labels(owner), rules)
    });
    let stores = Redis::managed(spec).map(|redis| {
        let users: &[_] = match (redis.holds_subscribers(), spec.redis.state.is_some()) {
            (true, false) => &["pcscf", "scscf", "hss"],
            (true, true) => &["hss"],
            (false, _) => &["pcscf", "scscf"],
        };
        policy(redis.name(owner), redis.labels(owner), vec![tcp(port::REDIS, json!(peers(users)))])
    });
    roles.chain(stores).collect()
}
