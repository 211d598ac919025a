//! The XML and YAML forms say the same, and each names what is wrong with it.

use ims_cx::InitialFilterCriteria;
use ims_ifc::{IfcSpec, from_xml};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::{assert_refused, criterion, from_yaml};

const SUBSCRIPTION: &str = include_str!("subscription.xml");

const SAME_IN_YAML: &str = r"
- priority: 5
  server: sip:presence.example
- priority: 20
  server: sip:telephony.example:5070;transport=tcp
  default_handling: terminate
  service_info: gold & <more>
  include_register_request: true
  include_register_response: true
  profile_part: registered
  any_of:
    - [{method: REGISTER, registration: [initial, deregistration]}, {header: Contact, content: sos, negated: true}]
    - [{header: Contact, content: sos, negated: true}, {request_uri: 'example$'}, {sdp: m, content: ^video},
       {session_case: originating_cdiv}]
";

fn written(criteria: &[InitialFilterCriteria]) -> Vec<IfcSpec> {
    criteria.iter().map(IfcSpec::from).collect()
}

fn between<'a>(start: &str, end: &str) -> &'a str {
    let at = |tag| SUBSCRIPTION.find(tag).expect("the sample has the tag");
    &SUBSCRIPTION[at(start)..at(end) + end.len()]
}

#[test]
fn the_standard_xml_and_yaml_give_the_same_criteria_in_order_of_priority() {
    let expected = written(&from_yaml(SAME_IN_YAML).expect("the YAML is valid"));
    let read = |xml| written(&from_xml(xml).expect("the XML is valid"));
    assert_eq!(read(SUBSCRIPTION), expected);
    assert_eq!(read(between("<ServiceProfile>", "</ServiceProfile>")), expected);
    assert_eq!(read(between("<InitialFilterCriteria>", "</InitialFilterCriteria>")), expected[1..]);
}

#[test]
fn what_is_written_out_reads_back_and_leaves_defaults_out() {
    let criteria = from_yaml(SAME_IN_YAML).expect("the YAML is valid");
    let json = serde_json::to_string(&written(&criteria)).expect("it has a JSON form");
    assert!(json.starts_with(r#"[{"priority":5,"server":"sip:presence.example"},"#), "{json}");
    assert_eq!(from_yaml(&json), Ok(criteria));
}

#[test]
fn the_examples_in_the_manual_agree() {
    let manual = include_str!("../../../../docs/guides/application-servers.md");
    let block = |language| {
        let (_, rest) = manual.split_once(&format!("```{language}\n")).expect("the manual has the example");
        rest.split_once("```").expect("the block ends").0
    };
    let (_, list) = block("yaml").split_once("criteria:\n").expect("the example has criteria");
    let from_yaml = from_yaml(list).expect("the YAML is valid");
    assert_eq!(from_xml(block("xml")).expect("the XML is valid"), from_yaml[..1]);
}

#[test]
fn faulty_xml_is_refused_with_its_cause_and_line() {
    for (good, bad, cause) in [
        ("<Priority>5</Priority>", "<Priority>-5</Priority>", r#"<Priority> is "-5", not a number"#),
        ("<DefaultHandling>1<", "<DefaultHandling>2<", "not a number from 0 to 1"),
        ("<ConditionTypeCNF>false", "<ConditionTypeCNF>no", "not 0 or 1"),
        ("TriggerPoint>", "Triggerpoint>", "<Triggerpoint> does not belong in <InitialFilterCriteria>"),
        ("<Line>m</Line>", "<Line>m</Line><Line>a</Line>", "<Line> may appear only once"),
        ("<Line>m</Line>", "", "<SessionDescription> has no <Line>"),
        ("<SessionCase>4</SessionCase>", "", "needs exactly one of"),
        ("</Method>", "</Metod>", "cannot be read"),
        ("<Note ", "<Extension><SharedIFCSetID>1</SharedIFCSetID></Extension><Note ", "is not supported"),
        ("</ServiceProfile>", "</ServiceProfile><ServiceProfile/>", "<ServiceProfile> may appear only once"),
    ] {
        let line = SUBSCRIPTION.lines().zip(1..).find_map(|(text, line)| text.contains(good).then_some(line));
        let result = from_xml(&SUBSCRIPTION.replace(good, bad));
        assert_eq!(result.as_ref().err().and_then(|error| error.line()), line, "{cause}");
        assert_refused(result, cause);
    }
    assert_refused(from_xml(&SUBSCRIPTION.replace(">5<", ">20<")), "two criteria have the priority 20");
    assert_refused(from_xml(&SUBSCRIPTION.replace("<Group>1</Group>", "")), "a trigger is in no group");
    assert_refused(from_xml("<Sh-Data/>"), "is not IMSSubscription");
}

#[test]
fn faulty_yaml_is_refused_with_its_cause() {
    for (fields, cause) in [
        ("all_of: [[{method: BYE}]], any_of: [[{method: BYE}]]", "not both"),
        ("all_of: []", "is empty"),
        ("any_of: [[]]", "is empty"),
        ("all_of: [[{negated: true}]]", "exactly one of"),
        ("all_of: [[{method: BYE, header: To}]]", "exactly one of"),
        ("all_of: [[{method: BYE, content: x}]]", "content goes with header or sdp"),
        ("all_of: [[{method: BYE, registration: [initial]}]]", "goes with the method REGISTER"),
        ("all_of: [[{method: 'B Y E'}]]", "is not a SIP method"),
        ("all_of: [[{header: ''}]]", "names no header"),
        ("all_of: [[{header: 'a)|(b'}]]", "is not a regular expression"),
        ("all_of: [[{methd: BYE}]]", "methd"),
        ("default_handling: stop", "stop"),
        (r#"service_info: "\x01""#, "control character"),
    ] {
        assert_refused(criterion(fields), cause);
    }
    for server in ["as.example", "tel:+1555", r"sip:as.example\r\nRoute: x", "sip:as.example>"] {
        assert_refused(from_yaml(&format!(r#"- {{priority: 1, server: "{server}"}}"#)), "is not a SIP URI");
    }
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn damaged_xml_is_refused_or_survives_being_written_out(
        start in 0..SUBSCRIPTION.len(),
        length in 0..12_usize,
        text in "[0-9a-z<>/&(é]{0,3}",
    ) {
        let mut xml = SUBSCRIPTION.to_owned();
        xml.replace_range(start..SUBSCRIPTION.len().min(start + length), &text);
        if let Ok(criteria) = from_xml(&xml) {
            let json = serde_json::to_string(&written(&criteria)).expect("it has a JSON form");
            prop_assert_eq!(from_yaml(&json).map(|again| written(&again)), Ok(written(&criteria)));
        }
    }
}
