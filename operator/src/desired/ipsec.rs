//! What IPsec changes in the P-CSCF's Deployment: an address that outlives the pod, and the right to raw sockets.

use k8s_openapi::api::apps::v1::{DeploymentSpec, DeploymentStrategy, RollingUpdateDeployment};
use k8s_openapi::api::core::v1::{NodeSelector, NodeSelectorRequirement, NodeSelectorTerm};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString::Int;
use serde_json::json;

use super::parts::{text, texts};
use crate::spec::{Attachment, Ipsec, Node};

/// A copy of `ims` whose file has the capability. Kubernetes sets no ambient capabilities, so a process that is not
/// root loses an added one at exec unless its file has it too. On `ims` itself it would make exec fail in every pod
/// that has dropped it.
const PROGRAM: &str = "/usr/local/bin/ims-ipsec";
const NETWORKS: &str = "k8s.v1.cni.cncf.io/networks";

/// `spec` is that of the Deployment as it would be without IPsec.
pub fn adapt(spec: &mut DeploymentSpec, ipsec: &Ipsec) {
    // Autoscalers are overruled: an extra pod would have no address, and a missing one would strand its phones.
    spec.replicas = ipsec.replicas().try_into().ok();
    for container in &mut spec.template.spec.get_or_insert_default().containers {
        container.command = texts(&[PROGRAM, "pcscf"]);
        let security = container.security_context.get_or_insert_default();
        security.capabilities.get_or_insert_default().add = texts(&["NET_RAW"]);
    }
    match &ipsec.attachment {
        Some(attachment) => attach(spec, attachment),
        None => pin(spec, ipsec.nodes()),
    }
}

fn attach(spec: &mut DeploymentSpec, Attachment { name, namespace, addresses }: &Attachment) {
    // A rolling update starts the new pod while the old one drains, and both would have the address.
    spec.strategy = Some(DeploymentStrategy { type_: text("Recreate"), rolling_update: None });
    let networks = crate::json::without_nulls(json!([{"name": name, "namespace": namespace, "ips": addresses}]));
    let annotations = &mut spec.template.metadata.get_or_insert_default().annotations;
    annotations.get_or_insert_default().insert(NETWORKS.into(), networks.to_string());
}

/// On the host network a container's ports are the node's, so the scheduler puts one pod on each of the nodes.
fn pin(spec: &mut DeploymentSpec, nodes: &[Node]) {
    // A surge pod would wait for ever for the ports of the pod that it is to replace.
    let update = RollingUpdateDeployment { max_unavailable: Some(Int(1)), max_surge: Some(Int(0)) };
    spec.strategy.get_or_insert_default().rolling_update = Some(update);
    let pod = spec.template.spec.get_or_insert_default();
    (pod.host_network, pod.dns_policy) = (Some(true), text("ClusterFirstWithHostNet"));
    // Terms are ORed, and a field selector can name only one node. So each of the user's terms is repeated per node.
    let affinity = pod.affinity.get_or_insert_default().node_affinity.get_or_insert_default();
    let required = &mut affinity.required_during_scheduling_ignored_during_execution;
    let terms = required.take().map_or_else(|| vec![NodeSelectorTerm::default()], |given| given.node_selector_terms);
    let on = |mut term: NodeSelectorTerm, node: &Node| {
        let (key, operator, values) = ("metadata.name".into(), "In".into(), texts(&[&node.name]));
        term.match_fields.get_or_insert_default().push(NodeSelectorRequirement { key, operator, values });
        term
    };
    let node_selector_terms = nodes.iter().flat_map(|node| terms.iter().map(|term| on(term.clone(), node))).collect();
    *required = Some(NodeSelector { node_selector_terms });
}
