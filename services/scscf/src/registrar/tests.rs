//! The registrar's steps, with no store, no HSS and no network.

use std::sync::Arc;

use ims_cscf::Cscf;
use ims_cx::multimedia_auth_answer::Vector;
use ims_cx::{
    AuthenticationScheme, GibaVector, MultimediaAuthAnswer, PublicIdentity, ResultCode, ServerAssignmentType,
    ServiceProfile, UserData,
};
use ims_runtime::Context;
use ims_runtime::settings::from_flags;
use ims_sip::{Message, Request, Response};
use ims_store::Revision;

use super::procedure::{Action, Input, Procedure, Step};
use super::register::RegisterProcedure;
use crate::Refusal;
use crate::hss::{RestorationData, Saa};
use crate::record::{User, UserRecord};
use crate::register_request::Register;
use crate::settings::{Config, Name, Settings};

const REGISTER: &str = "REGISTER sip:home.net SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.7;branch=z9hG4bK1\r\n\
    From: <sip:a@home.net>;tag=1\r\nTo: <sip:a@home.net>\r\nCall-ID: c\r\nCSeq: 1 REGISTER\r\nMax-Forwards: 70\r\n\
    Contact: <sip:a@192.0.2.7>\r\nP-Access-Network-Info: 3GPP-E-UTRAN-FDD\r\nContent-Length: 0\r\n\r\n";

/// Runs `test` with a registrar for a GIBA phone of which nothing is stored. It returns how many sets the
/// record must then have.
fn with_registrar(test: impl FnOnce(&mut dyn FnMut(Input) -> Step<Response>) -> usize) {
    let (context, domain) = (Context::simulated("scscf", 1), "home.net".parse().unwrap());
    let directory = tokio::sync::watch::channel(Arc::default()).1;
    let cscf = Cscf { context, domain, directory, settings: from_flags(&[]).unwrap() };
    let (settings, name): (Settings, _) = (from_flags(&[]).unwrap(), Name::of(&cscf.domain));
    let request: Request = Message::parse(REGISTER).unwrap().into_request().unwrap();
    let register = Register::read(&request, &cscf.domain, &settings).unwrap();
    let (impi, now) = (register.registrant.impi.clone(), cscf.context.clock.now());
    let mut record = UserRecord::new(impi, User::default(), Revision::ABSENT, now);
    let config = Config { cscf, settings, name: name.clone() };
    let mut registrar = RegisterProcedure::new(&config, &register);
    let sets = test(&mut |input| registrar.step(&mut record, input));
    assert_eq!(record.user.registrations.iter().filter(|set| set.is_assigned_to(name.as_str())).count(), sets);
}

fn maa(result: ResultCode, address: Option<&str>) -> Input {
    let vector = address.map(|address| Vector::Giba(GibaVector { address: address.into() }));
    Input::Maa(MultimediaAuthAnswer { result: result.into(), vector, ..Default::default() })
}

fn scheme_of(step: Step<Response>) -> AuthenticationScheme {
    let Ok(Action::Mar(mar)) = step else { panic!("no MAR") };
    mar.scheme()
}

fn until_sar(step: &mut dyn FnMut(Input) -> Step<Response>) {
    scheme_of(step(Input::Start));
    let Ok(Action::Sar(sar)) = step(maa(ResultCode::Success, Some("192.0.2.7/32"))) else { panic!("no SAR") };
    assert_eq!((sar.r#type(), sar.multiple_registration), (ServerAssignmentType::Registration, true));
}

#[tokio::test]
async fn a_guessed_scheme_is_named_only_after_unknown_has_been_refused() {
    with_registrar(|step| {
        let refused = || maa(ResultCode::AuthSchemeNotSupported, None);
        let asked = [Input::Start, refused(), refused()].map(|input| scheme_of(step(input)));
        assert_eq!(asked, [AuthenticationScheme::Unknown, AuthenticationScheme::Giba, AuthenticationScheme::Aka]);
        assert!(matches!(step(refused()), Err(Refusal::NoScheme)));
        0
    });
}

#[tokio::test]
async fn the_200_is_stored_only_after_the_hss_has_taken_the_registration() {
    with_registrar(|step| {
        until_sar(step);
        let public_identities = vec![PublicIdentity { identity: "sip:a@home.net".into(), ..Default::default() }];
        let service_profiles = vec![ServiceProfile { public_identities, ..Default::default() }];
        let saa = Saa::Done { profile: Some(UserData { service_profiles }), sharers: Some(Vec::new()) };
        assert!(matches!(step(Input::Saa(saa)), Ok(Action::Store(ok)) if ok.status().code() == 200));
        1
    });
}

#[tokio::test]
async fn other_restoration_information_is_restored_and_a_failed_hss_is_no_refusal_of_the_user() {
    with_registrar(|step| {
        until_sar(step);
        assert!(matches!(step(Input::Saa(Saa::Conflict(Box::<RestorationData>::default()))), Ok(Action::Restore(_))));
        0
    });
    with_registrar(|step| {
        until_sar(step);
        assert!(matches!(step(Input::Saa(Saa::Refused(ResultCode::UnableToComply))), Err(Refusal::HssUnavailable(_))));
        0
    });
}
