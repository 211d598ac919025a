//! Reading, writing, choosing from and comparing sec-agree lists.

use ims_ipsec::{
    AlgorithmError, Encryption, Integrity, ListError, Mode, NoAgreement, Offer, Policy, Preference, SecurityList,
    Suite, Unusable,
};

use crate::support::{pcscf_end, phone_end, suite};

const END: &str = "spi-c=1111;spi-s=4000002222;port-c=41001;port-s=41002";

fn list(text: &str) -> SecurityList {
    text.replace("END", END).parse().unwrap()
}

#[test]
fn an_offer_is_read_in_any_case_order_and_spacing() {
    let text = "IPSEC-3GPP ; Port-S = 41002;ealg=AES-CBC; q=0.25;\r\n mod=udp-enc-tun;spi-s=4000002222;x;prot=ESP;\
                port-c=41001;spi-c=0000001111;alg=HMAC-md5-96";
    let expected = Offer {
        suite: suite("hmac-md5-96", "aes-cbc"),
        mode: Mode::UdpEncapsulatedTunnel,
        endpoint: phone_end(),
        q: Preference::from_thousandths(250),
    };
    assert_eq!(list(text).offers().collect::<Vec<_>>(), [expected]);
}

#[test]
fn absent_parameters_mean_esp_in_transport_mode_without_encryption() {
    let expected =
        Offer { suite: suite("hmac-sha-1-96", "null"), mode: Mode::Transport, endpoint: phone_end(), q: None };
    assert_eq!(list("ipsec-3gpp;alg=hmac-sha-1-96;END").offers().collect::<Vec<_>>(), [expected]);
}

#[test]
fn security_server_lists_the_allowed_pairs_once_with_falling_q() {
    let (gcm, md5) = (suite("null", "aes-gcm"), suite("hmac-md5-96", "null"));
    let end = "prot=esp;mod=UDP-enc-tun;spi-c=3333;spi-s=4444;port-c=5101;port-s=5102";
    assert_eq!(
        Policy::new([gcm, md5, gcm]).unwrap().security_server(pcscf_end(), Mode::UdpEncapsulatedTunnel).to_string(),
        format!("ipsec-3gpp;q=0.9;alg=null;ealg=aes-gcm;{end},ipsec-3gpp;q=0.8;alg=hmac-md5-96;ealg=null;{end}")
    );
    assert_eq!(Policy::default().security_server(pcscf_end(), Mode::Transport).offers().count(), Suite::ALL.len());
    assert_eq!(Policy::new([]), Err(AlgorithmError::NoneAllowed));
}

#[test]
fn a_pair_is_read_as_it_is_written() {
    for suite in Suite::ALL {
        assert_eq!(suite.to_string().parse(), Ok(suite));
    }
    assert_eq!("HMAC-MD5-96 / null".parse(), Ok(suite("hmac-md5-96", "null")));
    assert_eq!("aes-cbc".parse::<Suite>(), Err(AlgorithmError::NotAPair));
    assert_eq!("aes-cbc/hmac-md5-96".parse::<Suite>(), Err(AlgorithmError::UnknownIntegrity));
    assert!(matches!("null/null".parse::<Suite>(), Err(AlgorithmError::IllegalPair(..))));
}

#[test]
fn only_pairs_with_exactly_one_source_of_integrity_are_legal() {
    for &alg in Integrity::ALL {
        for &ealg in Encryption::ALL {
            let legal = match (alg.name(), ealg.name()) {
                ("aes-gmac", other) => other == "null",
                ("null", other) => other == "aes-gcm",
                (_, other) => other != "aes-gcm",
            };
            assert_eq!(Suite::new(alg, ealg).is_ok(), legal, "{alg} with {ealg}");
        }
    }
}

#[test]
fn unknown_mechanisms_are_kept_apart_and_written_back() {
    let text = format!(r#"tls;q=0.2,x-new;note="a,b;\"c";via=[::1],ipsec-3gpp;alg=aes-gmac;{END},sdes-srtp;mediasec"#);
    let read = list(&text);
    assert_eq!(read.offers().count(), 1);
    assert_eq!(read.others().map(|(other, _)| other.name()).collect::<Vec<_>>(), ["tls", "x-new", "sdes-srtp"]);
    assert_eq!(read.to_string(), text);
}

#[test]
fn an_unusable_offer_says_why_and_spoils_no_other() {
    for (parameters, reason) in [
        ("END", "alg is missing"),
        ("alg=hmac-sha2-256-128;END", "the integrity algorithm is none of"),
        ("alg=hmac-md5-96;ealg=aes-gcm-us;END", "the encryption algorithm is none of"),
        ("alg=null;END", "alg=null cannot go with ealg=null"),
        ("alg=aes-gmac;ALG=aes-gmac;END", "alg is given twice"),
        ("alg=aes-gmac;prot=ah;END", "prot must be esp"),
        ("alg=aes-gmac;mod=tun;END", "mod must be"),
        ("alg=aes-gmac;mod;END", "mod must be"),
        ("alg=aes-gmac;q=1.001;END", "q must be"),
        ("alg=aes-gmac;q=0.1234;END", "q must be"),
        ("alg=aes-gmac;spi-c=0;spi-s=2;port-c=3;port-s=4", "spi-c must be"),
        ("alg=aes-gmac;spi-c=+1;spi-s=2;port-c=3;port-s=4", "spi-c must be"),
        ("alg=aes-gmac;spi-c=1;spi-s=4294967296;port-c=3;port-s=4", "spi-s must be"),
        ("alg=aes-gmac;spi-c=1;spi-s=2;port-c=65536;port-s=4", "port-c must be"),
        ("alg=aes-gmac;spi-c=1;spi-s=2;port-c=3", "port-s is missing"),
        ("alg=aes-gmac;spi-c=2;spi-s=2;port-c=3;port-s=4", "spi-c and spi-s are the same"),
    ] {
        let read = list(&format!("ipsec-3gpp;{parameters},ipsec-3gpp;alg=hmac-md5-96;END"));
        let said = read.others().next().unwrap().1.to_string();
        assert!(said.starts_with(reason), "{parameters}: {said}");
        assert_eq!(read.offers().count(), 1);
    }
}

#[test]
fn bad_syntax_is_an_error() {
    for (text, error) in [
        ("", ListError::MechanismName),
        ("tls,,digest", ListError::MechanismName),
        ("tls;=1", ListError::ParameterName),
        ("tls;q=", ListError::ParameterValue),
        ("tls;a=\"open", ListError::ParameterValue),
        ("tls;a=\"b\"c", ListError::ParameterValue),
        ("tls;a=\"b\r\nVia: c\"", ListError::ParameterValue),
    ] {
        assert_eq!(text.parse::<SecurityList>().err(), Some(error), "{text:?}");
    }
}

#[test]
fn the_bounds_cover_all_header_fields_together() {
    let fields = |value: &str, count| SecurityList::parse(vec![value; count]).err();
    assert_eq!(fields("tls", SecurityList::MAX_MECHANISMS), None);
    assert_eq!(fields("tls", SecurityList::MAX_MECHANISMS + 1), Some(ListError::TooManyMechanisms));
    let half = "a".repeat(SecurityList::MAX_BYTES / 2);
    assert_eq!((fields(&half, 2), fields(&half, 3)), (None, Some(ListError::TooLong)));
    let full = format!("tls{}", ";a".repeat(SecurityList::MAX_PARAMETERS));
    assert_eq!((fields(&full, 1), fields(&format!("{full};a"), 1)), (None, Some(ListError::TooManyParameters)));
}

#[test]
fn the_server_chooses_by_its_own_order_and_the_client_by_q() {
    let offers = list(
        "ipsec-3gpp;q=0.1;alg=hmac-sha-1-96;ealg=aes-cbc;END,ipsec-3gpp;q=0.5;alg=hmac-md5-96;END,\
         ipsec-3gpp;q=0.5;alg=aes-gmac;END,ipsec-3gpp;q=1;alg=null;ealg=aes-gcm;mod=UDP-enc-tun;END",
    );
    let policy = Policy::default();
    assert_eq!(policy.choose_as_server(&offers, Mode::Transport).unwrap().suite, suite("hmac-sha-1-96", "aes-cbc"));
    assert_eq!(policy.choose_as_client(&offers, Mode::Transport).unwrap().suite, suite("hmac-md5-96", "null"));
    let behind_nat = policy.choose_as_server(&offers, Mode::UdpEncapsulatedTunnel).unwrap();
    assert_eq!(behind_nat.suite, suite("null", "aes-gcm"));
}

#[test]
fn a_failed_choice_names_its_cause() {
    let policy = Policy::new([suite("null", "aes-gcm")]).unwrap();
    for (text, cause) in [
        ("tls", NoAgreement::NotOffered),
        ("tls,ipsec-3gpp;END", NoAgreement::Unusable(Unusable::Missing("alg"))),
        ("ipsec-3gpp;alg=null;ealg=aes-gcm;mod=UDP-enc-tun;END", NoAgreement::Mode(Mode::Transport)),
        ("ipsec-3gpp;alg=hmac-md5-96;END", NoAgreement::Algorithms),
    ] {
        assert_eq!(policy.choose_as_server(&list(text), Mode::Transport), Err(cause));
    }
}

#[test]
fn spelling_does_not_make_lists_differ() {
    let sent = list("ipsec-3gpp;q=0.5;alg=aes-gmac;ealg=null;prot=esp;mod=trans;END,digest;d-alg=md5");
    let fields = [
        "IPsec-3gpp; port-s=41002; port-c=41001; spi-s=4000002222; spi-c=01111; ALG=AES-GMAC; q=0.500",
        "digest;d-alg=MD5;d-ver=\"0123456789abcdef0123456789abcdef\"",
    ];
    assert!(sent.same_as(&SecurityList::parse(fields).unwrap()));
}

#[test]
fn any_change_of_meaning_makes_lists_differ() {
    let text = format!("ipsec-3gpp;q=0.5;alg=hmac-md5-96;ealg=aes-cbc;{END},tls;x=\"A\",digest");
    for (from, to) in [
        ("q=0.5", "q=0.05"),
        ("q=0.5;", ""),
        ("md5", "sha-1"),
        (";ealg=aes-cbc", ""),
        (";ealg", ";ealg=null;ealg"),
        (";ealg", ";mod=UDP-enc-tun;ealg"),
        (";ealg", ";d-ver=1;ealg"),
        ("1111", "1112"),
        ("41002", "41003"),
        ("\"A\"", "\"a\""),
        (",digest", ""),
        (",digest", ",digest,digest"),
        ("tls;x=\"A\",digest", "digest,tls;x=\"A\""),
    ] {
        assert!(!list(&text).same_as(&list(&text.replace(from, to))), "{from} became {to}");
    }
    assert!(!list(&text).same_as(&SecurityList::default()));
}
