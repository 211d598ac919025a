//! URIs, addresses, Via and authentication parameters.

use ims_sip::{AuthParams, Contact, HostPort, NameAddr, Params, Scheme, Uri, Via, quote, unquote};

use crate::support::uri;

#[test]
fn a_uri_is_split_into_its_parts() {
    let sip = uri("SIPS:al;x=?:secret@[2001:db8::1]:5071;%6cr;transport=tcp?Subject=hi");
    assert_eq!((sip.scheme(), sip.user(), sip.port()), (Scheme::Sips, Some("al;x=?"), Some(5071)));
    assert_eq!((sip.host(), sip.ip()), (Some("[2001:db8::1]"), "2001:db8::1".parse().ok()));
    assert_eq!((sip.param("LR"), sip.param("transport"), sip.param("Subject")), (Some(""), Some("tcp"), None));
    let tel = uri("tel:7042;phone-context=example.com");
    assert_eq!((tel.user(), tel.host(), tel.param("phone-context")), (Some("7042"), None, Some("example.com")));
}

#[test]
fn malformed_uris_are_refused() {
    let crowded = format!("sip:a{}", ";p".repeat(65));
    for text in [
        "",
        "sip:",
        "sip:a@",
        "sip:a@b@c",
        "sip:a b",
        "sip:[::g]",
        "sip:a:x",
        "sip:%4@a",
        "sip:a;",
        "tel:+",
        "x:",
        &crowded,
    ] {
        assert!(Uri::parse(text).is_err(), "{text}");
    }
}

#[test]
fn uris_compare_by_the_rules_of_their_scheme() {
    for (a, b, expected) in [
        ("sip:%7Aoe@Example.COM;Transport=TCP", "SIP:zoe@example.com;transport=tcp", true),
        ("sip:zoe@a;one=1", "sip:zoe@a;two=2", true),
        ("sip:a?x=1&y=2", "sip:a?Y=2&x=1", true),
        ("sip:[2001:db8::1]", "sip:[2001:DB8:0::01]", true),
        ("tel:+1-555-(0100);a=1;b", "tel:+15550100;B;A=1", true),
        ("URN:Service:sos", "urn:service:sos", true),
        ("sip:Zoe@a", "sip:zoe@a", false),
        ("sip:z%3Bx@a", "sip:z;x@a", false),
        ("sip:a", "sips:a", false),
        ("sip:a", "sip:a:5060", false),
        ("sip:a", "sip:a;transport=udp", false),
        ("sip:a", "sip:a;maddr=b", false),
        ("sip:a;one=1", "sip:a;one=2", false),
        ("sip:a", "sip:a?x=1", false),
        ("tel:+15550100", "tel:15550100", false),
        ("tel:+15550100", "tel:+15550100;ext=1", false),
        ("urn:uuid:a", "urn:uuid:b", false),
    ] {
        assert_eq!((uri(a).equivalent(&uri(b)), uri(b).equivalent(&uri(a))), (expected, expected), "{a} {b}");
    }
}

/// Otherwise a contact with one could never be refreshed or removed.
#[test]
fn a_uri_with_a_repeated_parameter_is_the_same_as_itself() {
    for text in ["sip:a;x=1;x=2", "sip:a;lr;%6cr=on", "tel:+1;ext=1;EXT=2"] {
        assert!(uri(text).equivalent(&uri(text)), "{text}");
    }
    assert!(!uri("sip:a;x=1;x=2").equivalent(&uri("sip:a;x=2;x=1")));
}

#[test]
fn parameters_after_a_bare_uri_belong_to_the_header() {
    let (bare, bracketed) = (NameAddr::parse("sip:a;tag=1").unwrap(), NameAddr::parse("<sip:a;tag=1>").unwrap());
    assert_eq!((bare.uri().as_str(), bare.tag()), ("sip:a", Some("1")));
    assert_eq!((bracketed.uri().as_str(), bracketed.tag()), ("sip:a;tag=1", None));
}

#[test]
fn a_contact_gives_its_lifetime_and_preference_and_renders_without_them() {
    let text = r#""A \"<b>\"" <sip:a;expires=1> ; Expires = 99999999999;x="a;expires=2,b";q=0.05;expires=3"#;
    let contact = Contact::parse(text).unwrap().address().unwrap();
    assert_eq!(contact.display_name().unwrap(), r#"A "<b>""#);
    assert_eq!((contact.expires(), contact.q()), (Some(u32::MAX), Some(50)));
    assert_eq!(contact.without(&["expires", "q"]).to_string(), r#""A \"<b>\"" <sip:a;expires=1>;x="a;expires=2,b""#);
    assert!(matches!(Contact::parse(" * "), Ok(Contact::Star)));
}

#[test]
fn via_reads_an_ipv6_received_with_or_without_brackets() {
    for received in ["2001:db8::2", "[2001:db8::2]"] {
        let text = format!("SIP / 2.0 / TCP host : 5070 ; received={received};rport=9");
        let via = Via::parse(&text).unwrap();
        assert_eq!((via.transport(), via.host(), via.port()), ("TCP", "host", Some(5070)));
        assert_eq!((via.received(), via.rport()), ("2001:db8::2".parse().ok(), Some(9)));
    }
}

#[test]
fn a_parameter_cannot_hide_behind_an_unclosed_quote_or_bracket() {
    let (head, params) = Params::split(r#"id="a;b" ; Flag ;n=1"#).unwrap();
    assert_eq!((head, params.contains("flag"), params.get("n")), (r#"id="a;b""#, true, Some("1")));
    for text in ["a\";flag", "a<;flag", "a;x=\";flag", "a;x=<;flag;y=>", "a;x flag", "a;flag\u{a0}"] {
        assert!(Params::split(text).is_err(), "{text}");
    }
}

#[test]
fn authentication_parameters_are_read_and_edited() {
    let params =
        AuthParams::parse(r#"digest realm="a\", ik=b",IK = "00" ,algorithm=AKAv1-MD5,auts=ab/+==,nonce="""#).unwrap();
    assert!(params.is_digest() && !format!("{params:?}").contains("00"));
    assert_eq!(
        ["realm", "ik", "auts", "nonce"].map(|name| params.get(name).unwrap()),
        ["a\", ik=b", "00", "ab/+==", ""]
    );
    let edited = params.without(&["ik", "auts"]).with("Nonce", "x\"y");
    assert_eq!(edited.to_string(), r#"digest realm="a\", ik=b", algorithm=AKAv1-MD5, Nonce="x\"y""#);
    let info = AuthParams::parse(r#"qop=auth, rspauth="f0""#).unwrap();
    assert_eq!((info.scheme(), info.to_string().as_str()), ("", r#"qop=auth, rspauth="f0""#));
}

#[test]
fn ambiguous_authentication_parameters_are_refused() {
    let crowded = format!("Digest {}", (0..33).map(|n| format!("p{n}=1")).collect::<Vec<_>>().join(","));
    for (text, expected) in [
        ("Digest a=1, A=\"1\"", "duplicate parameter"),
        ("Digest a=1 b=2", "missing comma between parameters"),
        ("Digest a=1;b=2", "missing comma between parameters"),
        ("Digest a=\"1, b=2", "unclosed quote"),
        ("Digest a=1, Digest b=2", "malformed parameter"),
        (&crowded, "too many parameters"),
    ] {
        assert_eq!(AuthParams::parse(text).unwrap_err().to_string(), expected);
    }
}

#[test]
fn quoting_keeps_text_text() {
    assert_eq!(quote("a\"\\\r\né"), r#""a\"\\  é""#);
    assert_eq!((unquote(r#""a\"\\é""#).as_ref(), unquote("token").as_ref()), ("a\"\\é", "token"));
}

#[test]
fn an_advertised_address_may_be_a_name_or_a_bare_ipv6_address() {
    for (text, expected) in
        [("edge.example", "edge.example:7"), ("2001:db8::1", "[2001:db8::1]:7"), ("[::1]:9", "[::1]:9")]
    {
        assert_eq!(text.parse::<HostPort>().unwrap().or_port(7).to_string(), expected);
    }
    assert!("a;b".parse::<HostPort>().is_err());
}

#[test]
fn each_part_of_a_uri_ends_only_at_its_own_mark() {
    let uri = Uri::parse("sip:a;b?c@host:5060;lr;x=1?h=2").unwrap();
    assert_eq!((uri.user(), uri.host(), uri.port()), (Some("a;b?c"), Some("host"), Some(5060)));
    assert_eq!(uri.params().as_str(), ";lr;x=1");
    for (text, fault) in [
        ("sip:host:50x;lr", "malformed port"),
        ("sip:host:;lr", "malformed port"),
        ("sip:host/x;lr", "malformed host"),
        ("sip:host;;lr", "malformed parameter in URI"),
        ("sip:host;lr,x", "malformed parameter in URI"),
        ("sip:host;lr?", "malformed headers in URI"),
        ("tel:+1555;ext=1?h=2", "malformed parameter in URI"),
    ] {
        assert_eq!(Uri::parse(text).unwrap_err().to_string(), fault, "{text}");
    }
}
