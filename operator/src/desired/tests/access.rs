//! IPsec and TLS at the P-CSCF.

use super::*;

const ON_HOSTS: &str =
    "pcscf: {ipsec: {hostNetwork: {nodes: [{name: n1, address: 192.0.2.1}, {name: n2, address: '2001:db8::2'}]}}}";
const ATTACHED: &str = "pcscf: {ipsec: {attachment: {name: access, addresses: ['2001:db8::9/64', 192.0.2.9/24]}}}";
const TLS: &str = "pcscf: {tls: {secretName: front}}";

/// `spec` with more fields in `pcscf`.
fn with(spec: &str, fields: &str) -> String {
    spec.replacen("pcscf: {", &format!("pcscf: {{{fields}, "), 1)
}

fn arguments(spec: &str) -> Vec<String> {
    serde_json::from_value::<Vec<_>>(Objects::of(spec).container("a-pcscf")["args"].clone()).unwrap().split_off(1)
}

#[test]
fn only_the_pcscf_changes_and_kubernetes_knows_every_field() {
    for spec in [ON_HOSTS, ATTACHED, TLS] {
        let objects = Objects::of(spec);
        assert_eq!(Objects::of("").rolled_by(&objects), ["a-pcscf"]);
        for Object { kind, name, manifest } in &objects.0 {
            assert_eq!(&kind.retyped(manifest), manifest, "{kind:?} {name}");
        }
    }
}

#[test]
fn ipsec_adds_net_raw_and_no_other_privilege() {
    let security =
        |objects: &Objects| objects.spec(Kind::Deployment, "a-pcscf")["template"]["spec"]["securityContext"].clone();
    for objects in [ON_HOSTS, ATTACHED].map(Objects::of) {
        let mut expected = Objects::of("").container("a-pcscf")["securityContext"].clone();
        expected["capabilities"] = json!({"drop": ["ALL"], "add": ["NET_RAW"]});
        assert_eq!(objects.container("a-pcscf")["securityContext"], expected);
        assert_eq!(security(&objects), security(&Objects::of("")));
        assert_eq!(objects.container("a-pcscf")["command"], json!(["/usr/local/bin/ims-ipsec", "pcscf"]));
    }
    assert!(include_str!("../../../../deploy/Dockerfile").contains("cap_net_raw=ep /image/usr/local/bin/ims-ipsec"));
}

#[test]
fn each_named_node_has_one_pod_whatever_an_autoscaler_says() {
    let objects =
        Objects::among(ON_HOSTS, &ClusterState { autoscaled: ["a-pcscf".into()].into(), ..Default::default() });
    let deployment = objects.spec(Kind::Deployment, "a-pcscf");
    assert_eq!(deployment["replicas"], 2);
    assert_eq!(deployment["strategy"]["rollingUpdate"], json!({"maxUnavailable": 1, "maxSurge": 0}));
    let pod = &deployment["template"]["spec"];
    assert_eq!((&pod["hostNetwork"], &pod["dnsPolicy"]), (&json!(true), &json!("ClusterFirstWithHostNet")));
}

#[test]
fn the_named_nodes_narrow_a_given_affinity() {
    let required = "requiredDuringSchedulingIgnoredDuringExecution";
    let terms = |spec: &str| {
        let pod = Objects::of(spec).spec(Kind::Deployment, "a-pcscf")["template"]["spec"].clone();
        pod["affinity"]["nodeAffinity"][required]["nodeSelectorTerms"].clone()
    };
    let on = |node| json!([{"key": "metadata.name", "operator": "In", "values": [node]}]);
    assert_eq!(terms(ON_HOSTS), json!([{"matchFields": on("n1")}, {"matchFields": on("n2")}]));

    let edge = json!([{"key": "edge", "operator": "Exists"}]);
    let wish = json!({"nodeAffinity": {required: {"nodeSelectorTerms": [{"matchExpressions": edge}]}}});
    let expected = ["n1", "n2"].map(|node| json!({"matchExpressions": edge, "matchFields": on(node)}));
    assert_eq!(terms(&with(ON_HOSTS, &format!("affinity: {wish}"))), json!(expected));
}

#[test]
fn on_the_host_network_nothing_listens_on_the_nodes_other_addresses() {
    let expected =
        ["--http=[$(POD_IP)]:5080", "--sip=[$(POD_IP)]:5060", "--advertise=$(POD_IP)", "--core-sip=[$(POD_IP)]:5070"];
    assert_eq!(arguments(ON_HOSTS), expected);
    let probed = json!({"name": "http", "containerPort": 5080, "protocol": "TCP"});
    assert!(Objects::of(ON_HOSTS).container("a-pcscf")["ports"].as_array().unwrap().contains(&probed));
}

#[test]
fn the_nodes_may_reach_what_a_pcscf_uses_and_nothing_else() {
    let objects = Objects::of(&format!("{ON_HOSTS}\nredis: {{state: {{}}}}"));
    let nodes = ["192.0.2.1/32", "2001:db8::2/128"].map(|cidr| json!({"ipBlock": {"cidr": cidr}}));
    let admits = |policy: &&Object| {
        let peers = policy.manifest["spec"]["ingress"].as_array().unwrap().iter().map(|rule| rule["from"].as_array());
        peers.flatten().any(|peers| peers.ends_with(&nodes))
    };
    let open: Vec<_> = objects.all(Kind::NetworkPolicy).filter(admits).map(|policy| &policy.name).collect();
    assert_eq!(open, ["a-scscf-default", "a-icscf", "a-pcscf", "a-redis-state"]);
}

#[test]
fn an_attachment_gives_its_addresses_to_one_pod_at_a_time() {
    let objects = Objects::of(ATTACHED);
    let deployment = objects.spec(Kind::Deployment, "a-pcscf");
    assert_eq!((&deployment["replicas"], &deployment["strategy"]), (&json!(1), &json!({"type": "Recreate"})));
    assert!(deployment["template"]["spec"]["hostNetwork"].is_null());
    let networks = deployment["template"]["metadata"]["annotations"]["k8s.v1.cni.cncf.io/networks"].as_str().unwrap();
    let expected = json!([{"name": "access", "ips": ["2001:db8::9/64", "192.0.2.9/24"]}]);
    assert_eq!(serde_json::from_str::<Value>(networks).unwrap(), expected);
    assert_eq!(objects.settings("a-pcscf")["ipsec_address"], json!(["2001:db8::9", "192.0.2.9"]));
    assert_eq!(arguments(ATTACHED)[1..3], ["--sip=[::]:5060", "--advertise=[2001:db8::9]:5060"]);
}

#[test]
fn the_ipsec_policy_reaches_the_file() {
    let policy = "ipsec: {algorithms: [null/aes-gcm, aes-gmac/null], required: true, natPort: 4500, ";
    let objects = Objects::of(&ON_HOSTS.replace("ipsec: {", policy));
    let mut expected = Objects::of("").settings("a-pcscf");
    expected["ipsec"] = json!(true);
    assert_eq!(Objects::of(&ON_HOSTS.replace("ipsec: {", "ipsec: {required: false, ")).settings("a-pcscf"), expected);
    expected["ipsec_algorithms"] = json!(["null/aes-gcm", "aes-gmac/null"]);
    (expected["sec_agree"], expected["ipsec_nat_port"]) = (json!("required"), json!(4500));
    assert_eq!(objects.settings("a-pcscf"), expected);
    let port = json!({"name": "esp-udp", "containerPort": 4500, "protocol": "UDP"});
    assert!(objects.container("a-pcscf")["ports"].as_array().unwrap().contains(&port));
}

#[test]
fn tls_has_its_secret_and_a_port_in_the_service_and_the_policy() {
    let objects =
        Objects::of("pcscf: {service: {type: NodePort}, tls: {secretName: front, port: 443, nodePort: 30443}}");
    let port = json!({"name": "sip-tls", "targetPort": "sip-tls", "protocol": "TCP", "port": 443, "nodePort": 30443});
    assert_eq!(objects.spec(Kind::Service, "a-pcscf")["ports"][2], port);
    let (container, rules) = (objects.container("a-pcscf"), &objects.spec(Kind::NetworkPolicy, "a-pcscf")["ingress"]);
    assert_eq!(container["ports"][4], json!({"name": "sip-tls", "containerPort": 5061, "protocol": "TCP"}));
    assert_eq!(rules[2], json!({"ports": [{"port": 5061, "protocol": "TCP"}]}));
    let volume = &objects.spec(Kind::Deployment, "a-pcscf")["template"]["spec"]["volumes"][1];
    assert_eq!(volume["secret"]["secretName"], "front");
    assert_eq!(container["volumeMounts"][1]["name"], volume["name"]);
    assert_eq!(container["volumeMounts"][1]["mountPath"], objects.settings("a-pcscf")["tls_certificate"]);
    assert_eq!(container["securityContext"]["capabilities"], json!({"drop": ["ALL"]}));
}

#[test]
fn tls_is_advertised_at_the_services_port() {
    for (advertise, host) in [("a.test", "a.test"), ("a.test:5080", "a.test"), ("[::1]", "[::1]"), ("[::1]:1", "[::1]")]
    {
        let spec = format!("pcscf: {{advertise: '{advertise}', tls: {{secretName: front, port: 443}}}}");
        assert_eq!(arguments(&spec)[3], format!("--tls-advertise={host}:443"));
    }
}
