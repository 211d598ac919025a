//! Conditional SARs, takeovers and moves (TS 23.380).

use std::time::Duration;

use ims_cx::ServerAssignmentType::*;
use ims_cx::*;
use serde_json::json;

use crate::rig::*;

async fn change(rig: &Rig, kind: ServerAssignmentType, from: u64, to: u64) -> ServerAssignmentAnswer {
    let restoration_info = (to != 0).then(|| RestorationInfo { revision: to, ..Default::default() });
    rig.saa(ServerAssignmentRequest { if_revision: Some(from), restoration_info, ..sar(ALICE, kind) }).await
}

#[tokio::test]
async fn a_sar_takes_effect_only_on_the_revision_that_it_names_and_may_be_repeated() {
    use ResultCode::{ErrorInAssignmentType as Refused, Success};
    let rig = Rig::provisioned().await;
    let vacant = rig.maa(mar(ALICE)).await.vacant_revision;
    for (kind, from, to, result, held) in [
        (Registration, vacant, 100, Success, &[100][..]),
        (Registration, vacant, 100, Success, &[100]),
        (Registration, vacant, 200, Refused, &[100]),
        (ReRegistration, 100, 200, Success, &[200]),
        (UserDeregistration, 100, 0, Refused, &[200]),
        (UserDeregistration, 200, 0, Success, &[]),
        (UserDeregistration, 200, 0, Success, &[]),
        (Registration, vacant, 100, Refused, &[]),
        (ReRegistration, 200, 300, Refused, &[]),
    ] {
        let answer = change(&rig, kind, from, to).await;
        assert_eq!((answer.result(), &answer.revisions[..]), (result, held), "{kind:?} from {from} to {to}");
        assert_eq!(answer.restoration_info.is_some(), result == Refused && !held.is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn another_pool_takes_over_only_just_after_an_icscf_has_asked_for_capabilities() {
    let rig = Rig::provisioned().await;
    rig.assign(ALICE, Registration).await;
    let take_over = async |name: &str| {
        let request = ServerAssignmentRequest { server_name: name.into(), take_over: true, ..sar(ALICE, NoAssignment) };
        rig.saa(request).await.result() == ResultCode::Success
    };
    assert!(!take_over(OTHER_SCSCF).await);
    for (seconds, is_taken) in [(33, false), (1, true)] {
        let kind = UserAuthorizationType::RegistrationAndCapabilities;
        rig.uaa(UserAuthorizationRequest { r#type: kind.into(), ..uar(ALICE) }).await;
        tokio::time::sleep(Duration::from_secs(seconds)).await;
        assert_eq!(take_over(OTHER_SCSCF).await, is_taken);
    }
    assert!(!take_over(SCSCF).await);
}

#[tokio::test]
async fn a_move_leaves_a_user_whom_no_pool_fits() {
    let rig = Rig::with("subscribers: [{impi: alice, password: x, capabilities: {mandatory: [7]}}]").await;
    rig.assign(ALICE, Registration).await;
    for (capabilities, moved) in [([1], 0), ([7], 1)] {
        let to = json!([{"name": OTHER_SCSCF, "capabilities": capabilities, "weight": 1}]);
        let reply = rig.call("POST", "/v1/moves", json!({"from": SCSCF, "to": to})).await;
        assert_eq!(reply.json(), json!({"moved": moved, "unfit": 1 - moved, "next": null}));
    }
    assert_eq!(rig.uaa(uar(ALICE)).await.server_name, OTHER_SCSCF);
    assert_eq!(rig.call("POST", "/v1/moves", json!({"from": "scscf", "to": []})).await.status, 400);
}

#[tokio::test]
async fn a_standard_scscf_takes_over_with_any_sar_that_follows_a_request() {
    let is_taken = async |kind| {
        let rig = Rig::provisioned().await;
        rig.assign(ALICE, Registration).await;
        let capabilities = UserAuthorizationType::RegistrationAndCapabilities;
        rig.uaa(UserAuthorizationRequest { r#type: capabilities.into(), ..uar(ALICE) }).await;
        rig.saa(ServerAssignmentRequest { server_name: OTHER_SCSCF.into(), ..sar(ALICE, kind) }).await;
        rig.uaa(uar(ALICE)).await.server_name != SCSCF
    };
    for kind in [NoAssignment, Registration, ReRegistration, UnregisteredUser, UserDeregistration] {
        assert!(is_taken(kind).await, "{kind:?}");
    }
    for kind in [TimeoutDeregistration, AuthenticationTimeout] {
        assert!(!is_taken(kind).await, "{kind:?}");
    }
}

#[tokio::test]
async fn restoration_information_comes_back_to_an_scscf_that_has_lost_it() {
    let rig = Rig::provisioned().await;
    let info = |contact: &str| {
        let bindings = vec![Binding { contact: contact.into(), expires_at: u64::MAX / 2, ..Default::default() }];
        Some(RestorationInfo { bindings, ..Default::default() })
    };
    let register = async |contact, multiple_registration| {
        let request = sar(ALICE, Registration);
        rig.saa(ServerAssignmentRequest { restoration_info: info(contact), multiple_registration, ..request }).await
    };
    assert_eq!(register("<sip:first>", true).await.result(), ResultCode::Success);
    let refused = register("<sip:second>", true).await;
    assert_eq!((refused.result(), refused.restoration_info), (ResultCode::ErrorInAssignmentType, info("<sip:first>")));
    assert_eq!(register("<sip:third>", false).await.result(), ResultCode::Success);

    let called =
        rig.saa(ServerAssignmentRequest { private_identity: String::new(), ..sar(ALICE, UnregisteredUser) }).await;
    let group = RestorationGroup { private_identity: ALICE.0.into(), restoration_info: info("<sip:third>") };
    assert_eq!((called.result(), called.restoration_groups), (ResultCode::ErrorInAssignmentType, vec![group]));
}
