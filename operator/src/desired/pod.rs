//! What every pod of a core has in common: the restricted security level, scheduling, and the hash that rolls it.

use k8s_openapi::api::core::v1::{
    Capabilities, Container, EnvVar, EnvVarSource, ObjectFieldSelector, PodSecurityContext, PodSpec, PodTemplateSpec,
    ResourceRequirements, SeccompProfile, SecretKeySelector, SecurityContext, TopologySpreadConstraint, Volume,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::api::ObjectMeta;
use serde_json::json;

use super::Input;
use super::parts::{default, selector, text, texts};
use crate::json::fingerprint;
use crate::names::{Key, Labels};
use crate::spec::{Pod, SecretKey};

/// The annotation that changes with whatever a pod reads only at start.
pub const SETTINGS_HASH: &str = "kube-ims.io/settings-hash";

/// The parts in which pods differ.
pub struct Template<'a> {
    pub labels: Labels,
    /// What the spec sets for these pods.
    pub custom: &'a Pod,
    pub user: i64,
    /// Without one, the pod gets no token for the API server.
    pub service_account: Option<String>,
    pub grace_seconds: i32,
    pub settings: &'a str,
    pub env: Environment,
    pub container: Container,
    pub volumes: Vec<Volume>,
}

/// A container's variables, and the Secrets that they come from.
#[derive(Default)]
pub struct Environment {
    variables: Vec<EnvVar>,
    secrets: Vec<SecretKey>,
}

impl Environment {
    pub fn set(&mut self, name: &str, value: String) {
        self.variables.push(EnvVar { name: name.into(), value: Some(value), value_from: None });
    }

    pub fn set_pod_ip(&mut self, name: &str) {
        let field_ref = Some(ObjectFieldSelector { field_path: "status.podIP".into(), api_version: None });
        self.set_from(name, EnvVarSource { field_ref, ..default() });
    }

    pub fn set_secret(&mut self, name: &str, secret: SecretKey) {
        let key = SecretKeySelector { name: secret.name.clone(), key: secret.key.clone(), optional: None };
        self.set_from(name, EnvVarSource { secret_key_ref: Some(key), ..default() });
        self.secrets.push(secret);
    }

    pub fn set_key(&mut self, name: &str, input: &Input, key: Key) {
        self.set_secret(name, key.of(&input.owner));
    }

    fn set_from(&mut self, name: &str, source: EnvVarSource) {
        self.variables.push(EnvVar { name: name.into(), value: None, value_from: Some(source) });
    }
}

impl Template<'_> {
    pub fn build(self, input: &Input) -> PodTemplateSpec {
        let Self { labels, custom, user, service_account, grace_seconds, settings, env, mut container, volumes } = self;
        let secrets: Vec<_> = env.secrets.iter().map(|secret| input.cluster.secrets.get(secret)).collect();
        let mut annotations = custom.pod_annotations.clone().unwrap_or_default();
        annotations.insert(SETTINGS_HASH.into(), fingerprint(&json!([settings, secrets])));
        let all_labels: Labels = custom.pod_labels.clone().into_iter().flatten().chain(labels.clone()).collect();

        container.env = Some(env.variables);
        container.image_pull_policy = input.spec.image_pull_policy.map(|policy| format!("{policy:?}"));
        container.termination_message_policy = text("FallbackToLogsOnError");
        let requests = [("cpu", "50m"), ("memory", "64Mi")].map(|(name, size)| (name.into(), Quantity(size.into())));
        let resources = ResourceRequirements { requests: Some(requests.into()), ..default() };
        container.resources = custom.resources.clone().or(Some(resources));
        container.security_context = Some(SecurityContext {
            allow_privilege_escalation: Some(false),
            read_only_root_filesystem: Some(true),
            capabilities: Some(Capabilities { drop: texts(&["ALL"]), add: None }),
            ..default()
        });
        let spec = PodSpec {
            containers: vec![container],
            volumes: Some(volumes),
            automount_service_account_token: Some(service_account.is_some()),
            service_account_name: service_account,
            // The variables of a Service called ims-… would look like settings.
            enable_service_links: Some(false),
            termination_grace_period_seconds: Some(grace_seconds.into()),
            image_pull_secrets: input.spec.image_pull_secrets.clone(),
            security_context: Some(PodSecurityContext {
                run_as_non_root: Some(true),
                run_as_user: Some(user),
                run_as_group: Some(user),
                fs_group: Some(user),
                fs_group_change_policy: text("OnRootMismatch"),
                seccomp_profile: Some(SeccompProfile { type_: "RuntimeDefault".into(), localhost_profile: None }),
                ..default()
            }),
            node_selector: custom.node_selector.clone(),
            affinity: custom.affinity.clone(),
            tolerations: custom.tolerations.clone(),
            priority_class_name: custom.priority_class_name.clone(),
            topology_spread_constraints: Some(spread(custom, &labels)),
            ..default()
        };
        let metadata = ObjectMeta { labels: Some(all_labels), annotations: Some(annotations), ..default() };
        PodTemplateSpec { metadata: Some(metadata), spec: Some(spec) }
    }
}

/// By default the constraints are only preferences, so that a cluster of one node runs every pod.
fn spread(custom: &Pod, labels: &Labels) -> Vec<TopologySpreadConstraint> {
    let preferences = ["kubernetes.io/hostname", "topology.kubernetes.io/zone"].map(|key| {
        let when_unsatisfiable = "ScheduleAnyway".into();
        TopologySpreadConstraint { topology_key: key.into(), max_skew: 1, when_unsatisfiable, ..default() }
    });
    let mut rules = custom.topology_spread_constraints.clone().unwrap_or(preferences.into());
    for rule in &mut rules {
        rule.label_selector.get_or_insert_with(|| selector(labels.clone()));
    }
    rules
}
