//! RFC 7616 with a password.

use ims_sip::HeaderName;
use ims_ue::{Credentials, Identity, Phone, PhoneError};

use crate::support::*;

#[test]
fn the_first_register_has_an_authorization_only_to_name_a_private_identity_that_cannot_be_derived() {
    assert_eq!(param(&digest_phone().register(600), "username"), None);
    let identity = Identity { impu: "tel:+15555550101".parse().unwrap(), ..identity() };
    let mut phone = Phone::new(identity, Credentials::digest(PASSWORD), address(), 1);
    assert_eq!(param(&phone.register(600), "username").unwrap(), IMPI);
}

#[test]
fn the_first_supported_challenge_is_answered() {
    for (offers, algorithm, qop) in [
        (
            ["algorithm=SHA-512-256", r#"algorithm=SHA-256, qop="auth-int, auth""#, "algorithm=MD5"],
            "SHA-256",
            Some("auth"),
        ),
        ([r#"algorithm=SHA-256, qop="auth-int""#, "stale=false", "algorithm=SHA-256"], "MD5", None),
    ] {
        let mut phone = digest_phone();
        let first = phone.register(600);
        let second = phone.answer(&challenge(&first, "n", &offers)).unwrap();
        assert_eq!((param(&second, "algorithm").unwrap().as_str(), param(&second, "qop").as_deref()), (algorithm, qop));
        assert!(proves(&second, PASSWORD));
    }
}

#[test]
fn a_refresh_reuses_the_nonce_with_a_higher_count_until_a_next_nonce_comes() {
    let counted = |request| ["nonce", "nc", "opaque"].map(|name| param(request, name).unwrap());
    let mut phone = digest_phone();
    let first = phone.register(600);
    let second = phone.answer(&challenge(&first, "one", &[r#"qop="auth", opaque="o""#])).unwrap();
    assert!(phone.accept(&ok_with_rspauth(&second, PASSWORD)).unwrap().rspauth_verified);
    let third = phone.register(600);
    let next = ok(&third, 600).with_header(HeaderName::AUTHENTICATION_INFO, r#"nextnonce="two""#);
    assert!(!phone.accept(&next).unwrap().rspauth_verified);
    let fourth = phone.register(600);

    assert_eq!(counted(&second), ["one", "00000001", "o"]);
    assert_eq!(counted(&third), ["one", "00000002", "o"]);
    assert_eq!(counted(&fourth), ["two", "00000001", "o"]);
    assert!(proves(&third, PASSWORD) && proves(&fourth, PASSWORD));
}

#[test]
fn only_a_stale_nonce_excuses_a_challenge_to_an_answer() {
    let mut phone = digest_phone();
    let first = phone.register(600);
    let second = phone.answer(&md5_challenge(&first, "one")).unwrap();
    assert_eq!(phone.answer(&md5_challenge(&second, "two")).unwrap_err(), PhoneError::WrongPassword);
    let third = phone.answer(&challenge(&second, "two", &[r#"qop="auth", stale=TRUE"#])).unwrap();
    assert_eq!(["nonce", "nc"].map(|name| param(&third, name).unwrap()), ["two", "00000001"]);
}

#[test]
fn a_challenge_to_a_refresh_is_answered() {
    let mut phone = digest_phone();
    let first = phone.register(600);
    let second = phone.answer(&md5_challenge(&first, "one")).unwrap();
    phone.accept(&ok(&second, 600)).unwrap();
    let refresh = phone.register(600);
    assert_eq!(param(&phone.answer(&md5_challenge(&refresh, "two")).unwrap(), "nonce").unwrap(), "two");
}

#[test]
fn a_wrong_rspauth_is_refused() {
    let mut phone = digest_phone();
    let first = phone.register(600);
    let second = phone.answer(&md5_challenge(&first, "n")).unwrap();
    assert_eq!(phone.accept(&ok_with_rspauth(&second, "a guess")).unwrap_err(), PhoneError::WrongRspauth);
}

#[test]
fn debug_output_holds_no_password() {
    let printed = format!("{:?}", digest_phone());
    assert!(printed.contains("Password(redacted)") && !printed.contains(PASSWORD), "{printed}");
}
