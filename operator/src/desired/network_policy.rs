//! The NetworkPolicies that say who may connect to which pod.
//!
//! Egress is not limited: phones, DNS, collectors and the API server can be anywhere.

use std::collections::BTreeSet;

use k8s_openapi::api::networking::v1::{
    IPBlock, NetworkPolicy, NetworkPolicyIngressRule, NetworkPolicyPeer, NetworkPolicyPort, NetworkPolicySpec,
};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, LabelSelectorRequirement};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString::Int;

use super::parts::{default, selector, text, texts};
use super::{Input, Object};
use crate::names::{COMPONENT, Labels, RedisInstance, Role};
use crate::port;
use crate::spec::NextHop;

pub fn objects(input: &Input) -> Vec<Object> {
    let Input { owner, spec, .. } = input;
    let tcp = |port, from| rule(&["TCP"], port, from);
    let sip = |port, from| rule(&["UDP", "TCP"], port, from);
    let policy = |name, labels: Labels, rules| {
        let (pod_selector, policy_types) = (Some(selector(labels.clone())), texts(&["Ingress"]));
        let spec = NetworkPolicySpec { pod_selector, policy_types, ingress: Some(rules), egress: None };
        Object::new(owner, name, labels, NetworkPolicy { spec: Some(spec), ..default() })
    };
    let mut trunks: BTreeSet<_> = spec.calls.trunk_peers.iter().flatten().map(|network| network.0.clone()).collect();
    trunks.extend(spec.calls.trunks.iter().flatten().filter_map(|trunk| network_of(&trunk.uri)));
    let trusted = spec.sip.trusted_peers.iter().flatten().map(|network| network.0.clone());
    let mut cscfs = peers(input, &["pcscf", "icscf", "scscf"]);
    cscfs.extend(trusted.chain(trunks).map(ip_block));

    let roles = Role::all(spec).map(|role| {
        let mut rules = match role {
            Role::Pcscf => {
                let tls = spec.pcscf.tls.as_ref().map(|_| tcp(port::TLS, None));
                let emergency = spec.pcscf.emergency_route.as_ref().and_then(network_of).map(ip_block);
                let core = cscfs.iter().cloned().chain(emergency).collect();
                [sip(port::SIP, None), sip(port::CORE_SIP, Some(core))].into_iter().chain(tls).collect()
            }
            Role::Icscf | Role::Scscf(_) => vec![sip(port::SIP, Some(cscfs.clone()))],
            Role::Hss => vec![
                tcp(port::CX, Some(peers(input, &["icscf", "scscf"]))),
                tcp(port::ADMIN, spec.network_policy.admin_from.clone()),
            ],
        };
        rules.push(tcp(role.http_port(spec), spec.network_policy.metrics_from.clone()));
        policy(role.name(owner), role.labels(owner), rules)
    });
    let stores = RedisInstance::managed(spec).map(|redis| {
        let holds_state = !redis.holds_subscribers() || spec.redis.state.is_none();
        let users: &[_] = if holds_state { &["pcscf", "scscf", "hss"] } else { &["hss"] };
        policy(redis.name(owner), redis.labels(owner), vec![tcp(port::REDIS, Some(peers(input, users)))])
    });
    roles.chain(stores).collect()
}

/// Without `from`, anyone may connect.
fn rule(protocols: &[&str], port: u16, from: Option<Vec<NetworkPolicyPeer>>) -> NetworkPolicyIngressRule {
    let port = |protocol| NetworkPolicyPort { port: Some(Int(port.into())), protocol: text(protocol), end_port: None };
    NetworkPolicyIngressRule { ports: Some(protocols.iter().copied().map(port).collect()), from }
}

/// The core's pods of these components.
fn peers(Input { owner, spec, .. }: &Input, components: &[&str]) -> Vec<NetworkPolicyPeer> {
    let any_of = LabelSelectorRequirement { key: COMPONENT.into(), operator: "In".into(), values: texts(components) };
    let pod_selector = Some(LabelSelector { match_expressions: Some(vec![any_of]), ..selector(owner.labels()) });
    // No selector matches a pod on the host network, whose packets have its node's address.
    let nodes = spec.pcscf.host_nodes().iter().filter(|_| components.contains(&"pcscf"));
    let nodes = nodes.map(|node| ip_block(single_host(&node.address)));
    [NetworkPolicyPeer { pod_selector, ..default() }].into_iter().chain(nodes).collect()
}

fn ip_block(cidr: String) -> NetworkPolicyPeer {
    NetworkPolicyPeer { ip_block: Some(IPBlock { cidr, except: None }), ..default() }
}

fn single_host(ip: &str) -> String {
    format!("{ip}/{}", if ip.contains(':') { 128 } else { 32 })
}

/// The network of this one host, if it is given by its address.
fn network_of(hop: &NextHop) -> Option<String> {
    hop.ip().map(|ip| single_host(&ip.to_string()))
}
