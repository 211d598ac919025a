use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr};

use serde_json::{Value, json};

use super::*;
use crate::names::Key;
use crate::test_core;

mod access;
mod calls;

/// Sets every group of fields.
const EVERYTHING: &str = "
image: core:2
imagePullPolicy: Never
imagePullSecrets: [{name: pull}]
pcscf:
  replicas: 2
  advertise: sip.test:5062
  visitedNetworkId: 'visited: #1'
  service: {type: LoadBalancer, port: 5062, nodePort: 30060, annotations: {a: b},
    loadBalancerSourceRanges: [10.0.0.0/8]}
icscf:
  image: canary:3
  threads: 2
  service: {type: NodePort}
  resources: {limits: {cpu: 1}}
  nodeSelector: {a: b}
  tolerations: [{operator: Exists}]
  priorityClassName: high
  podLabels: {team: voice, app.kubernetes.io/component: other}
  topologySpreadConstraints: [{topologyKey: rack, maxSkew: 2, whenUnsatisfiable: DoNotSchedule}]
scscf: {pools: [{name: default, replicas: 3}, {name: video, replicas: 3, autoscaling: {maxReplicas: 5}}]}
hss: {sqnInd: 2}
redis: {state: {fsync: EverySecond}, keyPrefix: p}
registration: {minExpiresSeconds: 30}
sip: {trustedPeers: [192.0.2.0/24]}
log: {level: 'off', format: text}
tracing: {endpoint: 'http://jaeger:4317', sampling: 0.5}
networkPolicy: {adminFrom: [{podSelector: {}}]}";

fn defaults() -> Defaults {
    Defaults { image: "core:1".into(), redis_image: "redis:7".into(), wildcard: Ipv4Addr::UNSPECIFIED.into() }
}

struct Objects(Vec<Object>);

impl Objects {
    fn of(spec: &str) -> Self {
        Self::among(spec, &ClusterState::default())
    }

    fn among(spec: &str, cluster: &ClusterState) -> Self {
        Self(desired_objects(&test_core("a", spec), &defaults(), cluster))
    }

    fn all(&self, kind: Kind) -> impl Iterator<Item = &Object> {
        self.0.iter().filter(move |object| object.kind == kind)
    }

    fn names(&self, kind: Kind) -> Vec<&str> {
        self.all(kind).map(|object| object.name.as_str()).collect()
    }

    fn get(&self, kind: Kind, name: &str) -> &Value {
        &self.all(kind).find(|object| object.name == name).unwrap().manifest
    }

    fn spec(&self, kind: Kind, name: &str) -> &Value {
        &self.get(kind, name)["spec"]
    }

    fn pods(&self) -> impl Iterator<Item = (&str, &Value)> {
        let workloads = self.all(Kind::StatefulSet).chain(self.all(Kind::Deployment));
        workloads.map(|object| (object.name.as_str(), &object.manifest["spec"]["template"]))
    }

    fn container(&self, name: &str) -> &Value {
        &self.spec(Kind::Deployment, name)["template"]["spec"]["containers"][0]
    }

    fn variable(&self, deployment: &str, name: &str) -> Option<&Value> {
        self.container(deployment)["env"].as_array().unwrap().iter().find(|variable| variable["name"] == name)
    }

    fn settings(&self, name: &str) -> Value {
        serde_saphyr::from_str(self.get(Kind::ConfigMap, name)["data"]["ims.yaml"].as_str().unwrap()).unwrap()
    }

    /// The workloads whose pods are replaced on the way to `next`.
    fn rolled_by(&self, next: &Self) -> Vec<&str> {
        self.pods().zip(next.pods()).filter(|(before, after)| before != after).map(|((name, _), _)| name).collect()
    }
}

#[test]
fn a_domain_is_enough() {
    let objects = Objects::of("");
    assert_eq!(objects.names(Kind::Deployment), ["a-hss", "a-scscf-default", "a-icscf", "a-pcscf"]);
    assert_eq!(objects.names(Kind::StatefulSet), ["a-redis"]);
    assert_eq!(
        objects.names(Kind::Service),
        ["a-redis", "a-hss", "a-scscf-default", "a-icscf", "a-pcscf-core", "a-pcscf", "a-admin", "a-scscf--default"]
    );
    assert_eq!(objects.names(Kind::PodDisruptionBudget), objects.names(Kind::Deployment));
    assert_eq!(objects.all(Kind::NetworkPolicy).count(), objects.pods().count());
    assert_eq!(objects.container("a-hss")["image"], "core:1");
    assert_eq!(objects.settings("a-scscf-default")["scscf_name"], "sip:scscf.ims.test");
    assert_eq!(objects.settings("a-hss")["redis_prefix"], "voice.a");
}

#[test]
fn an_outage_of_a_store_takes_only_the_hss_out_of_its_services() {
    let objects = Objects::of("");
    for (name, path) in [
        ("a-pcscf", "/drainz"),
        ("a-icscf", "/readyz?serving"),
        ("a-scscf-default", "/readyz?serving"),
        ("a-hss", "/readyz"),
    ] {
        assert_eq!(objects.container(name)["readinessProbe"]["httpGet"]["path"], path);
    }
}

#[test]
fn all_pools_share_one_state_store_and_its_keys() {
    let (objects, pools) = (Objects::of(EVERYTHING), ["a-scscf-default", "a-scscf-video"]);
    for name in ["IMS_REDIS", "IMS_SEALING_KEY", "IMS_TOKEN_KEY"] {
        let [one, other] = pools.map(|pool| objects.variable(pool, name).unwrap());
        assert_eq!(one, other);
    }
    assert_eq!(pools.map(|pool| objects.settings(pool)["redis_prefix"].clone()), ["p", "p"]);
}

#[test]
fn watch_registrations_is_passed_only_when_it_is_set() {
    let passed = |spec| Objects::of(spec).settings("a-pcscf").get("watch_registrations").cloned();
    assert_eq!(passed(""), None);
    assert_eq!(passed("pcscf: {watchRegistrations: true}"), Some(json!(true)));
    assert_eq!(passed("pcscf: {watchRegistrations: false}"), Some(json!(false)));
}

#[test]
fn every_object_is_owned_and_has_only_fields_that_kubernetes_knows() {
    let objects = Objects::of(EVERYTHING);
    assert!(Kind::ALL.iter().all(|kind| objects.all(*kind).count() > 0));
    for Object { kind, name, manifest } in &objects.0 {
        assert_eq!(&kind.retyped(manifest), manifest, "{kind:?} {name}");
        assert_eq!(manifest["metadata"]["ownerReferences"][0]["uid"], "uid-of-a");
    }
}

#[test]
fn every_pod_is_restricted_and_only_the_cscfs_get_a_token() {
    for (name, pod) in Objects::of(EVERYTHING).pods() {
        let (security, container) = (&pod["spec"]["securityContext"], &pod["spec"]["containers"][0]["securityContext"]);
        assert_eq!(security["runAsNonRoot"], true);
        assert_eq!(security["seccompProfile"]["type"], "RuntimeDefault");
        assert_eq!(container["allowPrivilegeEscalation"], false);
        assert_eq!(container["readOnlyRootFilesystem"], true);
        assert_eq!(container["capabilities"], json!({"drop": ["ALL"]}));
        assert_eq!(pod["spec"]["automountServiceAccountToken"], name.contains("cscf"), "{name}");
    }
}

#[test]
fn each_selector_picks_the_pods_of_one_workload() {
    let objects = Objects::of(EVERYTHING);
    let other = Objects(desired_objects(&test_core("b", EVERYTHING), &defaults(), &ClusterState::default()));
    for Object { kind, name, manifest } in &objects.0 {
        let selector = match kind {
            Kind::Service => &manifest["spec"]["selector"],
            Kind::NetworkPolicy => &manifest["spec"]["podSelector"]["matchLabels"],
            Kind::Deployment | Kind::StatefulSet | Kind::PodDisruptionBudget => {
                &manifest["spec"]["selector"]["matchLabels"]
            }
            _ => continue,
        };
        let matches = |(_, pod): &(&str, &Value)| {
            selector.as_object().unwrap().iter().all(|(key, value)| pod["metadata"]["labels"][key] == *value)
        };
        assert_eq!(objects.pods().chain(other.pods()).filter(matches).count(), 1, "{kind:?} {name}");
    }
}

#[test]
fn names_fit_and_no_two_cores_want_the_same() {
    let longest = "p".repeat(20);
    let spec =
        format!("redis: {{state: {{}}}}\nscscf: {{pools: [{{name: hss}}, {{name: b-hss}}, {{name: {longest}}}]}}");
    let cores = ["a", "a-b", "a-pcscf", "a-redis", "a-hss", "scscf", "scscf-b", &"n".repeat(36)];
    let mut taken = BTreeSet::new();
    for core in cores {
        for Object { kind, name, .. } in desired_objects(&test_core(core, &spec), &defaults(), &ClusterState::default())
        {
            // A StatefulSet's name, a hyphen and ten characters make a label's value.
            assert!(name.len() <= if kind == Kind::StatefulSet { 52 } else { 63 }, "{name}");
            assert!(taken.insert((kind, name.clone())), "{kind:?} {name}");
        }
    }
}

#[test]
fn a_change_rolls_only_the_pods_that_it_concerns() {
    let before = Objects::of("");
    for (spec, rolled) in [
        ("registration: {maxContacts: 3}", &["a-scscf-default"][..]),
        ("sip: {maxHeaders: 64}", &["a-scscf-default", "a-icscf", "a-pcscf"]),
        ("calls: {maxCalls: 3}", &["a-scscf-default"]),
        ("icscf: {thig: true}", &["a-icscf"]),
        ("pcscf: {watchRegistrations: false}", &["a-pcscf"]),
        ("hss: {sqnInd: 2}", &["a-hss"]),
        ("redis: {subscribers: {fsync: EverySecond}}", &["a-redis"]),
        ("scscf: {pools: [{name: default, replicas: 3, weight: 5, capabilities: [1]}]}", &[]),
        ("pcscf: {service: {type: NodePort}}", &[]),
        ("scscf: {pools: [{name: default, drain: true}]}\nrestoration: {movesPerSecond: 5}", &[]),
    ] {
        assert_eq!(before.rolled_by(&Objects::of(spec)), rolled, "{spec}");
    }
}

#[test]
fn a_changed_secret_rolls_the_pods_that_read_it() {
    let owner = Owner::of(&test_core("a", ""));
    for (key, rolled) in [
        (Key::ADMIN_TOKEN, &["a-hss"][..]),
        (Key::SEALING, &["a-hss", "a-scscf-default"]),
        (Key::TOKEN, &["a-scscf-default", "a-icscf", "a-pcscf"]),
        (Key::REDIS_PASSWORD, &["a-redis", "a-hss", "a-scscf-default", "a-pcscf"]),
    ] {
        let cluster = ClusterState { secrets: [(key.of(&owner), "new".into())].into(), ..Default::default() };
        assert_eq!(Objects::of("").rolled_by(&Objects::among("", &cluster)), rolled);
    }
}

#[test]
fn any_autoscaler_keeps_the_count() {
    let objects =
        Objects::among(EVERYTHING, &ClusterState { autoscaled: ["a-pcscf".into()].into(), ..Default::default() });
    let replicas = |name| objects.spec(Kind::Deployment, name)["replicas"].as_i64();
    assert_eq!(["a-scscf-default", "a-scscf-video", "a-pcscf", "a-hss"].map(replicas), [Some(3), None, None, Some(1)]);
    assert_eq!(objects.names(Kind::HorizontalPodAutoscaler), ["a-scscf-video"]);
}

#[test]
fn settings_reach_the_file_as_written() {
    let objects = Objects::of(EVERYTHING);
    let expected = json!({
        "domain": "ims.test", "scscf_name": "sip:video.scscf.ims.test", "min_expires": 30, "redis_prefix": "p",
        "trusted_peers": ["192.0.2.0/24"], "directory_config_map": "a-directory", "cx_tls": "/etc/ims/cx",
        "drain_delay": 5, "drain_timeout": 32, "pool_address": "a-scscf--video.voice.svc:5060",
        "log": "off", "log_format": "text", "otlp": "http://jaeger:4317", "trace_sampling": 0.5,
    });
    assert_eq!(objects.settings("a-scscf-video"), expected);
    assert_eq!(objects.settings("a-pcscf")["visited_network_id"], "visited: #1");
}

#[test]
fn the_pcscf_and_the_icscf_get_their_own_settings() {
    let objects = Objects::of(
        "icscf: {restoration: false, thig: true}\n\
         pcscf: {natWithoutOutbound: refuse, flowTimerSeconds: 20, tcpFlowTimerSeconds: 90, watchRegistrations: false, \
         overloadControl: false, gatherMilliseconds: 5, sourceAuthFailures: 0, \
         accessLines: [{network: 198.51.100.0/29, kind: dsl, line: a-1}, {network: '2001:db8::/56', kind: fiber, line: b}]}",
    );
    let added = |name| {
        let (mut settings, plain) = (objects.settings(name), Objects::of("").settings(name));
        settings.as_object_mut().unwrap().retain(|key, _| plain.get(key).is_none());
        settings
    };
    assert_eq!(added("a-icscf"), json!({"restoration": false, "thig": true}));
    let expected = json!({
        "nat_without_outbound": "refuse", "flow_timer": 20, "tcp_flow_timer": 90, "watch_registrations": false,
        "overload_control": false, "gather_time": "5ms", "source_auth_failures": 0,
        "access_line": ["198.51.100.0/29=dsl:a-1", "2001:db8::/56=fiber:b"],
    });
    assert_eq!(added("a-pcscf"), expected);
}

#[test]
fn restoration_reaches_every_cscf_and_the_icscf_can_differ() {
    let restoration = |spec| {
        let objects = Objects::of(spec);
        ["a-pcscf", "a-icscf", "a-scscf-default", "a-hss"].map(|name| objects.settings(name)["restoration"].as_bool())
    };
    assert_eq!(restoration("restoration: {enabled: false}"), [Some(false), Some(false), Some(false), None]);
    assert_eq!(
        restoration("restoration: {enabled: true}\nicscf: {restoration: false}"),
        [Some(true), Some(false), Some(true), None]
    );
}

#[test]
fn a_pool_of_no_replicas_has_none_even_with_an_autoscaler() {
    let objects = Objects::of("scscf: {pools: [{name: b, replicas: 0, autoscaling: {maxReplicas: 2}}]}");
    assert_eq!(objects.spec(Kind::Deployment, "a-scscf-b")["replicas"], 0);
}

#[test]
fn a_path_names_the_pcscfs_and_not_one_pod() {
    let arguments = Objects::of("").container("a-pcscf")["args"].clone();
    assert!(arguments.as_array().unwrap().contains(&json!("--core-advertise=pcscf.ims.test:5070")));
}

#[test]
fn the_three_cscfs_share_one_token_key() {
    let objects = Objects::of(EVERYTHING);
    for name in ["a-pcscf", "a-icscf", "a-scscf-default", "a-scscf-video"] {
        let source = &objects.variable(name, "IMS_TOKEN_KEY").unwrap()["valueFrom"]["secretKeyRef"];
        assert_eq!(*source, json!({"name": "a-token-key", "key": "key"}), "{name}");
    }
    assert_eq!(objects.variable("a-hss", "IMS_TOKEN_KEY"), None);
}

/// NOTIFY runs from the S-CSCF outwards, SUBSCRIBE may skip the I-CSCF, and application servers are trusted peers.
#[test]
fn every_cscf_takes_sip_from_every_other_and_from_trusted_peers() {
    let objects = Objects::of(EVERYTHING);
    for (name, port) in [("a-pcscf", 5070), ("a-icscf", 5060), ("a-scscf-video", 5060)] {
        let ports = json!([{"port": port, "protocol": "UDP"}, {"port": port, "protocol": "TCP"}]);
        let policy = objects.spec(Kind::NetworkPolicy, name);
        let from = &policy["ingress"].as_array().unwrap().iter().find(|rule| rule["ports"] == ports).unwrap()["from"];
        assert_eq!(from[0]["podSelector"]["matchExpressions"][0]["values"], json!(["pcscf", "icscf", "scscf"]));
        assert_eq!(from[1], json!({"ipBlock": {"cidr": "192.0.2.0/24"}}));
        assert_eq!(policy["policyTypes"], json!(["Ingress"]), "{name} may send anywhere");
    }
}

/// Guards against a field that was added to the spec and forgotten in `settings`.
#[test]
fn every_field_of_the_registration_policy_of_calls_and_of_sip_reaches_the_scscf() {
    let crd = crate::crd::definition();
    let groups = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]["properties"];
    fn example(schema: &Value) -> Value {
        match schema["type"].as_str().unwrap() {
            _ if schema["enum"].is_array() => schema["enum"][0].clone(),
            "array" => json!([example(&schema["items"])]),
            "object" => {
                schema["properties"].as_object().unwrap().iter().map(|(key, it)| (key.clone(), example(it))).collect()
            }
            "string" => json!("text"),
            "boolean" => json!(true),
            _ => json!(1),
        }
    }
    let plain = Objects::of("").settings("a-scscf-default");
    for group in ["registration", "calls", "sip"] {
        for (field, schema) in groups[group]["properties"].as_object().unwrap() {
            let spec = format!("{group}: {}", json!({field: example(schema)}));
            assert_ne!(Objects::of(&spec).settings("a-scscf-default"), plain, "{group}.{field}");
        }
    }
}

#[test]
fn each_store_can_be_external_or_have_its_own_redis() {
    let external = Objects::of("redis: {subscribers: {urlSecret: {name: mine}}}");
    assert_eq!(external.all(Kind::StatefulSet).count(), 0);
    assert_eq!(external.variable("a-hss", "REDIS_PASSWORD"), None);
    let url = external.variable("a-pcscf", "IMS_REDIS").unwrap();
    assert_eq!(url["valueFrom"]["secretKeyRef"], json!({"name": "mine", "key": "url"}));

    let apart = Objects::of(EVERYTHING);
    let url = |deployment, name| apart.variable(deployment, name).unwrap()["value"].as_str().unwrap();
    assert_eq!(url("a-hss", "IMS_SUBSCRIBER_REDIS"), "redis://:$(REDIS_PASSWORD)@a-redis.voice.svc:6379");
    assert_eq!(url("a-scscf-video", "IMS_REDIS"), "redis://:$(REDIS_PASSWORD)@a-redis-state.voice.svc:6379");
    assert_eq!(url("a-hss", "IMS_REDIS"), url("a-scscf-video", "IMS_REDIS"));
}

#[test]
fn the_history_and_the_link_to_traces_reach_the_roles_that_use_them() {
    let objects = Objects::of("registration: {historySeconds: 600}\ntracing: {uiUrl: 'http://localhost:16686'}");
    let times = ["a-pcscf", "a-scscf-default", "a-icscf"].map(|role| objects.settings(role)["history_time"].clone());
    assert_eq!(times, [json!(600), json!(600), json!(null)]);
    assert_eq!(objects.settings("a-hss")["trace_url"], "http://localhost:16686");
}

#[test]
fn phones_keep_their_address_over_both_transports() {
    let objects = Objects::of(EVERYTHING);
    let service = objects.spec(Kind::Service, "a-pcscf");
    assert_eq!(service["externalTrafficPolicy"], "Local");
    let port =
        |name, over| json!({"name": name, "targetPort": name, "protocol": over, "port": 5062, "nodePort": 30060});
    assert_eq!(service["ports"], json!([port("sip-udp", "UDP"), port("sip-tcp", "TCP")]));
    assert!(Objects::of("").spec(Kind::Service, "a-pcscf")["externalTrafficPolicy"].is_null());
}

#[test]
fn only_the_phones_port_the_admin_api_and_metrics_are_open_to_anyone() {
    let open = |spec| {
        let objects = Objects::of(spec);
        let rules = objects.all(Kind::NetworkPolicy).flat_map(|policy| {
            let rules = policy.manifest["spec"]["ingress"].as_array().unwrap().iter();
            rules
                .filter(|rule| rule["from"].is_null())
                .map(|rule| format!("{}:{}", policy.name, rule["ports"][0]["port"]))
        });
        rules.filter(|rule| !rule.ends_with(":9100")).collect::<Vec<_>>()
    };
    assert_eq!(open(""), ["a-hss:8080", "a-pcscf:5060"]);
    assert_eq!(open(EVERYTHING), ["a-pcscf:5060"]);
    let trusted = Objects::of(EVERYTHING).spec(Kind::NetworkPolicy, "a-icscf")["ingress"][0]["from"][1].clone();
    assert_eq!(trusted, json!({"ipBlock": {"cidr": "192.0.2.0/24"}}));
    assert_eq!(Objects::of("networkPolicy: {enabled: false}").all(Kind::NetworkPolicy).count(), 0);
}

#[test]
fn a_roles_own_settings_replace_the_defaults() {
    let objects = Objects::of(EVERYTHING);
    assert_eq!(["a-icscf", "a-hss"].map(|name| &objects.container(name)["image"]), ["canary:3", "core:2"]);
    assert_eq!(objects.container("a-icscf")["resources"], json!({"limits": {"cpu": "1"}}));
    let deployment = objects.spec(Kind::Deployment, "a-icscf");
    let spread = json!({
        "topologyKey": "rack",
        "maxSkew": 2,
        "whenUnsatisfiable": "DoNotSchedule",
        "labelSelector": deployment["selector"],
    });
    assert_eq!(deployment["template"]["spec"]["topologySpreadConstraints"], json!([spread]));
    assert_eq!(deployment["template"]["spec"]["terminationGracePeriodSeconds"], 42);
}

#[test]
fn an_ipv6_cluster_listens_on_ipv6() {
    let defaults = Defaults { wildcard: Ipv6Addr::UNSPECIFIED.into(), ..defaults() };
    let objects = Objects(desired_objects(&test_core("a", ""), &defaults, &ClusterState::default()));
    assert!(objects.container("a-pcscf")["args"].as_array().unwrap().contains(&json!("--sip=[::]:5060")));
}
