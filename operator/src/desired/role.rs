//! The Deployment of a role or pool, with its settings, disruption budget and autoscaler.

use std::net::{Ipv6Addr, SocketAddr};

use k8s_openapi::api::apps::v1::{Deployment, DeploymentSpec, DeploymentStrategy, RollingUpdateDeployment};
use k8s_openapi::api::autoscaling::v2::{
    CrossVersionObjectReference, HorizontalPodAutoscaler, HorizontalPodAutoscalerSpec, MetricSpec, MetricTarget,
    ResourceMetricSource,
};
use k8s_openapi::api::core::v1::{
    ConfigMap, ConfigMapVolumeSource, Container, ContainerPort, HTTPGetAction, Probe, SecretVolumeSource, Volume,
    VolumeMount,
};
use k8s_openapi::api::policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString::{Int, String as Text};

use super::parts::{container_port, default, selector, text, texts};
use super::pod::{Environment, Template};
use super::{Input, Object, ipsec, settings};
use crate::names::{Key, RedisInstance, Role, suffix};
use crate::port;
use crate::spec::{Autoscaling, Ipsec, Pcscf};

const SETTINGS_DIRECTORY: &str = "/etc/ims/settings";
const SETTINGS_FILE: &str = "ims.yaml";
const USER: i64 = 65532;

pub fn objects(input: &Input, role: Role) -> Vec<Object> {
    let settings = settings::file(input, role);
    let budget = PodDisruptionBudgetSpec {
        selector: Some(selector(role.labels(&input.owner))),
        // With minAvailable, a single replica would block a node's drain.
        max_unavailable: Some(Int(1)),
        unhealthy_pod_eviction_policy: text("AlwaysAllow"),
        ..default()
    };
    let mut objects = vec![
        deployment(input, role, &settings),
        input.role_object(role, ConfigMap { data: Some([(SETTINGS_FILE.into(), settings)].into()), ..default() }),
        input.role_object(role, PodDisruptionBudget { spec: Some(budget), ..default() }),
    ];
    objects.extend(role.workload(input.spec).autoscaling.as_ref().map(|range| autoscaler(input, role, range)));
    objects
}

fn deployment(input: &Input, role: Role, settings: &str) -> Object {
    let Input { owner, spec, .. } = input;
    let workload = role.workload(spec);
    // An autoscaler owns `replicas` when there is one; setting it here would undo its work.
    let is_autoscaled = workload.autoscaling.is_some() || input.cluster.autoscaled.contains(&role.name(owner));
    let (volumes, mounts): (_, Vec<_>) = volumes(input, role).into_iter().unzip();
    let template = Template {
        labels: role.labels(owner),
        custom: &workload.pod,
        user: USER,
        service_account: role.is_cscf().then(|| owner.child(suffix::CSCF)),
        grace_seconds: spec.drain.delay_seconds.saturating_add(spec.drain.timeout_seconds).saturating_add(5),
        settings,
        env: environment(input, role),
        container: container(input, role, mounts),
        volumes,
    };
    let update = RollingUpdateDeployment { max_unavailable: Some(Int(0)), max_surge: Some(Text("25%".into())) };
    let mut deployment = DeploymentSpec {
        replicas: (!is_autoscaled || workload.is_off()).then_some(workload.replicas.unwrap_or(1)),
        selector: selector(role.labels(owner)),
        strategy: Some(DeploymentStrategy { type_: text("RollingUpdate"), rolling_update: Some(update) }),
        // Time for the directory and kube-proxy to learn of a new pod before an old one leaves.
        min_ready_seconds: Some(2),
        revision_history_limit: Some(2),
        template: template.build(input),
        ..default()
    };
    if let (Role::Pcscf, Some(ipsec)) = (role, &spec.pcscf.ipsec) {
        ipsec::adapt(&mut deployment, ipsec);
    }
    input.role_object(role, Deployment { spec: Some(deployment), ..default() })
}

fn container(input: &Input, role: Role, mounts: Vec<VolumeMount>) -> Container {
    let probe = |path, period, failures| Probe {
        http_get: Some(HTTPGetAction { path: text(path), port: Text("http".into()), ..default() }),
        period_seconds: Some(period),
        timeout_seconds: Some(3),
        failure_threshold: Some(failures),
        ..default()
    };
    // Once started, the P-CSCF stays in its Service while Redis is unreachable, so that phones get a 503 and not silence.
    // It must go unready within the drain delay: kube-proxy keeps a UDP flow on a pod while this probe passes.
    let readiness = match role {
        Role::Pcscf => probe("/drainz", 1, 2),
        // They still carry calls without a store or the HSS, so they go unready only if another replica has both.
        Role::Icscf | Role::Scscf(_) => probe("/readyz?serving", 2, 2),
        Role::Hss => probe("/readyz", 2, 2),
    };
    let image = role.workload(input.spec).image.as_ref().or(input.spec.image.as_ref());
    Container {
        name: role.component().into(),
        image: text(image.unwrap_or(&input.defaults.image)),
        command: texts(&["/usr/local/bin/ims", role.component()]),
        args: Some(arguments(input, role)),
        ports: Some(ports(input, role)),
        volume_mounts: Some(mounts),
        startup_probe: matches!(role, Role::Pcscf).then(|| probe("/readyz", 1, 600)),
        readiness_probe: Some(readiness),
        liveness_probe: Some(probe("/healthz", 10, 6)),
        ..default()
    }
}

/// The listening addresses. Those that `kubectl port-forward` should reach are bound to the wildcard.
fn arguments(input: &Input, role: Role) -> Vec<String> {
    let any = |flag: &str, port| format!("--{flag}={}", SocketAddr::new(input.defaults.wildcard, port));
    let http = role.http_port(input.spec);
    // A node may have public interfaces, so on the host network only the pod's IP is bound.
    let http = if role.is_on_host_network(input.spec) { on_pod_ip("http", http) } else { any("http", http) };
    let mut arguments = vec![format!("--config={SETTINGS_DIRECTORY}/{SETTINGS_FILE}"), http];
    arguments.extend(match role {
        Role::Pcscf => [access_arguments(input), vec![on_pod_ip("core-sip", role.core_port())]].concat(),
        Role::Icscf | Role::Scscf(_) => vec![on_pod_ip("sip", role.core_port())],
        Role::Hss => vec![on_pod_ip("cx", role.core_port()), any("admin", port::ADMIN)],
    });
    // A Path outlives the pod that wrote it. Only on the host network does the next pod have the same address.
    if matches!(role, Role::Pcscf) && !role.is_on_host_network(input.spec) {
        arguments.push(format!("--core-advertise=pcscf.{}:{}", input.spec.domain, role.core_port()));
    }
    arguments
}

fn on_pod_ip(flag: &str, port: u16) -> String {
    format!("--{flag}=[$(POD_IP)]:{port}")
}

/// Where phones reach the P-CSCF. TLS listens beside plain SIP.
fn access_arguments(Input { spec, defaults, .. }: &Input) -> Vec<String> {
    let Pcscf { advertise, ipsec, tls, .. } = &spec.pcscf;
    let attachment = ipsec.as_ref().and_then(|ipsec| ipsec.attachment.as_ref());
    // An attachment can have IPv6 in a cluster that has not.
    let has_ipv6 = attachment.is_some_and(|attachment| attachment.ips().any(|ip| ip.contains(':')));
    let wildcard = if has_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { defaults.wildcard };
    let sip = if Role::Pcscf.is_on_host_network(spec) {
        on_pod_ip("sip", port::SIP)
    } else {
        format!("--sip={}", SocketAddr::new(wildcard, port::SIP))
    };
    let attached = attachment.and(ipsec.as_ref()).map(Ipsec::sip_addresses).and_then(|all| all.into_iter().next());
    let advertised = advertise.clone().or(attached).unwrap_or_else(|| "$(POD_IP)".into());
    // An advertised host is the Service's, whose port for TLS need not be the pod's.
    let tls = tls.as_ref().zip(advertise.as_ref()).map(|(tls, advertise)| {
        let host = advertise.rsplit_once(':').filter(|(_, port)| !port.ends_with(']'));
        format!("--tls-advertise={}:{}", host.map_or(advertise.as_str(), |(host, _)| host), tls.port)
    });
    [sip, format!("--advertise={advertised}")].into_iter().chain(tls).collect()
}

fn ports(Input { spec, .. }: &Input, role: Role) -> Vec<ContainerPort> {
    let sip =
        |name, port| ["UDP", "TCP"].map(|over| container_port(&format!("{name}-{}", over.to_lowercase()), port, over));
    let mut ports = match role {
        Role::Pcscf => [sip("sip", port::SIP), sip("core", port::CORE_SIP)].concat(),
        Role::Icscf | Role::Scscf(_) => sip("sip", port::SIP).into(),
        Role::Hss => vec![container_port("cx", port::CX, "TCP"), container_port("admin", port::ADMIN, "TCP")],
    };
    if matches!(role, Role::Pcscf) {
        ports.extend(spec.pcscf.tls.as_ref().map(|_| container_port("sip-tls", port::TLS, "TCP")));
        let nat_port = spec.pcscf.ipsec.as_ref().and_then(|ipsec| u16::try_from(ipsec.nat_port?).ok());
        ports.extend(nat_port.map(|port| container_port("esp-udp", port, "UDP")));
    }
    ports.push(container_port("http", role.http_port(spec), "TCP"));
    ports
}

/// Each role gets only the secrets that it uses: the P-CSCF never holds the sealing key.
fn environment(input: &Input, role: Role) -> Environment {
    let (state, subscribers) = (RedisInstance::state(input.spec), RedisInstance::subscribers(input.spec));
    let (stores, keys): (&[_], &[_]) = match role {
        Role::Pcscf => (&[("IMS_REDIS", state)], &[]),
        Role::Icscf => (&[], &[]),
        Role::Scscf(_) => (&[("IMS_REDIS", state)], &[("IMS_SEALING_KEY", Key::SEALING)]),
        Role::Hss => (
            &[("IMS_SUBSCRIBER_REDIS", subscribers), ("IMS_REDIS", state)],
            &[("IMS_SEALING_KEY", Key::SEALING), ("IMS_ADMIN_TOKEN", Key::ADMIN_TOKEN)],
        ),
    };
    let mut env = Environment::default();
    env.set_pod_ip("POD_IP");
    if stores.iter().any(|(_, redis)| redis.store.url_secret.is_none()) {
        env.set_key("REDIS_PASSWORD", input, Key::REDIS_PASSWORD);
    }
    for (variable, redis) in stores {
        let host = format!("{}.{}.svc", redis.name(&input.owner), input.owner.namespace);
        match &redis.store.url_secret {
            Some(secret) => env.set_secret(variable, secret.clone()),
            None => env.set(variable, format!("redis://:$(REDIS_PASSWORD)@{host}:{}", port::REDIS)),
        }
    }
    keys.iter().for_each(|(variable, key)| env.set_key(variable, input, *key));
    if role.is_cscf() {
        env.set_key("IMS_TOKEN_KEY", input, Key::TOKEN);
    }
    env
}

/// Each volume with its mount. Certificates are read again for each connection, so a renewal rolls nothing.
fn volumes(Input { owner, spec, .. }: &Input, role: Role) -> Vec<(Volume, VolumeMount)> {
    let mounted = |name: &str, path: &str, source| {
        let mount = VolumeMount { name: name.into(), mount_path: path.into(), read_only: Some(true), ..default() };
        (Volume { name: name.into(), ..source }, mount)
    };
    let config_map = Some(ConfigMapVolumeSource { name: role.name(owner), ..default() });
    let certificate = match role {
        Role::Pcscf => spec.pcscf.tls.as_ref().map(|tls| ("tls", tls.secret_name.clone(), settings::ACCESS_TLS)),
        Role::Icscf | Role::Scscf(_) => Some(("cx", owner.child(suffix::CX_CLIENT), settings::CX_TLS)),
        Role::Hss => Some(("cx", owner.child(suffix::CX_SERVER), settings::CX_TLS)),
    };
    let certificate = certificate.map(|(name, secret, path)| {
        let secret = Some(SecretVolumeSource { secret_name: Some(secret), default_mode: Some(0o440), ..default() });
        mounted(name, path, Volume { secret, ..default() })
    });
    [mounted("settings", SETTINGS_DIRECTORY, Volume { config_map, ..default() })]
        .into_iter()
        .chain(certificate)
        .collect()
}

fn autoscaler(input: &Input, role: Role, range: &Autoscaling) -> Object {
    let target = MetricTarget { type_: "Utilization".into(), average_utilization: Some(range.target_cpu), ..default() };
    let resource = Some(ResourceMetricSource { name: "cpu".into(), target });
    let (kind, name) = ("Deployment".into(), role.name(&input.owner));
    let spec = HorizontalPodAutoscalerSpec {
        scale_target_ref: CrossVersionObjectReference { api_version: text("apps/v1"), kind, name },
        min_replicas: Some(range.min_replicas),
        max_replicas: range.max_replicas,
        metrics: Some(vec![MetricSpec { type_: "Resource".into(), resource, ..default() }]),
        behavior: None,
    };
    input.role_object(role, HorizontalPodAutoscaler { spec: Some(spec), ..default() })
}
