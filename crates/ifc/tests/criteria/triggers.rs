//! What each kind of trigger matches, and how triggers combine.

use ims_cx::{RegistrationType, SessionCase};
use ims_ifc::{TriggerContext, matches};
use ims_sip::Request;

use crate::{criterion, originating, request};

fn fires(trigger: &str, context: &TriggerContext<'_>) -> bool {
    let verdict = |negated| {
        let fields = format!("all_of: [[{{{trigger}, negated: {negated}}}]]");
        matches(&criterion(&fields).expect("the trigger is valid"), context)
    };
    assert_ne!(verdict(false), verdict(true), "negation inverts {trigger}");
    verdict(false)
}

fn invite(headers: &str, body: &str) -> Request {
    request("INVITE", "sip:bob@ims.example", headers, body)
}

#[test]
fn a_method_matches_by_name_and_register_also_by_registration_type() {
    use RegistrationType::{DeRegistration, InitialRegistration, ReRegistration};
    let register = request("REGISTER", "sip:ims.example", "", "");
    let kinds = |trigger| {
        [InitialRegistration, ReRegistration, DeRegistration]
            .map(|kind| fires(trigger, &TriggerContext { registration_type: Some(kind), ..originating(&register) }))
    };
    assert_eq!(kinds("method: REGISTER"), [true; 3]);
    assert_eq!(kinds("method: INVITE"), [false; 3]);
    assert_eq!(kinds("method: REGISTER, registration: [refresh]"), [false, true, false]);
    assert_eq!(kinds("method: REGISTER, registration: [initial, deregistration]"), [true, false, true]);
    assert!(fires("method: INVITE", &originating(&invite("", ""))));
}

#[test]
fn a_request_uri_pattern_sees_the_host_or_the_number_unless_it_spells_out_more() {
    for (pattern, uri, expected) in [
        (r"^ims\.example:5060$", "sip:bob@ims.example:5060;user=phone", true),
        (r"^ims\.example$", "sip:ims.example", true),
        ("bob", "sip:bob@ims.example", false),
        ("^sip:bob@", "sip:bob@ims.example", true),
        ("^sip:bob@", "sip:eve@ims.example", false),
        (r"^\+1555[[:digit:]]{4}$", "tel:+15550100", true),
        (r"^\+1555[[:digit:]]{4}$", "tel:+16660100", false),
    ] {
        let request = request("INVITE", uri, "", "");
        assert_eq!(fires(&format!("request_uri: '{pattern}'"), &originating(&request)), expected, "{pattern} {uri}");
    }
}

#[test]
fn a_header_matches_by_presence_or_by_any_of_its_values() {
    let headers = "k: path, gruu\r\nSupported: outbound\r\nRefer-To: \"a, b\" <sip:c@d>\r\n";
    let request = invite(headers, "");
    for (trigger, expected) in [
        ("header: supported", true),
        ("header: Subject", false),
        ("header: Refer", false),
        ("header: 'Subject|Refer-.*'", true),
        ("header: Supported, content: '^gruu$'", true),
        ("header: Supported, content: '^outbound$'", true),
        ("header: Supported, content: 'path, gruu'", true),
        ("header: Supported, content: GRUU", false),
        ("header: Supported, content: '(?i)GRUU'", true),
        ("header: To, content: 'c@d'", false),
        ("header: Refer-To, content: '^b'", false),
    ] {
        assert_eq!(fires(trigger, &originating(&request)), expected, "{trigger}");
    }
}

#[test]
fn an_sdp_line_matches_in_an_sdp_body_or_part_and_nowhere_else() {
    let sdp = "v=0\r\nm=audio 4000 RTP/AVP 0\r\nm=video 4002 RTP/AVP 96\r\na=sendonly\r\n";
    let multipart = |kind| {
        invite(
            "c: multipart/mixed; boundary=\"b\"\r\n",
            &format!("--b\r\nContent-Type: {kind}\r\n\r\n{sdp}\r\n--b--\r\n"),
        )
    };
    let video = "sdp: m, content: '^video .* 96$'";
    let plain = invite("Content-Type: application/sdp\r\n", sdp);
    assert!(fires(video, &originating(&plain)));
    assert!(fires("sdp: '[ab]'", &originating(&plain)));
    assert!(!fires("sdp: b", &originating(&plain)));
    assert!(!fires("sdp: a, content: video", &originating(&plain)));
    assert!(!fires(video, &originating(&invite("Content-Type: text/plain\r\n", sdp))));
    assert!(fires(video, &originating(&multipart("application/sdp"))));
    assert!(!fires(video, &originating(&multipart("text/plain"))));
}

#[test]
fn a_session_case_matches_itself_alone() {
    let cases = [
        ("originating", SessionCase::Originating),
        ("terminating_registered", SessionCase::TerminatingRegistered),
        ("terminating_unregistered", SessionCase::TerminatingUnregistered),
        ("originating_unregistered", SessionCase::OriginatingUnregistered),
        ("originating_cdiv", SessionCase::OriginatingCdiv),
    ];
    let request = invite("", "");
    for (name, named) in cases {
        for (_, session_case) in cases {
            let context = TriggerContext { session_case, ..originating(&request) };
            assert_eq!(fires(&format!("session_case: {name}"), &context), named == session_case);
        }
    }
}

#[test]
fn groups_combine_in_conjunctive_and_disjunctive_normal_form() {
    let groups = "[[{header: X-A}, {header: X-B}], [{header: X-C}, {header: X-D, negated: true}]]";
    let [cnf, dnf] = ["all_of", "any_of"].map(|form| criterion(&format!("{form}: {groups}")).expect("it is valid"));
    for bits in 0..16 {
        let present @ [a, b, c, d] = [1, 2, 4, 8].map(|bit| bits & bit != 0);
        let lines = ["X-A: 1\r\n", "X-B: 1\r\n", "X-C: 1\r\n", "X-D: 1\r\n"].into_iter().zip(present);
        let request = invite(&lines.filter_map(|(line, present)| present.then_some(line)).collect::<String>(), "");
        assert_eq!(matches(&cnf, &originating(&request)), (a || b) && (c || !d), "{present:?}");
        assert_eq!(matches(&dnf, &originating(&request)), (a && b) || (c && !d), "{present:?}");
    }
}

#[test]
fn without_triggers_the_profile_part_alone_decides() {
    let request = invite("", "");
    for (part, expected) in [("common", [true, true]), ("registered", [true, false]), ("unregistered", [false, true])] {
        let criterion = criterion(&format!("profile_part: {part}")).expect("it is valid");
        let seen = [true, false]
            .map(|registered| matches(&criterion, &TriggerContext { registered, ..originating(&request) }));
        assert_eq!(seen, expected, "{part}");
    }
}
