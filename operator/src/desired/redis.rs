//! A Redis that the operator runs: one pod, which logs every write to a volume.

use k8s_openapi::api::apps::v1::{StatefulSet, StatefulSetSpec};
use k8s_openapi::api::core::v1::{
    Container, PersistentVolumeClaimVolumeSource, Probe, TCPSocketAction, Volume, VolumeMount,
};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::parts::{cluster_ip_service, container_port, default, selector, text, texts};
use super::pod::{Environment, Template};
use super::{Input, Object};
use crate::names::{Key, RedisInstance};
use crate::port;
use crate::spec::Fsync;

/// The user `redis` of the official image.
const USER: i64 = 999;

pub fn objects(input: &Input, redis: RedisInstance) -> [Object; 2] {
    let (name, labels) = (redis.name(&input.owner), redis.labels(&input.owner));
    let fsync = match redis.store.fsync.unwrap_or_default() {
        Fsync::Always => "always",
        Fsync::EverySecond => "everysec",
    };
    let options =
        [["--requirepass", "$(REDIS_PASSWORD)"], ["--dir", "/data"], ["--appendonly", "yes"], ["--appendfsync", fsync]];
    let mut env = Environment::default();
    env.set_key("REDIS_PASSWORD", input, Key::REDIS_PASSWORD);
    let tcp_socket = Some(TCPSocketAction { port: IntOrString::String("redis".into()), host: None });
    // A claim of its own, because a StatefulSet's volumeClaimTemplates cannot change and so cannot grow.
    let claim = PersistentVolumeClaimVolumeSource { claim_name: name.clone(), read_only: None };
    let template = Template {
        labels: labels.clone(),
        custom: &redis.store.pod,
        user: USER,
        service_account: None,
        grace_seconds: 30,
        settings: "",
        env,
        // No liveness probe: a restart would only begin a long load again.
        container: Container {
            name: "redis".into(),
            image: text(input.spec.redis.image.as_ref().unwrap_or(&input.defaults.redis_image)),
            command: texts(&["redis-server"]),
            args: texts(&options.concat()),
            ports: Some(vec![container_port("redis", port::REDIS, "TCP")]),
            volume_mounts: Some(vec![VolumeMount { name: "data".into(), mount_path: "/data".into(), ..default() }]),
            readiness_probe: Some(Probe { tcp_socket, period_seconds: Some(2), timeout_seconds: Some(3), ..default() }),
            ..default()
        },
        volumes: vec![Volume { name: "data".into(), persistent_volume_claim: Some(claim), ..default() }],
    };
    let spec = StatefulSetSpec {
        replicas: Some(1),
        service_name: text(&name),
        // With OrderedReady, a pod that never became ready would block the update that fixes it.
        pod_management_policy: text("Parallel"),
        revision_history_limit: Some(2),
        selector: selector(labels.clone()),
        template: template.build(input),
        ..default()
    };
    [
        Object::new(&input.owner, name.clone(), labels.clone(), StatefulSet { spec: Some(spec), ..default() }),
        Object::new(&input.owner, name, labels.clone(), cluster_ip_service(labels, "redis", port::REDIS)),
    ]
}
