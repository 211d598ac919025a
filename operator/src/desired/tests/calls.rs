use super::*;

const CALLS: &str = "
calls:
  trunks:
    - {match: '+44', uri: 'sip:192.0.2.10:5080;transport=tcp'}
    - {match: '+', uri: 'sip:192.0.2.10'}
    - {match: '*', uri: 'sip:[2001:db8::1]'}
    - {match: partner.example, uri: 'sip:sbc.example'}
  trunkPeers: [198.51.100.0/28]
  countryCode: '44'
  nationalPrefix: ''
  internationalPrefix: '011'
  proxyAuthentication: true
pcscf:
  emergencyRoute: 'sip:203.0.113.9'
  emergencyNumbers: ['000', '112']
  emergencyUnregistered: true
  emergencyRequestUri: number
  natKeepAliveSeconds: 0";

#[test]
fn every_cscf_reads_numbers_and_trunks_alike() {
    let objects = Objects::of(CALLS);
    let trunks = json!([
        "+44=sip:192.0.2.10:5080;transport=tcp",
        "+=sip:192.0.2.10",
        "*=sip:[2001:db8::1]",
        "partner.example=sip:sbc.example",
    ]);
    for name in ["a-pcscf", "a-icscf", "a-scscf-default"] {
        let settings = objects.settings(name);
        assert_eq!((&settings["trunk"], &settings["trunk_peers"]), (&trunks, &json!(["198.51.100.0/28"])));
        let plan = ["country_code", "national_prefix", "international_prefix"].map(|key| &settings[key]);
        assert_eq!(plan, ["44", "", "011"]);
        assert_eq!(settings["proxy_authentication"] == true, name == "a-scscf-default");
    }
    let pcscf = objects.settings("a-pcscf");
    assert_eq!(pcscf["emergency_route"], "sip:203.0.113.9");
    assert_eq!(pcscf["emergency_numbers"], json!(["000", "112"]));
    assert_eq!((&pcscf["emergency_unregistered"], &pcscf["emergency_request_uri"]), (&json!(true), &json!("number")));
    assert_eq!(pcscf["nat_keep_alive"], 0);
    let hss = objects.settings("a-hss");
    assert_eq!(["country_code", "national_prefix", "international_prefix"].map(|key| &hss[key]), ["44", "", "011"]);
}

#[test]
fn the_policies_let_trunks_in_and_the_emergency_route_at_the_pcscf_alone() {
    let objects = Objects::of(CALLS);
    let networks = |name, rule: usize| {
        let from = objects.spec(Kind::NetworkPolicy, name)["ingress"][rule]["from"].as_array().unwrap();
        from.iter().filter_map(|peer| peer["ipBlock"]["cidr"].as_str()).collect::<Vec<_>>()
    };
    let trunks = ["192.0.2.10/32", "198.51.100.0/28", "2001:db8::1/128"];
    assert_eq!([networks("a-icscf", 0), networks("a-scscf-default", 0)], [trunks, trunks]);
    assert_eq!(networks("a-pcscf", 1), [&trunks[..], &["203.0.113.9/32"]].concat());
}

#[test]
fn a_pools_address_is_its_service_unless_it_has_one_of_its_own() {
    let objects = Objects::of(
        "scscf: {pools: [{name: default}, {name: b, service: {port: 5090}}, \
         {name: c, address: 'c.example:5060', service: {type: LoadBalancer}}]}",
    );
    let addresses = ["default", "b", "c"].map(|it| objects.settings(&format!("a-scscf-{it}"))["pool_address"].clone());
    assert_eq!(addresses, ["a-scscf--default.voice.svc:5060", "a-scscf--b.voice.svc:5090", "c.example:5060"]);

    let port = |name, over| json!({"name": name, "targetPort": name, "protocol": over, "port": 5090});
    let service = objects.spec(Kind::Service, "a-scscf--b");
    assert_eq!(service["ports"], json!([port("sip-udp", "UDP"), port("sip-tcp", "TCP")]));
    assert_eq!(service["selector"]["kube-ims.io/pool"], "b");
    assert_eq!(objects.spec(Kind::Service, "a-scscf--c")["externalTrafficPolicy"], "Local");
}

#[test]
fn trunks_get_a_service_for_the_icscf_when_it_is_asked_for() {
    let objects = Objects::of("icscf: {service: {type: LoadBalancer}}");
    let service = objects.spec(Kind::Service, "a-trunks");
    assert_eq!(service["selector"]["app.kubernetes.io/component"], "icscf");
    assert_eq!((&service["type"], &service["externalTrafficPolicy"]), (&json!("LoadBalancer"), &json!("Local")));
}
