//! What IPsec changes in the P-CSCF's Deployment: an address that outlives the pod, and the right to raw sockets.

use serde_json::{Value, json};

use crate::spec::{Attachment, Ipsec, Node};

/// A copy of `ims` whose file has the capability. Kubernetes sets no ambient capabilities, so a process that is not
/// root loses an added one at exec unless its file has it too. On `ims` itself it would make exec fail in every pod
/// that has dropped it.
const PROGRAM: &str = "/usr/local/bin/ims-ipsec";
const NETWORKS: &str = "k8s.v1.cni.cncf.io/networks";

/// `spec` is that of the Deployment as it would be without IPsec.
pub fn adapt(spec: &mut Value, ipsec: &Ipsec) {
    // No autoscaler has a say: a pod more has no address, and a pod less strands its phones.
    spec["replicas"] = json!(ipsec.replicas());
    let container = &mut spec["template"]["spec"]["containers"][0];
    container["command"][0] = json!(PROGRAM);
    container["securityContext"]["capabilities"]["add"] = json!(["NET_RAW"]);
    match &ipsec.attachment {
        Some(attachment) => attach(spec, attachment),
        None => pin(spec, ipsec.nodes()),
    }
}

fn attach(spec: &mut Value, Attachment { name, namespace, addresses }: &Attachment) {
    // A rolling update starts the new pod while the old one drains, and both would have the address.
    spec["strategy"] = json!({"type": "Recreate"});
    let network = crate::json::without_nulls(json!({"name": name, "namespace": namespace, "ips": addresses}));
    spec["template"]["metadata"]["annotations"][NETWORKS] = json!(json!([network]).to_string());
}

/// On the host network a container's ports are the node's, so the scheduler puts one pod on each of the nodes.
fn pin(spec: &mut Value, nodes: &[Node]) {
    // A surge would wait for ever for the ports of the pod that it is to replace.
    spec["strategy"]["rollingUpdate"] = json!({"maxUnavailable": 1, "maxSurge": 0});
    let pod = &mut spec["template"]["spec"];
    pod["hostNetwork"] = json!(true);
    pod["dnsPolicy"] = json!("ClusterFirstWithHostNet");
    // Terms are alternatives, and a field selector names one node. So each wish is repeated for each node.
    let required = &mut pod["affinity"]["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"];
    let custom = required["nodeSelectorTerms"].as_array().cloned().unwrap_or_else(|| vec![json!({})]);
    let on = |wish: &Value, node: &Node| {
        let named = json!({"key": "metadata.name", "operator": "In", "values": [node.name]});
        let fields: Vec<_> = wish["matchFields"].as_array().into_iter().flatten().chain([&named]).collect();
        json!({"matchExpressions": wish["matchExpressions"], "matchFields": fields})
    };
    required["nodeSelectorTerms"] = nodes.iter().flat_map(|node| custom.iter().map(|wish| on(wish, node))).collect();
}
