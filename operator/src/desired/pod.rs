//! What every pod of a core has in common: the restricted security level, scheduling, and the hash that rolls it.

use serde_json::{Value, json};

use super::Input;
use crate::json::fingerprint;
use crate::names::{Key, Labels};
use crate::spec::{Pod, SecretKey};

/// The annotation that changes with whatever a pod reads only at start.
pub const SETTINGS_HASH: &str = "kube-ims.io/settings-hash";

/// The parts in which pods differ.
pub struct Template<'a> {
    pub labels: Labels,
    pub custom: &'a Pod,
    pub user: u32,
    /// Without one, the pod gets no token for the API server.
    pub service_account: Option<String>,
    pub grace_seconds: i32,
    pub settings: &'a str,
    pub env: Environment,
    pub container: Value,
    pub volumes: Vec<Value>,
}

/// A container's variables, and the Secrets that they come from.
#[derive(Default)]
pub struct Environment {
    variables: Vec<Value>,
    secrets: Vec<SecretKey>,
}

impl Environment {
    pub fn set(&mut self, name: &str, value: String) {
        self.variables.push(json!({"name": name, "value": value}));
    }

    pub fn set_pod_ip(&mut self, name: &str) {
        self.variables.push(json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}));
    }

    pub fn set_secret(&mut self, name: &str, secret: SecretKey) {
        self.variables.push(json!({"name": name, "valueFrom": {"secretKeyRef": secret}}));
        self.secrets.push(secret);
    }

    pub fn set_key(&mut self, name: &str, input: &Input, key: Key) {
        self.set_secret(name, key.of(&input.owner));
    }
}

impl Template<'_> {
    pub fn build(self, input: &Input) -> Value {
        let Self { labels, custom, user, service_account, grace_seconds, settings, env, mut container, volumes } = self;
        let secrets: Vec<_> = env.secrets.iter().map(|secret| input.cluster.secrets.get(secret)).collect();
        let mut annotations = custom.pod_annotations.clone().unwrap_or_default();
        annotations.insert(SETTINGS_HASH.into(), fingerprint(&json!([settings, secrets])));
        let all_labels: Labels = custom.pod_labels.clone().into_iter().flatten().chain(labels.clone()).collect();

        container["env"] = json!(env.variables);
        container["imagePullPolicy"] = json!(input.spec.image_pull_policy);
        container["terminationMessagePolicy"] = json!("FallbackToLogsOnError");
        container["resources"] = match &custom.resources {
            Some(resources) => json!(resources),
            None => json!({"requests": {"cpu": "50m", "memory": "64Mi"}}),
        };
        container["securityContext"] = json!({
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        });
        json!({
            "metadata": {"labels": all_labels, "annotations": annotations},
            "spec": {
                "containers": [container],
                "volumes": volumes,
                "automountServiceAccountToken": service_account.is_some(),
                "serviceAccountName": service_account,
                // The variables of a Service called ims-… would look like settings.
                "enableServiceLinks": false,
                "terminationGracePeriodSeconds": grace_seconds,
                "imagePullSecrets": input.spec.image_pull_secrets,
                "securityContext": {
                    "runAsNonRoot": true,
                    "runAsUser": user,
                    "runAsGroup": user,
                    "fsGroup": user,
                    "fsGroupChangePolicy": "OnRootMismatch",
                    "seccompProfile": {"type": "RuntimeDefault"},
                },
                "nodeSelector": custom.node_selector,
                "affinity": custom.affinity,
                "tolerations": custom.tolerations,
                "priorityClassName": custom.priority_class_name,
                "topologySpreadConstraints": spread(custom, &labels),
            },
        })
    }
}

/// Preferences by default, so that a cluster of one node runs every pod.
fn spread(custom: &Pod, labels: &Labels) -> Vec<Value> {
    let preference = |key| json!({"topologyKey": key, "maxSkew": 1, "whenUnsatisfiable": "ScheduleAnyway"});
    let mut rules: Vec<_> = match &custom.topology_spread_constraints {
        Some(rules) => rules.iter().map(|rule| json!(rule)).collect(),
        None => vec![preference("kubernetes.io/hostname"), preference("topology.kubernetes.io/zone")],
    };
    for rule in rules.iter_mut().filter(|rule| rule["labelSelector"].is_null()) {
        rule["labelSelector"] = json!({"matchLabels": labels});
    }
    rules
}
