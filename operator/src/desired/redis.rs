//! A Redis that the operator runs: one pod, which logs every write to a volume.

use serde_json::json;

use super::pod::{Environment, Template};
use super::{Input, Kind, Object};
use crate::names::{Key, RedisInstance};
use crate::port;
use crate::spec::Fsync;

/// The user `redis` of the official image.
const USER: u32 = 999;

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
    let template = Template {
        labels: labels.clone(),
        custom: &redis.store.pod,
        user: USER,
        service_account: None,
        grace_seconds: 30,
        settings: "",
        env,
        // No liveness probe: a restart would only begin a long load again.
        container: json!({
            "name": "redis",
            "image": input.spec.redis.image.as_ref().unwrap_or(&input.defaults.redis_image),
            "command": ["redis-server"],
            "args": options.concat(),
            "ports": [{"name": "redis", "containerPort": port::REDIS, "protocol": "TCP"}],
            "volumeMounts": [{"name": "data", "mountPath": "/data"}],
            "readinessProbe": {"tcpSocket": {"port": "redis"}, "periodSeconds": 2, "timeoutSeconds": 3},
        }),
        // A claim of its own, because a StatefulSet's volumeClaimTemplates cannot change and so cannot grow.
        volumes: vec![json!({"name": "data", "persistentVolumeClaim": {"claimName": name}})],
    };
    let stateful_set = json!({"spec": {
        "replicas": 1,
        "serviceName": name,
        // With OrderedReady, a pod that never became ready would block the update that mends it.
        "podManagementPolicy": "Parallel",
        "revisionHistoryLimit": 2,
        "selector": {"matchLabels": labels},
        "template": template.build(input),
    }});
    let service = json!({"spec": {
        "type": "ClusterIP",
        "selector": labels,
        "ports": [{"name": "redis", "port": port::REDIS, "targetPort": "redis", "protocol": "TCP"}],
    }});
    [(Kind::StatefulSet, stateful_set), (Kind::Service, service)]
        .map(|(kind, fields)| Object::new(&input.owner, kind, name.clone(), labels.clone(), fields))
}
