//! What a user's criteria may cost.

use ims_cx::service_point_trigger::Condition;
use ims_ifc::{from_xml, matches};

use crate::{assert_refused, criterion, from_yaml, originating, request};

fn with_content(pattern: &str) -> String {
    format!("all_of: [[{{header: Subject, content: '{pattern}'}}]]")
}

/// So many criteria, each with so many copies of `trigger`.
fn profile(criteria: usize, triggers: usize, trigger: &str) -> String {
    let group = vec![trigger; triggers].join(", ");
    (0..criteria)
        .map(|priority| format!("- {{priority: {priority}, server: 'sip:a', any_of: [[{group}]]}}\n"))
        .collect()
}

#[test]
fn patterns_are_bounded_in_length_compiled_size_and_number() {
    assert!(criterion(&with_content(&"a".repeat(256))).is_ok());
    assert_refused(criterion(&with_content(&"a".repeat(257))), "longer than 256 bytes");
    assert_refused(criterion(&with_content("((a{99}){99}){99}")), "compiles to more than");
    assert_refused(criterion(&with_content(r"(a)\1")), "backreferences are not supported");
    assert!(from_yaml(&profile(4, 32, "{request_uri: a}")).is_ok());
    assert_refused(from_yaml(&profile(3, 43, "{request_uri: a}")), "at most 128 patterns");
}

#[test]
fn criteria_and_triggers_are_bounded_in_number_and_size() {
    assert!(from_yaml(&profile(32, 1, "{method: BYE}")).is_ok());
    assert_refused(from_yaml(&profile(33, 1, "{method: BYE}")), "at most 32 criteria");
    assert!(from_yaml(&profile(1, 64, "{method: BYE}")).is_ok());
    assert_refused(from_yaml(&profile(1, 65, "{method: BYE}")), "more than 64 triggers");
    assert_refused(criterion(&format!("service_info: {}", "a".repeat(4097))), "longer than 4096 bytes");
}

#[test]
fn xml_is_bounded_and_has_no_dtd() {
    assert_refused(from_xml("<!DOCTYPE a [<!ENTITY b 'c'>]><ServiceProfile>&b;</ServiceProfile>"), "has a DTD");
    assert_refused(from_xml(&format!("<ServiceProfile>{}</ServiceProfile>", " ".repeat(1 << 18))), "longer than");
    assert_refused(from_xml(&format!("<ServiceProfile>{}</ServiceProfile>", "<a/>".repeat(60_000))), "limit");
    let deep = format!("<ServiceProfile>{}{}</ServiceProfile>", "<a>".repeat(30_000), "</a>".repeat(30_000));
    assert_refused(from_xml(&deep), "does not belong");
}

#[test]
fn a_pattern_that_makes_other_engines_backtrack_gives_its_answer() {
    let criterion = criterion(&with_content("^(a+)+$")).expect("it is valid");
    for (end, expected) in [("a", true), ("b", false)] {
        let request = request("MESSAGE", "sip:a", &format!("Subject: {}{end}\r\n", "a".repeat(5000)), "");
        assert_eq!(matches(&criterion, &originating(&request)), expected);
    }
}

#[test]
fn an_unchecked_pattern_from_the_hss_matches_nothing_even_when_negated() {
    let mut criterion = criterion("all_of: [[{request_uri: b, negated: true}]]").expect("it is valid");
    let request = request("MESSAGE", "sip:a", "", "");
    assert!(matches(&criterion, &originating(&request)));
    let point = criterion.trigger_point.as_mut().expect("it has triggers");
    point.triggers[0].condition = Some(Condition::RequestUri("b".repeat(257)));
    assert!(!matches(&criterion, &originating(&request)));
}
