//! RTR and PPR on a moved clock: what causes them, what they carry, and what they outlast.

use std::sync::atomic::Ordering;
use std::time::Duration;

use ims_admin::wire::RegistrationState::{NotRegistered, Registered};
use ims_cx::DeregistrationReason::*;
use ims_cx::ServerAssignmentType::{ReRegistration, Registration, UserDeregistrationStoreServerName};
use ims_cx::multimedia_auth_answer::Vector;
use ims_cx::*;
use ims_store::{Change, Record};
use serde_json::json;
use tokio::time::sleep;

use crate::pool::Replica;
use crate::rig::*;

const GIBA: User = User("giba@ims.test", "sip:giba@ims.test");

/// Any record of a pool's queue.
#[derive(Clone, PartialEq, prost::Message)]
struct WorkItem {}

impl Record for WorkItem {
    const KIND: &'static str = "push";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
}

/// Any record of the subscribers' table.
#[derive(Clone, PartialEq, prost::Message)]
struct SubscriberRecord {}

impl Record for SubscriberRecord {
    const KIND: &'static str = "subscriber";
    const FORMAT: u32 = 1;
    const SECRET: bool = true;
}

impl Rig {
    async fn serving(users: &[User]) -> Self {
        let rig = Self::provisioned().await;
        rig.hss.start_timers(&rig.context);
        for user in users {
            rig.assign(*user, Registration).await;
        }
        rig
    }

    async fn move_to(&self, user: User, pool: &str) {
        let answer = self.maa(MultimediaAuthRequest { server_name: pool.into(), ..mar(user) }).await;
        assert_eq!(answer.result(), ResultCode::Success);
    }

    async fn giba_address(&self) -> String {
        match self.maa(mar(GIBA)).await.vector {
            Some(Vector::Giba(vector)) => vector.address,
            other => panic!("no GIBA vector: {other:?}"),
        }
    }

    /// How many subscriber records and work items the store holds.
    async fn records(&self) -> (usize, usize) {
        let subscribers = self.store.table::<SubscriberRecord>().scan(None, 100).await.unwrap();
        let work_items = self.store.scoped_table::<WorkItem>(SCSCF).scan(None, 100).await.unwrap();
        (subscribers.records.len(), work_items.records.len())
    }
}

fn rtr(User(impi, impu): User, reason: DeregistrationReason) -> (String, Vec<String>, DeregistrationReason) {
    (impi.into(), vec![impu.into()], reason)
}

fn has_password(ppr: &PushProfileRequest, password: &str) -> bool {
    let expected = ims_auth::Ha1::new(ims_auth::Algorithm::Md5, &ppr.private_identity, DOMAIN, password.as_bytes());
    ppr.digest.iter().flat_map(|digest| &digest.hashes).any(|hash| hash.ha1 == expected.as_bytes())
}

#[tokio::test(start_paused = true)]
async fn a_deregistration_reaches_the_assigned_pool_once() {
    for (query, reason) in [("", PermanentTermination), ("?return=true", ServerChange)] {
        let rig = Rig::serving(&[ALICE]).await;
        let [mut first, mut second, mut other] = [SCSCF, SCSCF, OTHER_SCSCF].map(|pool| Replica::of(pool, &rig.hss));
        let path = format!("/v1/registrations/alice/deregister{query}");
        rig.order("POST", &path, "").await;
        assert_eq!(rig.standing(ALICE).await, (NotRegistered, false, false));

        let received = tokio::select! { it = first.rtr() => it, it = second.rtr() => it };
        assert_eq!(received, rtr(ALICE, reason));
        assert_eq!((first.next().await, second.next().await, other.next().await), (None, None, None));
        let again = rig.call("POST", &path, "").await;
        assert_eq!((again.status.as_u16(), &again.json()["error"]), (409, &json!("alice@ims.test is not registered")));
    }
}

#[tokio::test(start_paused = true)]
async fn a_private_identity_names_its_sets_and_a_public_one_its_phones() {
    for (id, left) in [("desk", [true, false, false]), ("15555550112", [false, false, true])] {
        let rig = Rig::serving(&[MOBILE, DESK, RECEPTION]).await;
        rig.order("POST", &format!("/v1/registrations/{id}/deregister"), "").await;
        let mut pool = Replica::of(SCSCF, &rig.hss);
        for (user, is_left) in [MOBILE, DESK, RECEPTION].into_iter().zip(left) {
            assert_eq!(rig.standing(user).await.0 == Registered, is_left);
            if !is_left {
                let (impi, impus, _) = pool.rtr().await;
                assert_eq!((impi.as_str(), impus[0].as_str()), (user.0, user.1));
            }
        }
        assert_eq!(pool.next().await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_does_not_escape_a_deregistration() {
    let rig = Rig::serving(&[ALICE]).await;
    rig.order("POST", "/v1/registrations/alice/deregister", "").await;
    rig.assign(ALICE, ReRegistration).await;
    assert_eq!(Replica::of(SCSCF, &rig.hss).rtr().await, rtr(ALICE, PermanentTermination));
    assert_eq!(rig.standing(ALICE).await, (NotRegistered, false, false));
}

#[tokio::test(start_paused = true)]
async fn a_kept_name_is_taken_back_with_remove_scscf() {
    let rig = Rig::serving(&[ALICE]).await;
    rig.assign(ALICE, UserDeregistrationStoreServerName).await;
    assert_eq!(rig.uaa(uar(ALICE)).await.server_name, SCSCF);
    rig.order("POST", "/v1/registrations/alice/deregister", "").await;
    assert_eq!(Replica::of(SCSCF, &rig.hss).rtr().await, rtr(ALICE, RemoveScscf));
    assert_eq!(rig.uaa(uar(ALICE)).await.result(), ResultCode::FirstRegistration);
}

#[tokio::test(start_paused = true)]
async fn deleting_a_subscriber_sends_an_rtr_and_leaves_nothing() {
    let rig = Rig::with("impi,password\nalice,x\n").await;
    rig.assign(ALICE, Registration).await;
    rig.order("DELETE", "/v1/subscribers/alice", "").await;
    assert_eq!((rig.counts().await, rig.records().await), ((0, 0), (1, 1)));
    let mut pool = Replica::of(SCSCF, &rig.hss);
    assert_eq!((pool.rtr().await, pool.next().await), (rtr(ALICE, PermanentTermination), None));
    assert_eq!(rig.records().await, (0, 0));
}

#[tokio::test(start_paused = true)]
async fn the_rtr_of_a_deleted_subscriber_outlasts_the_reuse_of_its_name() {
    let rig = Rig::serving(&[ALICE]).await;
    rig.order("DELETE", "/v1/subscribers/alice", "").await;
    rig.import(OFFICE.replace("two}]", "two}, {impi: alice, password: x}]")).await;
    rig.import(OFFICE).await;
    assert_eq!(Replica::of(SCSCF, &rig.hss).rtr().await, rtr(ALICE, PermanentTermination));
}

#[tokio::test(start_paused = true)]
async fn an_import_ends_the_registrations_that_it_takes_away() {
    for file in [
        "- {impi: alice, impu: 'sip:alicia@ims.test'}",
        "- private_identities: [{impi: alice}]\n  implicit_sets: [{public_identities: [{impu: 'sip:alice@ims.test', barred: true}]}]",
    ] {
        let rig = Rig::serving(&[ALICE]).await;
        rig.import(file).await;
        assert_eq!(rig.counts().await, (3, 0));
        assert_eq!(Replica::of(SCSCF, &rig.hss).rtr().await, rtr(ALICE, PermanentTermination));
    }
}

#[tokio::test(start_paused = true)]
async fn changes_make_one_ppr_with_the_state_at_delivery() {
    let rig = Rig::serving(&[ALICE]).await;
    rig.order("PUT", "/v1/subscribers/alice/password", json!({"password": "first"})).await;
    rig.order("POST", "/v1/registrations/alice/reauthenticate", "").await;
    rig.import("impi,impu,password\nalice,sip:alice@ims.test tel:+1,second\n").await;
    rig.import("impi,impu\nalice,sip:alice@ims.test tel:+2\n").await;

    let mut pool = Replica::of(SCSCF, &rig.hss);
    let ppr = pool.ppr().await;
    assert!(has_password(&ppr, "second") && ppr.reauthenticate);
    let identities: Vec<_> = ppr.user_data.iter().flat_map(UserData::identities).map(|it| &it.identity).collect();
    assert_eq!(identities, [ALICE.1, "tel:+2"]);
    assert_eq!(pool.next().await, None);
}

#[tokio::test(start_paused = true)]
async fn only_a_change_that_the_scscf_can_see_sends_a_ppr() {
    let rig = Rig::serving(&[ALICE]).await;
    let mut pool = Replica::of(SCSCF, &rig.hss);
    rig.import(format!("- {{impi: alice, password: {PASSWORD}, visited_networks: [partner.test]}}")).await;
    rig.order("PUT", "/v1/subscribers/desk/password", json!({"password": "not registered"})).await;
    assert_eq!(pool.next().await, None);

    rig.import("- {impi: alice, profiles: {default: {criteria: [{priority: 1, server: 'sip:as.test'}]}}}").await;
    let ppr = pool.ppr().await;
    assert_eq!(ppr.user_data[0].service_profiles[0].initial_filter_criteria.len(), 1);
    assert_eq!((ppr.digest, ppr.reauthenticate), (None, false));
}

#[tokio::test(start_paused = true)]
async fn a_change_during_a_delivery_follows_it() {
    let rig = Rig::serving(&[ALICE]).await;
    let mut slow = Replica::of(SCSCF, &rig.hss);
    let inbox = slow.inbox();
    let gate = inbox.gate.lock().await;
    rig.order("PUT", "/v1/subscribers/alice/password", json!({"password": "first"})).await;
    assert!(has_password(&slow.ppr().await, "first"));

    let mut quick = Replica::of(SCSCF, &rig.hss);
    rig.order("PUT", "/v1/subscribers/alice/password", json!({"password": "second"})).await;
    assert!(tokio::time::timeout(Duration::from_secs(8), quick.next()).await.is_err(), "it overtook the first");
    drop(gate);
    assert!(has_password(&tokio::select! { it = slow.ppr() => it, it = quick.ppr() => it }, "second"));
}

#[tokio::test(start_paused = true)]
async fn a_move_is_told_to_the_old_pool() {
    let rig = Rig::serving(&[MOBILE, DESK, RECEPTION]).await;
    rig.move_to(MOBILE, OTHER_SCSCF).await;
    // The desk phone registers one of its sets at the new pool by itself.
    rig.saa(ServerAssignmentRequest { server_name: OTHER_SCSCF.into(), ..sar(DESK, ReRegistration) }).await;
    let (mut old, mut new) = (Replica::of(SCSCF, &rig.hss), Replica::of(OTHER_SCSCF, &rig.hss));
    for (user, expected) in [(MOBILE, NewServerAssigned), (DESK, NewServerAssigned), (RECEPTION, ServerChange)] {
        let (impi, impus, reason) = old.rtr().await;
        assert_eq!((impi.as_str(), impus[0].as_str(), reason), (user.0, user.1, expected));
    }
    assert_eq!((old.next().await, new.next().await), (None, None));
}

#[tokio::test(start_paused = true)]
async fn the_rtr_of_a_move_is_withdrawn_when_the_user_is_back() {
    let rig = Rig::serving(&[ALICE]).await;
    rig.move_to(ALICE, OTHER_SCSCF).await;
    rig.move_to(ALICE, SCSCF).await;
    assert_eq!(rig.records().await.1, 0);
    assert_eq!(Replica::of(SCSCF, &rig.hss).next().await, None);
    assert_eq!(Replica::of(OTHER_SCSCF, &rig.hss).rtr().await, rtr(ALICE, NewServerAssigned));
}

#[tokio::test(start_paused = true)]
async fn what_one_replica_fails_at_or_dies_with_goes_to_another() {
    for dies in [false, true] {
        let rig = Rig::serving(&[ALICE]).await;
        let mut first = Replica::of(SCSCF, &rig.hss);
        let inbox = first.inbox();
        inbox.failing.store(true, Ordering::Relaxed);
        let _gate = if dies { Some(inbox.gate.lock().await) } else { None };
        rig.order("POST", "/v1/registrations/alice/deregister", "").await;
        first.rtr().await;
        let _survivor = (!dies).then_some(first);
        let mut second = Replica::of(SCSCF, &rig.hss);
        assert_eq!((second.rtr().await, second.next().await), (rtr(ALICE, PermanentTermination), None));
    }
}

#[tokio::test(start_paused = true)]
async fn a_crash_between_the_change_and_the_queue_loses_nothing() {
    let rig = Rig::serving(&[ALICE]).await;
    rig.order("DELETE", "/v1/subscribers/alice", "").await;
    rig.store.scoped_table::<WorkItem>(SCSCF).put(ALICE.0, Change::delete()).await.unwrap();
    assert_eq!(rig.records().await.1, 0);
    assert_eq!(Replica::of(SCSCF, &rig.hss).rtr().await, rtr(ALICE, PermanentTermination));
}

#[tokio::test(start_paused = true)]
async fn a_push_whose_work_item_is_lost_later_is_queued_again() {
    let rig = Rig::serving(&[ALICE]).await;
    rig.order("DELETE", "/v1/subscribers/alice", "").await;
    sleep(Duration::from_secs(20)).await;
    rig.store.scoped_table::<WorkItem>(SCSCF).put(ALICE.0, Change::delete()).await.unwrap();
    sleep(Duration::from_secs(290)).await;
    assert_eq!(Replica::of(SCSCF, &rig.hss).rtr().await, rtr(ALICE, PermanentTermination));
}

#[tokio::test(start_paused = true)]
async fn a_push_that_nobody_takes_is_kept_as_long_as_the_bindings() {
    let rig = Rig::with("impi,password\nalice,x\n").await;
    rig.hss.start_timers(&rig.context);
    let expires_at = (rig.context.clock.now() + Duration::from_secs(600)).as_millis();
    let info = RestorationInfo { bindings: vec![Binding { expires_at, ..Default::default() }], ..Default::default() };
    rig.saa(ServerAssignmentRequest { restoration_info: Some(info), ..sar(ALICE, Registration) }).await;
    rig.order("DELETE", "/v1/subscribers/alice", "").await;
    sleep(Duration::from_secs(890)).await;
    assert_eq!(rig.records().await, (1, 1));
    sleep(Duration::from_secs(20)).await;
    assert_eq!(rig.records().await, (0, 0));
}

#[tokio::test(start_paused = true)]
async fn the_packet_core_sets_and_clears_the_giba_address() {
    let rig = Rig::with("impi,ip\ngiba,dynamic\n").await;
    let mut pool = Replica::of(SCSCF, &rig.hss);
    let set = async |address| rig.order("PUT", "/v1/subscribers/giba/address", json!({"address": address})).await;
    assert_eq!(rig.giba_address().await, "");
    set("192.0.2.1").await;
    rig.assign(GIBA, Registration).await;
    set("192.0.2.1").await;
    assert_eq!(rig.import(rig.get("/v1/export").await.text).await.unchanged, 1);
    assert_eq!((rig.giba_address().await.as_str(), pool.next().await), ("192.0.2.1/32", None));

    set("2001:db8::1/64").await;
    assert_eq!(pool.rtr().await, rtr(GIBA, PermanentTermination));
    assert_eq!(rig.giba_address().await, "2001:db8::/64");
    rig.assign(GIBA, Registration).await;
    rig.order("DELETE", "/v1/subscribers/giba/address", "").await;
    assert_eq!(pool.rtr().await, rtr(GIBA, PermanentTermination));
    assert_eq!((rig.standing(GIBA).await.0, rig.giba_address().await.as_str()), (NotRegistered, ""));
}

#[tokio::test(start_paused = true)]
async fn a_phone_that_is_quicker_than_the_rtr_for_its_old_address_is_asked_back() {
    let rig = Rig::with("impi,ip\ngiba,192.0.2.1\n").await;
    rig.assign(GIBA, Registration).await;
    rig.order("PUT", "/v1/subscribers/giba/address", json!({"address": "192.0.2.2"})).await;
    rig.assign(GIBA, Registration).await;
    assert_eq!(Replica::of(SCSCF, &rig.hss).rtr().await, rtr(GIBA, ServerChange));
}

#[tokio::test]
async fn an_address_does_not_open_giba_to_a_subscriber_without_it() {
    let rig = Rig::provisioned().await;
    for (address, status, cause) in [("192.0.2.1", 409, "does not use GIBA"), ("dynamic", 422, "must be an IP address")]
    {
        let reply = rig.call("PUT", "/v1/subscribers/alice/address", json!({"address": address})).await;
        assert!(reply.status == status && reply.text.contains(cause), "{}", reply.text);
    }
}
