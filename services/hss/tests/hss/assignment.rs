//! UAR, SAR and LIR (TS 29.228 §6.1): registration states, the pending flag and the S-CSCF name.

use std::time::Duration;

use ims_admin::wire::RegistrationState::{NotRegistered, Registered, Unregistered};
use ims_admin::wire::Scheme;
use ims_cx::ServerAssignmentType::*;
use ims_cx::*;

use crate::rig::*;

async fn locate(rig: &Rig, impu: &str, originating: bool) -> (ResultCode, String) {
    let request = LocationInfoRequest { public_identity: impu.into(), originating, ..Default::default() };
    let answer = rig.hss.location_info(request).await.unwrap();
    (answer.result(), answer.server_name)
}

async fn authorize(rig: &Rig, user: User, kind: UserAuthorizationType) -> (ResultCode, String) {
    let answer = rig.uaa(UserAuthorizationRequest { r#type: kind.into(), ..uar(user) }).await;
    (answer.result(), answer.server_name)
}

fn identities(answer: &ServerAssignmentAnswer) -> Vec<(&str, bool)> {
    answer.user_data.iter().flat_map(UserData::identities).map(|each| (each.identity.as_str(), each.barred)).collect()
}

fn with_bindings(user: User, kind: ServerAssignmentType, bindings: Vec<Binding>) -> ServerAssignmentRequest {
    let info = RestorationInfo { bindings, scheme: AuthenticationScheme::Aka.into(), ..Default::default() };
    ServerAssignmentRequest { restoration_info: Some(info), ..sar(user, kind) }
}

#[tokio::test]
async fn a_user_registers_is_located_and_leaves() {
    use UserAuthorizationType as Asking;
    let rig = Rig::provisioned().await;
    assert_eq!(authorize(&rig, SIM, Asking::Registration).await, (ResultCode::FirstRegistration, String::new()));
    assert_eq!(authorize(&rig, SIM, Asking::DeRegistration).await.0, ResultCode::IdentityNotRegistered);
    assert_eq!(rig.standing(SIM).await, (NotRegistered, false, false));

    rig.aka(mar(SIM)).await;
    assert_eq!(rig.standing(SIM).await, (NotRegistered, true, true));
    assert_eq!(authorize(&rig, SIM, Asking::Registration).await, (ResultCode::SubsequentRegistration, SCSCF.into()));
    assert_eq!(authorize(&rig, SIM, Asking::DeRegistration).await, (ResultCode::Success, SCSCF.into()));
    assert_eq!(locate(&rig, "tel:+15555550101", false).await.0, ResultCode::IdentityNotRegistered);

    let answer = rig.assign(SIM, Registration).await;
    let set = [("sip:+15555550101@ims.test", false), ("tel:+15555550101", false), (SIM.1, true)];
    assert_eq!(identities(&answer), set);
    assert_eq!((rig.standing(SIM).await, rig.counts().await), ((Registered, false, true), (3, 1)));
    assert_eq!(locate(&rig, "tel:+15555550101", false).await, (ResultCode::Success, SCSCF.into()));
    assert_eq!(authorize(&rig, SIM, Asking::DeRegistration).await, (ResultCode::Success, SCSCF.into()));

    let refresh =
        rig.saa(ServerAssignmentRequest { user_data_already_available: true, ..sar(SIM, ReRegistration) }).await;
    assert_eq!((refresh.result(), refresh.user_data), (ResultCode::Success, None));

    // A deregistration may be sent again after a lost answer.
    for _ in 0..2 {
        rig.assign(SIM, UserDeregistration).await;
        assert_eq!((rig.standing(SIM).await, rig.counts().await), ((NotRegistered, false, false), (3, 0)));
    }
    assert_eq!(locate(&rig, "tel:+15555550101", false).await.0, ResultCode::IdentityNotRegistered);
}

#[tokio::test]
async fn identities_must_exist_and_belong_together() {
    let rig = Rig::provisioned().await;
    for (user, result) in [
        (User("nobody@ims.test", ALICE.1), ResultCode::UserUnknown),
        (User(ALICE.0, "sip:nobody@ims.test"), ResultCode::UserUnknown),
        (User(ALICE.1, ALICE.1), ResultCode::UserUnknown),
        (User(ALICE.0, ALICE.0), ResultCode::UserUnknown),
        (User("", ""), ResultCode::UserUnknown),
        (User(ALICE.0, SIM.1), ResultCode::IdentitiesDontMatch),
        (User(MOBILE.0, RECEPTION.1), ResultCode::IdentitiesDontMatch),
    ] {
        let results = [
            rig.uaa(uar(user)).await.result(),
            rig.maa(mar(user)).await.result(),
            rig.saa(sar(user, Registration)).await.result(),
        ];
        assert_eq!(results, [result; 3], "{} as {}", user.0, user.1);
    }
    assert_eq!(locate(&rig, "sip:nobody@ims.test", false).await.0, ResultCode::UserUnknown);
    assert_eq!(rig.counts().await, (3, 0));
}

#[tokio::test]
async fn a_derived_private_identity_stands_for_the_only_real_one() {
    let rig = Rig::provisioned().await;
    let derived = |user| MultimediaAuthRequest { private_identity_derived: true, ..mar(user) };
    assert_eq!(rig.maa(derived(User("reception@ims.test", RECEPTION.1))).await.private_identity, DESK.0);
    let shared = rig.maa(derived(User("+15555550112@ims.test", DESK.1))).await;
    assert_eq!(shared.result(), ResultCode::UserUnknown);
}

#[tokio::test]
async fn a_set_that_is_all_barred_cannot_register() {
    let file = "- private_identities: [{impi: alice, password: x}]
  implicit_sets: [{public_identities: [{impu: 'sip:alice@ims.test', barred: true}]}]";
    assert_eq!(Rig::with(file).await.uaa(uar(ALICE)).await.result(), ResultCode::AuthorizationRejected);
}

#[tokio::test]
async fn roaming_is_checked_on_the_way_in_only() {
    let rig = Rig::provisioned().await;
    let from = |user, network: &str| UserAuthorizationRequest { visited_network: network.into(), ..uar(user) };
    assert_eq!(rig.uaa(from(DESK, "Partner.test")).await.result(), ResultCode::FirstRegistration);
    assert_eq!(rig.uaa(from(DESK, "abroad.test")).await.result(), ResultCode::RoamingNotAllowed);
    assert_eq!(rig.uaa(from(ALICE, "abroad.test")).await.result(), ResultCode::FirstRegistration);
    rig.assign(DESK, Registration).await;
    let r#type = UserAuthorizationType::DeRegistration.into();
    assert_eq!(
        rig.uaa(UserAuthorizationRequest { r#type, ..from(DESK, "abroad.test") }).await.result(),
        ResultCode::Success
    );
}

#[tokio::test]
async fn an_emergency_registration_is_neither_barred_nor_kept_from_roaming() {
    let file = "
- private_identities: [{impi: alice, password: x}]
  implicit_sets: [{public_identities: [{impu: 'sip:alice@ims.test', barred: true}]}]
  visited_networks: [partner.test]";
    let request = UserAuthorizationRequest { visited_network: "abroad.test".into(), emergency: true, ..uar(ALICE) };
    assert_eq!(Rig::with(file).await.uaa(request).await.result(), ResultCode::FirstRegistration);
}

#[tokio::test]
async fn capabilities_come_whenever_an_scscf_must_be_chosen() {
    let rig = Rig::provisioned().await;
    let capabilities = Some(ServerCapabilities { mandatory: vec![1], optional: vec![2, 3] });
    assert_eq!(rig.uaa(uar(DESK)).await.server_capabilities, capabilities);
    rig.assign(DESK, Registration).await;
    assert_eq!(rig.uaa(uar(DESK)).await.server_capabilities, None);
    let r#type = UserAuthorizationType::RegistrationAndCapabilities.into();
    let answer = rig.uaa(UserAuthorizationRequest { r#type, ..uar(DESK) }).await;
    assert_eq!((answer.result(), answer.server_name.as_str()), (ResultCode::Success, ""));
    assert_eq!(answer.server_capabilities, capabilities);
}

#[tokio::test]
async fn a_failed_challenge_forgets_the_name_unless_the_user_was_registered() {
    for failure in [AuthenticationFailure, AuthenticationTimeout] {
        let rig = Rig::provisioned().await;
        rig.digest(ALICE).await;
        rig.assign(ALICE, failure).await;
        assert_eq!(rig.standing(ALICE).await, (NotRegistered, false, false));

        rig.assign(ALICE, Registration).await;
        rig.digest(ALICE).await;
        rig.assign(ALICE, failure).await;
        assert_eq!(rig.standing(ALICE).await, (Registered, false, true));
    }
}

#[tokio::test]
async fn the_name_stays_while_any_identity_of_the_subscription_needs_it() {
    let rig = Rig::provisioned().await;
    rig.digest(MOBILE).await;
    rig.digest(RECEPTION).await;
    rig.assign(MOBILE, AuthenticationFailure).await;
    assert_eq!(rig.standing(RECEPTION).await, (NotRegistered, true, true));
    assert_eq!(rig.uaa(uar(MOBILE)).await.result(), ResultCode::SubsequentRegistration);
    rig.assign(RECEPTION, AuthenticationTimeout).await;
    assert_eq!(rig.uaa(uar(MOBILE)).await.result(), ResultCode::FirstRegistration);
}

#[tokio::test]
async fn only_a_mar_moves_a_user_and_the_former_scscf_is_then_ignored() {
    let rig = Rig::provisioned().await;
    rig.assign(ALICE, Registration).await;
    let from_other = ServerAssignmentRequest { server_name: OTHER_SCSCF.into(), ..sar(ALICE, Registration) };
    let refused = rig.saa(from_other.clone()).await;
    assert_eq!((refused.result(), refused.server_name.as_str()), (ResultCode::IdentityAlreadyRegistered, SCSCF));

    rig.maa(MultimediaAuthRequest { server_name: OTHER_SCSCF.into(), ..mar(ALICE) }).await;
    assert_eq!(rig.standing(ALICE).await, (Registered, true, true));
    assert_eq!(rig.saa(from_other).await.result(), ResultCode::Success);
    assert_eq!(rig.saa(sar(ALICE, TimeoutDeregistration)).await.result(), ResultCode::IdentityAlreadyRegistered);
    assert_eq!(rig.saa(sar(ALICE, NoAssignment)).await.result(), ResultCode::UnableToComply);
    assert_eq!(locate(&rig, ALICE.1, false).await, (ResultCode::Success, OTHER_SCSCF.into()));
}

#[tokio::test]
async fn a_shared_set_is_registered_until_its_last_private_identity_leaves() {
    let rig = Rig::provisioned().await;
    rig.assign(MOBILE, Registration).await;
    assert_eq!(rig.assign(DESK, Registration).await.registered_private_identities, [MOBILE.0, DESK.0]);
    assert_eq!(rig.saa(sar(User("", DESK.1), UserDeregistration)).await.result(), ResultCode::UnableToComply);
    assert_eq!(rig.assign(MOBILE, UserDeregistration).await.registered_private_identities, [DESK.0]);
    assert_eq!(locate(&rig, "sip:sales@ims.test", false).await.0, ResultCode::Success);
    assert_eq!(locate(&rig, RECEPTION.1, false).await.0, ResultCode::IdentityNotRegistered);

    // With no public identity, a deregistration covers every set.
    rig.assign(RECEPTION, Registration).await;
    rig.assign(User(DESK.0, ""), AdministrativeDeregistration).await;
    assert_eq!([rig.standing(DESK).await, rig.standing(RECEPTION).await], [(NotRegistered, false, false); 2]);
}

#[tokio::test]
async fn the_profile_groups_identities_and_keeps_the_default_first() {
    let answer = Rig::provisioned().await.assign(DESK, Registration).await;
    assert_eq!(identities(&answer), [(DESK.1, false), ("sip:hidden@ims.test", true), ("sip:sales@ims.test", false)]);
    assert_eq!(answer.user_data.unwrap().service_profiles.len(), 2);
}

#[tokio::test]
async fn an_scscf_can_keep_a_user_who_is_not_registered() {
    let rig = Rig::provisioned().await;
    assert_eq!(locate(&rig, ALICE.1, true).await, (ResultCode::UnregisteredService, String::new()));
    assert_eq!(identities(&rig.assign(User("", ALICE.1), UnregisteredUser).await), [(ALICE.1, false)]);
    assert_eq!(rig.standing(ALICE).await, (Unregistered, false, true));
    assert_eq!(locate(&rig, ALICE.1, false).await, (ResultCode::Success, SCSCF.into()));

    rig.assign(ALICE, Registration).await;
    assert_eq!(rig.saa(sar(ALICE, UnregisteredUser)).await.result(), ResultCode::ErrorInAssignmentType);
    assert_eq!(identities(&rig.assign(ALICE, NoAssignment).await), [(ALICE.1, false)]);
    assert_eq!(rig.standing(ALICE).await, (Registered, false, true));

    rig.assign(ALICE, UserDeregistrationStoreServerName).await;
    assert_eq!(rig.standing(ALICE).await, (Unregistered, false, true));
    rig.assign(ALICE, TimeoutDeregistration).await;
    assert_eq!(rig.standing(ALICE).await, (NotRegistered, false, false));
    let nothing_to_keep = rig.saa(sar(ALICE, TimeoutDeregistrationStoreServerName)).await;
    assert_eq!(nothing_to_keep.result(), ResultCode::SuccessServerNameNotStored);
}

#[tokio::test(start_paused = true)]
async fn the_bindings_of_the_last_sar_are_what_an_operator_sees() {
    let rig = Rig::provisioned().await;
    let binding = |contact: &str| Binding {
        contact: contact.into(),
        path: vec!["<sip:pcscf.ims.test;lr>".into()],
        expires_at: (rig.context.clock.now() + Duration::from_secs(600)).as_millis(),
        ..Default::default()
    };
    rig.saa(with_bindings(SIM, Registration, vec![binding("<sip:old@192.0.2.1>")])).await;
    rig.saa(with_bindings(SIM, ReRegistration, vec![binding("<sip:new@192.0.2.2>")])).await;
    rig.assign(SIM, ReRegistration).await;
    rig.digest(ALICE).await;
    tokio::time::advance(Duration::from_secs(100)).await;

    let shown = rig.registration(SIM).await;
    let [contact] = &shown.contacts[..] else { panic!("{shown:?}") };
    assert_eq!((contact.contact.as_str(), contact.expires_in), ("<sip:new@192.0.2.2>", 500));
    assert_eq!((contact.path.len(), shown.scheme, shown.scscf.as_deref()), (1, Some(Scheme::Aka), Some(SCSCF)));
    assert_eq!(rig.get("/v1/registrations").await.json()["items"], serde_json::json!([shown]));

    rig.assign(SIM, TimeoutDeregistration).await;
    assert_eq!(rig.registration(SIM).await.contacts, []);
    assert_eq!(rig.get("/v1/registrations").await.json()["items"], serde_json::json!([]));
}

#[tokio::test]
async fn a_request_that_is_incomplete_or_too_large_changes_nothing() {
    let rig = Rig::provisioned().await;
    for request in [
        ServerAssignmentRequest { r#type: 99, ..sar(ALICE, Registration) },
        ServerAssignmentRequest { server_name: String::new(), ..sar(ALICE, Registration) },
        ServerAssignmentRequest { server_name: "s".repeat(256), ..sar(ALICE, Registration) },
        sar(User("", ALICE.1), Registration),
        sar(User(ALICE.0, ""), Registration),
        sar(ALICE, NoAssignment),
        with_bindings(ALICE, Registration, vec![Binding { contact: "c".repeat(128 << 10), ..Default::default() }]),
    ] {
        assert_eq!(rig.saa(request).await.result(), ResultCode::UnableToComply);
    }
    let nameless = MultimediaAuthRequest { server_name: String::new(), ..mar(ALICE) };
    assert_eq!(rig.maa(nameless).await.result(), ResultCode::UnableToComply);
    assert_eq!(rig.standing(ALICE).await, (NotRegistered, false, false));
}
