use super::*;

fn plan(country: &str, national: &str, international: &str) -> NumberingPlan {
    let country_code = Some(country.to_owned()).filter(|code| !code.is_empty());
    NumberingPlan { country_code, national_prefix: national.into(), international_prefix: international.into() }
}

fn number(text: &str) -> Number {
    Number::parse(text).unwrap()
}

#[test]
fn a_number_is_read_as_people_paste_it() {
    for (text, expected) in [
        ("+44 (0)20 7946 0202", "+442079460202"),
        ("0044 (0)20 7946 0202", "00442079460202"),
        ("(0)20 7946 0202", "02079460202"),
        ("(+44) 20\u{a0}7946\u{2011}0202", "+442079460202"),
        ("\u{202d}+1 (202) 555.0143\u{202c}", "+12025550143"),
        ("0171/5550101", "01715550101"),
        ("*21*+442079460321#", "*21*+442079460321#"),
    ] {
        assert_eq!(number(text).as_str(), expected, "{text}");
    }
    for text in ["alice", "20+44", "+44*", "++44", "0207 x12", "201/202", "020 7946 0202 / 0203"] {
        assert_eq!(Number::parse(text), Err(NumberError::NotDigits), "{text}");
    }
    for text in ["", " - ", "+", "+1234567890123456"] {
        assert_eq!(Number::parse(text), Err(NumberError::Length), "{text}");
    }
}

#[test]
fn a_dialled_number_gets_its_country_code_once() {
    for ((country, national, international), dialled, expected) in [
        (("44", "0", "00"), "02079460202", "+442079460202"),
        (("44", "0", "00"), "2079460202", "+442079460202"),
        (("44", "0", "00"), "442079460202", "+442079460202"),
        (("44", "0", "00"), "12025550143", "+12025550143"),
        (("44", "0", "00"), "0012025550143", "+12025550143"),
        (("44", "0", "00"), "116123", "116123"),
        (("1", "0", "00"), "12025550143", "+12025550143"),
        (("1", "1", "011"), "12025550143", "+12025550143"),
        (("1", "1", "011"), "4425550143", "+14425550143"),
        (("1", "1", "011"), "011442079460202", "+442079460202"),
        (("39", "", "00"), "06123456789", "+3906123456789"),
        (("39", "", "00"), "3931234567", "+393931234567"),
        (("39", "", "00"), "393931234567", "+393931234567"),
        (("91", "0", "00"), "9123456789", "+919123456789"),
        (("65", "", "001"), "65123456", "+6565123456"),
        (("65", "", "001"), "6565123456", "+6565123456"),
        (("86", "0", "00"), "13812345678", "+8613812345678"),
        (("55", "0", "00"), "55991234567", "+5555991234567"),
        (("", "0", "00"), "442079460202", "442079460202"),
        (("", "0", "00"), "00442079460202", "+442079460202"),
    ] {
        let resolved = plan(country, national, international).resolve(&number(dialled));
        assert_eq!(resolved.as_str(), expected, "{dialled} in +{country}");
    }
}

#[test]
fn an_msisdn_says_what_was_assumed() {
    for (country, text, digits, assumption) in [
        ("44", "020 7946 0202", "442079460202", None),
        ("44", "442079460202", "442079460202", None),
        ("44", "001 202 555 0143", "12025550143", None),
        ("44", "+7700900123", "7700900123", None),
        ("44", "7700900123", "447700900123", Some(Assumption::National)),
        ("44", "12025550143", "12025550143", Some(Assumption::International)),
        ("44", "1001", "1001", Some(Assumption::Short)),
        ("44", "+44 020 7946 0202", "4402079460202", Some(Assumption::NationalPrefixKept)),
        ("1", "(202) 555-0143", "12025550143", None),
        ("", "7700900123", "7700900123", None),
        ("", "07700900123", "07700900123", Some(Assumption::NoCountryCode)),
    ] {
        assert_eq!(plan(country, "0", "00").msisdn(text), Ok(Msisdn { digits: digits.into(), assumption }), "{text}");
    }
    assert_eq!(NumberingPlan::default().msisdn("*100#"), Err(NumberError::NotDigits));
    assert_eq!(NumberingPlan::default().msisdn("1234567890123456"), Err(NumberError::Length));
}

#[test]
fn a_search_finds_a_number_however_it_was_provisioned() {
    let home = Domain::parse("h.net").unwrap();
    for (country, text, expected) in [
        ("44", "+44 20 7946 0202", "tel:+442079460202 sip:+442079460202@h.net"),
        ("44", "201", "sip:201@h.net tel:+201 sip:+201@h.net"),
        (
            "1",
            "2025550143",
            "tel:+12025550143 sip:+12025550143@h.net sip:2025550143@h.net tel:+2025550143 sip:+2025550143@h.net",
        ),
        ("", "*100#", "sip:*100%23@h.net"),
        ("44", "alice", ""),
    ] {
        let found = plan(country, "0", "00").search(text, &home);
        assert_eq!(found.iter().map(Impu::as_str).collect::<Vec<_>>().join(" "), expected, "{text}");
    }
}

#[test]
fn whatever_is_imported_is_found_by_the_same_text() {
    let home = Domain::parse("h.net").unwrap();
    for plan in [plan("", "0", "00"), plan("44", "0", "00"), plan("1", "1", "011"), plan("39", "", "00")] {
        for start in ["", "+", "0", "00", "011", "1", "39", "44"] {
            for length in 1..=12 {
                let text = format!("{start}{}", &"207946020212"[..length]);
                let provisioned = Impu::parse(&format!("tel:+{}", plan.msisdn(&text).unwrap().digits)).unwrap();
                assert!(plan.search(&text, &home).contains(&provisioned), "{text} under {plan:?}");
            }
        }
    }
}
