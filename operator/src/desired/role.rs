//! The Deployment of a role or pool, with its settings, disruption budget and autoscaler.

use std::net::{Ipv6Addr, SocketAddr};

use serde_json::{Value, json};

use super::pod::{Environment, Template};
use super::{Input, Kind, Object, ipsec, settings};
use crate::names::{Key, RedisInstance, Role, suffix};
use crate::port;
use crate::spec::{Autoscaling, Ipsec, Pcscf};

const SETTINGS_DIRECTORY: &str = "/etc/ims/settings";
const SETTINGS_FILE: &str = "ims.yaml";
const USER: u32 = 65532;

pub fn objects(input: &Input, role: Role) -> Vec<Object> {
    let settings = settings::file(input, role);
    let selector = json!({"matchLabels": role.labels(&input.owner)});
    let mut objects = vec![
        input.role_object(Kind::ConfigMap, role, json!({"data": {SETTINGS_FILE: settings}})),
        deployment(input, role, &settings),
        // With minAvailable, a single replica would block a node's drain.
        input.role_object(
            Kind::PodDisruptionBudget,
            role,
            json!({"spec": {"selector": selector, "maxUnavailable": 1, "unhealthyPodEvictionPolicy": "AlwaysAllow"}}),
        ),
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
        container: container(input, role, &mounts),
        volumes,
    };
    let mut fields = json!({"spec": {
        "replicas": (!is_autoscaled || workload.is_off()).then_some(workload.replicas.unwrap_or(1)),
        "selector": {"matchLabels": role.labels(owner)},
        "strategy": {"type": "RollingUpdate", "rollingUpdate": {"maxUnavailable": 0, "maxSurge": "25%"}},
        // Time for the directory and kube-proxy to learn of a new pod before an old one leaves.
        "minReadySeconds": 2,
        "revisionHistoryLimit": 2,
        "template": template.build(input),
    }});
    if let (Role::Pcscf, Some(ipsec)) = (role, &spec.pcscf.ipsec) {
        ipsec::adapt(&mut fields["spec"], ipsec);
    }
    input.role_object(Kind::Deployment, role, fields)
}

fn container(input: &Input, role: Role, mounts: &[Value]) -> Value {
    let probe = |path, period, failures| {
        json!({
            "httpGet": {"path": path, "port": "http"},
            "periodSeconds": period,
            "timeoutSeconds": 3,
            "failureThreshold": failures,
        })
    };
    // Once started, the P-CSCF stays in its Service while Redis is unreachable, so that phones get a 503 and not silence.
    // It must go unready within the drain delay: kube-proxy keeps a UDP flow on a pod for as long as this probe passes.
    let is_pcscf = matches!(role, Role::Pcscf);
    let readiness = match role {
        Role::Pcscf => probe("/drainz", 1, 2),
        // They still carry calls without a store or the HSS, so they go unready only if another replica has both.
        Role::Icscf | Role::Scscf(_) => probe("/readyz?serving", 2, 2),
        Role::Hss => probe("/readyz", 2, 2),
    };
    let image = role.workload(input.spec).image.as_ref().or(input.spec.image.as_ref());
    json!({
        "name": role.component(),
        "image": image.unwrap_or(&input.defaults.image),
        "command": ["/usr/local/bin/ims", role.component()],
        "args": arguments(input, role),
        "ports": ports(input, role),
        "volumeMounts": mounts,
        "startupProbe": is_pcscf.then(|| probe("/readyz", 1, 600)),
        "readinessProbe": readiness,
        "livenessProbe": probe("/healthz", 10, 6),
    })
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

fn ports(Input { spec, .. }: &Input, role: Role) -> Vec<Value> {
    let one = |name: &str, port, protocol| json!({"name": name, "containerPort": port, "protocol": protocol});
    let sip = |name, port| [one(&format!("{name}-udp"), port, "UDP"), one(&format!("{name}-tcp"), port, "TCP")];
    let mut ports = match role {
        Role::Pcscf => [sip("sip", port::SIP), sip("core", port::CORE_SIP)].concat(),
        Role::Icscf | Role::Scscf(_) => sip("sip", port::SIP).into(),
        Role::Hss => vec![one("cx", port::CX, "TCP"), one("admin", port::ADMIN, "TCP")],
    };
    if matches!(role, Role::Pcscf) {
        ports.extend(spec.pcscf.tls.as_ref().map(|_| one("sip-tls", port::TLS, "TCP")));
        let nat_port = spec.pcscf.ipsec.as_ref().and_then(|ipsec| u16::try_from(ipsec.nat_port?).ok());
        ports.extend(nat_port.map(|port| one("esp-udp", port, "UDP")));
    }
    ports.push(one("http", role.http_port(spec), "TCP"));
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
fn volumes(Input { owner, spec, .. }: &Input, role: Role) -> Vec<(Value, Value)> {
    let mount = |name, path| json!({"name": name, "mountPath": path, "readOnly": true});
    let settings = json!({"name": "settings", "configMap": {"name": role.name(owner)}});
    let certificate = match role {
        Role::Pcscf => spec.pcscf.tls.as_ref().map(|tls| ("tls", tls.secret_name.clone(), settings::ACCESS_TLS)),
        Role::Icscf | Role::Scscf(_) => Some(("cx", owner.child(suffix::CX_CLIENT), settings::CX_TLS)),
        Role::Hss => Some(("cx", owner.child(suffix::CX_SERVER), settings::CX_TLS)),
    };
    let certificate = certificate.map(|(name, secret, path)| {
        (json!({"name": name, "secret": {"secretName": secret, "defaultMode": 0o440}}), mount(name, path))
    });
    [(settings, mount("settings", SETTINGS_DIRECTORY))].into_iter().chain(certificate).collect()
}

fn autoscaler(input: &Input, role: Role, range: &Autoscaling) -> Object {
    let fields = json!({"spec": {
        "scaleTargetRef": {"apiVersion": "apps/v1", "kind": "Deployment", "name": role.name(&input.owner)},
        "minReplicas": range.min_replicas,
        "maxReplicas": range.max_replicas,
        "metrics": [{
            "type": "Resource",
            "resource": {"name": "cpu", "target": {"type": "Utilization", "averageUtilization": range.target_cpu}},
        }],
    }});
    input.role_object(Kind::HorizontalPodAutoscaler, role, fields)
}
