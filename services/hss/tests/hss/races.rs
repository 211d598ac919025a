//! Two replicas at once on one store.
//!
//! The memory store never yields, so these run on a file and on Redis, where every request of a batch has read before
//! the first one writes.

use std::collections::BTreeSet;

use axum::http::StatusCode;
use futures_util::future::join_all;
use ims_cx::{AuthenticationScheme, Cx, LocationInfoRequest, MultimediaAuthRequest, ResultCode, ServerAssignmentType};
use ims_hss::Settings;
use ims_store::Store;
use serde_json::json;

use crate::redis::Redis;
use crate::rig::*;

macro_rules! on_a_file_and_on_redis {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use super::*;

            #[tokio::test]
            async fn in_a_file() {
                let directory = tempfile::tempdir().unwrap();
                let path = directory.path().join("store");
                let a = Rig::on(1, Settings::default(), |context, options| Store::file(path, context, options).unwrap());
                let b = Rig::on(2, Settings::default(), |_, _| a.store.clone());
                $test(&a, &b).await;
            }

            #[tokio::test]
            async fn in_redis() {
                let Some(redis) = Redis::start() else { return };
                $test(&redis.replica(1).await, &redis.replica(2).await).await;
            }
        }
    )*};
}

on_a_file_and_on_redis! {
    no_sqn_is_issued_twice,
    an_identity_that_another_replica_has_just_added_is_not_taken_for_a_wildcards,
    what_a_replica_has_just_seen_decides_nothing_once_another_has_written,
    an_import_undoes_neither_a_vector_nor_a_registration,
    only_one_subscriber_gets_a_contested_identity,
}

async fn no_sqn_is_issued_twice(a: &Rig, b: &Rig) {
    a.import(two_rows()).await;
    let mut issued = Vec::new();
    for _ in 0..4 {
        let vectors = join_all([a, b].repeat(8).into_iter().map(|replica| replica.aka(mar(SIM)))).await;
        issued.extend(vectors.iter().map(sqn_of));
    }
    issued.sort();
    assert_eq!(issued, (1..=64).map(|seq| seq << 5 | 1).collect::<Vec<u64>>());
    assert_eq!(b.stored_sqn().await, 64 << 5 | 1);
}

async fn an_import_undoes_neither_a_vector_nor_a_registration(a: &Rig, b: &Rig) {
    a.import(two_rows()).await;
    let mut issued = BTreeSet::new();
    for round in 0..8 {
        let file = format!("imsi,msisdn,k,opc,sqn\n001010000000001,1555555020{round},{K},{OPC},0\n");
        let signalling = async {
            let vectors = join_all((0..4).map(|_| b.aka(mar(SIM)))).await;
            b.assign(SIM, ServerAssignmentType::Registration).await;
            vectors
        };
        let (imported, vectors) = tokio::join!(a.import(file), signalling);
        issued.extend(vectors.iter().map(sqn_of));
        assert_eq!((imported.updated, a.counts().await), (1, (2, 1)));
        assert_eq!(a.registration(SIM).await.impus[1], format!("tel:+1555555020{round}"));
        b.assign(SIM, ServerAssignmentType::UserDeregistration).await;
    }
    assert_eq!((issued.len(), a.stored_sqn().await), (32, 32 << 5 | 1));
}

async fn only_one_subscriber_gets_a_contested_identity(a: &Rig, b: &Rig) {
    for round in 0..10 {
        let number = format!("tel:+155555503{round:02}");
        let create = async |replica: &Rig, name: &str| {
            let body = json!({"impi": format!("{name}{round}"), "impu": [number], "password": PASSWORD});
            replica.call("POST", "/v1/subscribers", body).await
        };
        let replies = <[Reply; 2]>::from(tokio::join!(create(a, "ann"), create(b, "ben")));
        let (winners, losers): (Vec<_>, Vec<_>) = replies.iter().partition(|each| each.status == StatusCode::CREATED);
        assert_eq!((winners.len(), losers.len()), (1, 1), "round {round}");
        assert_eq!(losers[0].status, StatusCode::CONFLICT, "{}", losers[0].text);
        assert_eq!(a.get(&format!("/v1/subscribers/{number}")).await.json(), winners[0].json());
    }
    assert_eq!(b.counts().await, (10, 0));
}

async fn what_a_replica_has_just_seen_decides_nothing_once_another_has_written(a: &Rig, b: &Rig) {
    let lir = || LocationInfoRequest { public_identity: "tel:+15555550101".into(), ..Default::default() };
    a.import(two_rows()).await;
    a.uaa(uar(SIM)).await;
    let first = sqn_of(&b.aka(mar(SIM)).await);
    assert!(sqn_of(&a.aka(mar(SIM)).await) > first);
    assert_eq!(a.hss.location_info(lir()).await.unwrap().result(), ResultCode::IdentityNotRegistered);

    b.order("DELETE", &format!("/v1/subscribers/{}", SIM.0), "").await;
    assert_eq!(a.maa(mar(SIM)).await.result(), ResultCode::UserUnknown);

    // The number has gone to another subscriber, whom `a` last saw without AKA.
    a.uaa(uar(ALICE)).await;
    b.import(format!("impi,impu,msisdn,k,opc\nalice,{},15555550101,{K},{OPC}\n", ALICE.1)).await;
    a.aka(MultimediaAuthRequest { scheme: AuthenticationScheme::Aka.into(), ..mar(ALICE) }).await;
    b.assign(ALICE, ServerAssignmentType::Registration).await;
    assert_eq!(a.hss.location_info(lir()).await.unwrap().server_name, SCSCF);
}

async fn an_identity_that_another_replica_has_just_added_is_not_taken_for_a_wildcards(a: &Rig, b: &Rig) {
    let room = User("", "sip:room1@ims.test");
    a.import(format!("impi,impu,password\nalice,{},x\nrooms,sip:rooms@ims.test sip:room!.*!@ims.test,x\n", ALICE.1))
        .await;
    b.import(format!("impi,impu,password\nalice,{} {},x\n", ALICE.1, room.1)).await;
    let profile = a.saa(sar(room, ServerAssignmentType::UnregisteredUser)).await.user_data.unwrap();
    assert_eq!(profile.identities().next().unwrap().identity, ALICE.1);
}
