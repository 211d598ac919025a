//! The Services of the four roles.

use k8s_openapi::api::core::v1::{Service, ServicePort, ServiceSpec};

use super::parts::{cluster_ip_service, default, service_port, text};
use super::{Input, Object};
use crate::names::{IN_DIRECTORY, Role, suffix};
use crate::port;
use crate::spec::{Exposure, ServiceType, TrafficPolicy};

pub fn objects(input: &Input) -> Vec<Object> {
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
    let spec = ServiceSpec {
        cluster_ip: text("None"),
        selector: Some(role.labels(owner)),
        publish_not_ready_addresses: Some(false),
        ports: Some(vec![service_port("http", port::HTTP, "TCP")]),
        ..default()
    };
    Object::new(owner, role.headless_service(owner), labels, Service { spec: Some(spec), ..default() })
}

/// For those who cannot read the directory: phones, trunks and application servers.
fn for_sip(Input { owner, spec, .. }: &Input, role: Role, name: String, exposure: &Exposure) -> Object {
    let port = |name, protocol, port: i32, node_port| ServicePort { node_port, ..service_port(name, port, protocol) };
    let plain = |name, protocol| port(name, protocol, exposure.port, exposure.node_port);
    let mut ports = vec![plain("sip-udp", "UDP"), plain("sip-tcp", "TCP")];
    let tls = spec.pcscf.tls.as_ref().filter(|_| matches!(role, Role::Pcscf));
    ports.extend(tls.map(|tls| port("sip-tls", "TCP", tls.port, tls.node_port)));
    let traffic_policy = exposure.external_traffic_policy.unwrap_or(TrafficPolicy::Local);
    let sources = exposure.load_balancer_source_ranges.as_ref();
    let spec = ServiceSpec {
        type_: Some(format!("{:?}", exposure.type_)),
        selector: Some(role.labels(owner)),
        ports: Some(ports),
        external_traffic_policy: (exposure.type_ != ServiceType::ClusterIP).then(|| format!("{traffic_policy:?}")),
        load_balancer_class: exposure.load_balancer_class.clone(),
        load_balancer_source_ranges: sources.map(|networks| networks.iter().map(|it| it.0.clone()).collect()),
        ..default()
    };
    let mut service = Service { spec: Some(spec), ..default() };
    service.metadata.annotations.clone_from(&exposure.annotations);
    Object::new(owner, name, role.labels(owner), service)
}

fn admin(Input { owner, .. }: &Input) -> Object {
    let service = cluster_ip_service(Role::Hss.labels(owner), "admin", port::ADMIN);
    Object::new(owner, owner.child(suffix::ADMIN), Role::Hss.labels(owner), service)
}
