//! Service profiles and wildcarded identities, from the file to Cx and back to a file.

use ims_cx::ServerAssignmentType::{NoAssignment, Registration};
use ims_cx::*;

use crate::rig::*;

const SERVICES: &str = r#"
- private_identities: [{impi: alice, password: x}]
  implicit_sets:
    - public_identities:
        - sip:alice@ims.test
        - {impu: 'sip:work@ims.test', profile: office}
        - {impu: 'sip:home@ims.test', profile: default}
  profiles:
    default:
      criteria:
        - {priority: 20, server: 'sip:late.test', service_info: 007, profile_part: registered}
        - priority: 10
          server: sip:early.test
          profile_part: registered
          include_register_request: true
          all_of: [[{method: REGISTER, registration: initial}], [{header: Subject, content: true, negated: true}]]
    office:
      xml: |
        <ServiceProfile><InitialFilterCriteria>
          <Priority>5</Priority>
          <TriggerPoint><ConditionTypeCNF>0</ConditionTypeCNF>
            <SPT><Group>3</Group><Group>7</Group><Method>INVITE</Method></SPT>
          </TriggerPoint>
          <ApplicationServer><ServerName>sip:voicemail.test</ServerName></ApplicationServer>
        </InitialFilterCriteria></ServiceProfile>
"#;

const RANGES: &str = "
- {impi: alice, password: x, impu: ['sip:alice@ims.test', 'sip:room-![0-9]+!@ims.test', 'tel:+1555!.*!']}
- {impi: bob, password: x, impu: ['sip:bob@ims.test', 'sip:room-7@ims.test', 'tel:+15559!.!']}
";

async fn locate(rig: &Rig, impu: &str) -> ResultCode {
    let lir = LocationInfoRequest { public_identity: impu.into(), ..Default::default() };
    rig.hss.location_info(lir).await.unwrap().result()
}

#[tokio::test]
async fn criteria_from_yaml_and_xml_reach_the_scscf_by_priority() {
    let rig = Rig::with(SERVICES).await;
    let profiles = rig.assign(ALICE, Registration).await.user_data.unwrap().service_profiles;
    let summary = |profile: &ServiceProfile| {
        let servers = profile.initial_filter_criteria.iter().flat_map(|it| &it.application_server);
        let identities = profile.public_identities.iter().map(|it| it.identity.as_str());
        identities.chain(servers.map(|it| it.server_name.as_str())).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(
        profiles.iter().map(summary).collect::<Vec<_>>(),
        ["sip:alice@ims.test sip:home@ims.test sip:early.test sip:late.test", "sip:work@ims.test sip:voicemail.test"]
    );
    let shown = rig.get("/v1/subscribers/alice").await.json();
    let criteria = &shown["profiles"]["default"]["criteria"];
    assert_eq!(
        (&criteria[0]["all_of"][1][0]["content"], &criteria[1]["service_info"]),
        (&"true".into(), &"007".into())
    );
}

#[tokio::test]
async fn an_export_keeps_criteria_and_wildcards() {
    for (file, formats, total) in [(SERVICES, &["yaml"][..], 1), (RANGES, &["yaml", "csv"], 2)] {
        let rig = Rig::with(file).await;
        for format in formats {
            assert_eq!(rig.import(rig.get(&format!("/v1/export?format={format}")).await.text).await.unchanged, total);
        }
    }
    let rig =
        Rig::with("- {impi: a, password: x, profiles: {default: {criteria: [{priority: 1, server: 'sip:a'}]}}}").await;
    assert_eq!(rig.call("GET", "/v1/export?format=csv", "").await.status, 409);
}

#[tokio::test]
async fn an_identity_with_services_for_the_unregistered_state_gets_an_scscf() {
    let rig = Rig::with(SERVICES).await;
    assert_eq!(locate(&rig, "sip:work@ims.test").await, ResultCode::UnregisteredService);
    assert_eq!(locate(&rig, ALICE.1).await, ResultCode::IdentityNotRegistered);
}

#[tokio::test]
async fn a_fault_in_a_profile_or_a_wildcard_is_named_with_its_line() {
    for (file, from, to, line, cause) in [
        (SERVICES, "priority: 20", "priority: high", 11, "must be a number"),
        (SERVICES, "priority: 20", "priority: 10", 11, "priority"),
        (SERVICES, "service_info", "info", 11, "unknown field `info`"),
        (SERVICES, "content: true", "content: '('", 11, "("),
        (SERVICES, "profile: office", "profile: ofice", 6, "not among `profiles`"),
        (SERVICES, "</Priority>", "</Prio>", 19, "line 2 of the XML"),
        (RANGES, "[0-9]+", "[0-9", 2, "regular expression"),
        (RANGES, "[0-9]+", "((.{99}){99}){99}", 2, "repeats too much"),
        (RANGES, "'sip:alice@ims.test', ", "", 2, "cannot be a wildcard"),
        (RANGES, "+15559!", "+1555!", 3, "tel:+1555!…! is a duplicate"),
        ("- {impi: a, password: x, profiles: {default: {}}}", "default", "defualt", 1, "used by no identity"),
    ] {
        let problems = Rig::empty().problems(file.replace(from, to)).await;
        let is_named = |it: &String| it.starts_with(&format!("line {line},")) && it.contains(cause);
        assert!(problems.len() == 1 && is_named(&problems[0]), "{to}: {problems:?}");
    }
}

#[tokio::test]
async fn a_wildcard_is_registered_with_its_set_and_located_by_what_it_matches() {
    let rig = Rig::with(RANGES).await;
    assert_eq!(locate(&rig, "sip:room-12@ims.test").await, ResultCode::IdentityNotRegistered);
    let data = rig.assign(ALICE, Registration).await.user_data.unwrap();
    let identities: Vec<_> = data.identities().map(|it| (it.identity.as_str(), it.wildcarded)).collect();
    assert_eq!(identities, [(ALICE.1, false), ("sip:room-!%5B0-9%5D+!@ims.test", true), ("tel:+1555!.*!", true)]);

    for (impu, result) in [
        ("sip:room-12@ims.test", ResultCode::Success),
        ("sip:room-x@ims.test", ResultCode::UserUnknown),
        ("sip:room-12@other.test", ResultCode::UserUnknown),
        // These are Bob's: a listed identity comes first, and then the wildcard with the longest fixed start.
        ("sip:room-7@ims.test", ResultCode::IdentityNotRegistered),
        ("tel:+155591", ResultCode::IdentityNotRegistered),
        ("tel:+1555912", ResultCode::Success),
    ] {
        assert_eq!(locate(&rig, impu).await, result, "{impu}");
    }
    assert_eq!(rig.assign(User("", "tel:+15551"), NoAssignment).await.user_data, Some(data));
    rig.import("impi,impu\nalice,\n").await;
    assert_eq!(locate(&rig, "sip:room-12@ims.test").await, ResultCode::UserUnknown);
}

#[tokio::test]
async fn nobody_registers_by_a_wildcard() {
    let rig = Rig::with(&RANGES.replace("[0-9]+", ".*")).await;
    for user in [User(ALICE.0, "sip:room-12@ims.test"), User(ALICE.0, "sip:room-!.*!@ims.test")] {
        assert_eq!(rig.uaa(uar(user)).await.result(), ResultCode::UserUnknown);
        assert_eq!(rig.maa(mar(user)).await.result(), ResultCode::UserUnknown);
        assert_eq!(rig.saa(sar(user, Registration)).await.result(), ResultCode::UserUnknown);
    }
}

const BRIDGE: &str = "
- impu: ['sip:bridge@ims.test', 'sip:conf-![0-9]+!@ims.test']
  profiles: {default: {criteria: [{priority: 1, server: 'sip:bridge.test'}]}}
";

#[tokio::test]
async fn a_public_service_identity_has_criteria_and_cannot_be_registered() {
    let rig = Rig::with(BRIDGE).await;
    for impu in ["sip:bridge@ims.test", "sip:conf-17@ims.test"] {
        assert_eq!(locate(&rig, impu).await, ResultCode::UnregisteredService);
    }
    let challenge = rig.maa(mar(User("bridge@ims.test", "sip:bridge@ims.test"))).await;
    assert_eq!(challenge.result(), ResultCode::AuthSchemeNotSupported);
}

#[tokio::test]
async fn without_credentials_every_identity_needs_a_service_for_the_unregistered() {
    let criteria = "profiles: {default: {criteria: [{priority: 1, server: 'sip:a.test'}]}, none: {criteria: []}}";
    for file in [
        BRIDGE.replace("priority: 1", "priority: 1, profile_part: registered"),
        format!(
            "- {{private_identities: [{{impi: a, password: x}}, {{impi: b}}], \
             implicit_sets: [{{public_identities: ['tel:+1']}}], {criteria}}}"
        ),
        format!(
            "- {{private_identities: [{{impi: a}}], \
             implicit_sets: [{{public_identities: ['tel:+1', {{impu: 'tel:+2', profile: none}}]}}], {criteria}}}"
        ),
    ] {
        let problems = Rig::empty().problems(&file).await;
        assert!(problems.len() == 1 && problems[0].contains("has no way to authenticate"), "{problems:?}");
    }
}
