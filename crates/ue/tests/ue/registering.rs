//! RFC 3261 §10.2, whatever the credentials.

use ims_sip::{HeaderName, Status, Transport};
use ims_ue::{Credentials, Identity, InvalidImsi, Phone, PhoneError};

use crate::support::*;

#[test]
fn the_seed_decides_the_call_id_and_cseq_counts_up() {
    let mut phone = digest_phone();
    let first = phone.register(600);
    let second = phone.answer(&md5_challenge(&first, "n")).unwrap();
    for (request, cseq) in [(&first, 1), (&second, 2), (&phone.register(0), 3)] {
        assert_eq!((request.call_id(), request.cseq().number), (first.call_id(), cseq));
    }
    assert_eq!(digest_phone().register(600).to_bytes(), first.to_bytes());
    let mut other = Phone::new(identity(), Credentials::digest(PASSWORD), address(), 2);
    assert_ne!(other.register(600).call_id(), first.call_id());
    assert_eq!(phone.accept(&ok(&second, 600)).unwrap_err(), PhoneError::Unrelated);
}

#[test]
fn a_423_raises_the_expiry_to_its_minimum() {
    let mut phone = digest_phone();
    let brief = phone.register(10).response(Status::INTERVAL_TOO_BRIEF);
    let with_minimum = |seconds| brief.clone().with_header(HeaderName::MIN_EXPIRES, seconds);
    assert_eq!(phone.answer(&brief).unwrap_err(), PhoneError::NoMinExpires);
    assert_eq!(phone.answer(&with_minimum(10)).unwrap_err(), PhoneError::NoMinExpires);
    assert_eq!(phone.answer(&with_minimum(60)).unwrap().expires(), Some(60));
}

#[test]
fn a_200_must_grant_what_was_asked_to_this_contact() {
    let mut phone = digest_phone();
    phone.move_to(address(), Transport::Tcp);
    let request = phone.register(600);
    let stranger = request.response(Status::OK).with_header(HeaderName::CONTACT, "<sip:192.0.2.9>;expires=99");
    assert_eq!(phone.accept(&stranger).unwrap_err(), PhoneError::NotBound);

    let both = stranger
        .with_header(HeaderName::CONTACT, "<sip:001010000000001@192.0.2.1:5060;transport=tcp>;expires=300")
        .with_header(HeaderName::new("P-Associated-URI"), "<sip:a@ims.example>, <tel:+1555>")
        .with_header(HeaderName::new("Service-Route"), "<sip:orig@scscf;lr>");
    let registration = phone.accept(&both).unwrap();
    assert_eq!((registration.expires, registration.contacts().len()), (300, 2));
    assert_eq!(registration.associated_uris(), ["sip:a@ims.example", "tel:+1555"]);
    assert_eq!(registration.service_route(), ["sip:orig@scscf;lr"]);

    let request = phone.register(0);
    assert_eq!(phone.accept(&ok(&request, 5)).unwrap_err(), PhoneError::StillBound);
    assert_eq!(phone.accept(&ok(&request, 0)).unwrap().expires, 0);
}

#[test]
fn a_query_has_no_contact_and_removing_all_has_a_star() {
    let mut phone = digest_phone();
    for (request, expected) in [(phone.query(), (None, None)), (phone.remove_all(), (Some("*"), Some(0)))] {
        assert_eq!((request.headers().get(HeaderName::CONTACT), request.expires()), expected);
    }
}

#[test]
fn a_refusal_gives_its_reason_and_warning() {
    let mut phone = digest_phone();
    let refusal = phone.register(600).response(Status::FORBIDDEN).with_header(HeaderName::WARNING, r#"399 x "Barred""#);
    let error = phone.answer(&refusal).unwrap_err();
    assert_eq!(error.to_string(), r#"the network answered 403 Forbidden (399 x "Barred")"#);
}

#[test]
fn an_imsi_is_digits() {
    for imsi in ["", "12345", "1234567890123456", "00101000000000a"] {
        assert_eq!(Identity::from_imsi(imsi, REALM.parse().unwrap()), Err(InvalidImsi), "{imsi}");
    }
}
