//! TS 24.229 §5.1.1.5 with a card.

use ims_auth::{Algorithm, Auts, Keys};
use ims_sip::{HeaderName, Status};
use ims_ue::PhoneError;

use crate::support::*;

fn other_keys() -> Keys {
    Keys { k: [9; 16].into(), ..keys() }
}

#[test]
fn the_first_register_names_the_private_identity_with_an_empty_nonce_and_response() {
    assert_eq!(
        aka_phone(0).register(600).headers().get(HeaderName::AUTHORIZATION).unwrap(),
        format!(r#"Digest username="{IMPI}", realm="{REALM}", uri="sip:{REALM}", nonce="", response="""#)
    );
}

#[test]
fn res_is_the_password_even_with_a_zero_byte_in_it() {
    let vector = (32..).map(|sqn| vector(&keys(), sqn)).find(|vector| vector.xres.as_bytes().contains(&0)).unwrap();
    let mut phone = aka_phone(0);
    let first = phone.register(600);
    let second = phone.answer(&aka_challenge(&first, &vector)).unwrap();
    assert!(proves(&second, vector.xres.as_bytes()));

    let registration = phone.accept(&ok_with_rspauth(&second, vector.xres.as_bytes())).unwrap();
    assert_eq!((registration.algorithm, registration.rspauth_verified), (Some(Algorithm::AkaV1Md5), true));
    let refresh = phone.register(600);
    assert_eq!(refresh.headers().get(HeaderName::AUTHORIZATION), second.headers().get(HeaderName::AUTHORIZATION));
}

#[test]
fn a_wrong_mac_gets_an_empty_response_and_no_200_is_believed() {
    let mut phone = aka_phone(0);
    let first = phone.register(600);
    let second = phone.answer(&aka_challenge(&first, &vector(&other_keys(), 32))).unwrap();
    assert_eq!((param(&second, "response").as_deref(), param(&second, "auts")), (Some(""), None));
    assert_eq!(phone.accept(&ok(&second, 600)).unwrap_err(), PhoneError::MacFailure);
    assert_eq!(phone.answer(&second.response(Status::FORBIDDEN)).unwrap_err(), PhoneError::MacFailure);
    assert_eq!(param(&phone.register(600), "nonce").unwrap(), "");
}

#[test]
fn an_old_sqn_gets_auts_and_the_next_challenge_is_answered() {
    let (mut phone, old, new) = (aka_phone(3200), vector(&keys(), 32), vector(&keys(), 3232));
    let first = phone.register(600);
    let second = phone.answer(&aka_challenge(&first, &old)).unwrap();
    let auts = Auts::decode(&param(&second, "auts").unwrap()).unwrap();
    assert_eq!(keys().verify_auts(&old.rand, &auts), Ok(sqn(3200)));
    assert!(proves(&second, ""));

    let third = phone.answer(&aka_challenge(&second, &new)).unwrap();
    assert!(proves(&third, new.xres.as_bytes()));
    assert_eq!((param(&third, "auts"), phone.sqn()), (None, Some(sqn(3232))));
}

#[test]
fn a_third_invalid_challenge_in_a_row_is_not_answered() {
    let (mut phone, old) = (aka_phone(3200), vector(&keys(), 32));
    let mut request = phone.register(600);
    for _ in 0..2 {
        request = phone.answer(&aka_challenge(&request, &old)).unwrap();
    }
    assert_eq!(phone.answer(&aka_challenge(&request, &old)).unwrap_err(), PhoneError::SyncFailure);
}

#[test]
fn a_challenge_that_is_not_for_a_card_names_the_cause() {
    let mut phone = aka_phone(0);
    let first = phone.register(600);
    for (response, cause) in [
        (md5_challenge(&first, "n"), "the network offers MD5, and this phone's credentials are for AKAv1-MD5"),
        (challenge(&first, "AAAA", &["algorithm=AKAv1-MD5"]), "an AKA nonce must be at least 32 bytes, not 3"),
        (challenge(&first, "n", &[]), "it has no WWW-Authenticate"),
    ] {
        let error = phone.answer(&response).unwrap_err().to_string();
        assert!(error.ends_with(cause), "{error}");
    }
}
