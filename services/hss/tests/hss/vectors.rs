//! MAR (TS 29.228 §6.3): vectors, sequence numbers and the choice of scheme.

use ims_admin::wire::RegistrationState::NotRegistered;
use ims_auth::{Keys, Opc, Rand, Rejection, Sqn, Usim};
use ims_cx::multimedia_auth_answer::Vector;
use ims_cx::*;
use ims_hss::Settings;
use ims_runtime::settings::from_flags;
use ims_store::Store;

use crate::rig::*;

fn card_at(sqn: u64) -> Usim {
    Usim::new(keys(), Sqn::new(sqn).unwrap())
}

async fn sim_at(sqn: u64) -> Rig {
    Rig::with(&format!("imsi,k,opc,sqn\n001010000000001,{K},{OPC},{sqn:x}\n")).await
}

/// The MAR that follows when `card` refuses the next vector.
async fn after_refusal(rig: &Rig, card: &mut Usim) -> MultimediaAuthRequest {
    let vector = rig.aka(mar(SIM)).await;
    let Err(Rejection::SyncFailure(auts)) = card.authenticate(&nonce(&vector)) else { panic!("the card gave no AUTS") };
    let resynchronisation = Resynchronisation { rand: vector.rand, auts: auts.as_bytes().to_vec() };
    MultimediaAuthRequest { resynchronisation: Some(resynchronisation), ..mar(SIM) }
}

#[tokio::test]
async fn the_card_accepts_each_vector_and_its_sqn_is_already_stored() {
    let (rig, mut card) = (Rig::provisioned().await, card_at(0));
    let mut rands = Vec::new();
    for _ in 0..3 {
        let vector = rig.aka(mar(SIM)).await;
        let accepted = card.authenticate(&nonce(&vector)).unwrap();
        assert_eq!(accepted.res.as_bytes(), vector.xres);
        assert_eq!((accepted.ck.as_bytes(), accepted.ik.as_bytes()), (&vector.ck[..], &vector.ik[..]));
        assert_eq!(vector.autn[6..8], [0x80, 0]);
        assert_eq!(rig.stored_sqn().await, card.sqn().get());
        assert!(!rands.contains(&vector.rand));
        rands.push(vector.rand);
    }
}

#[tokio::test]
async fn op_and_amf_from_a_file_reach_the_vector() {
    let rig = Rig::with(&format!("imsi,k,op,amf\n001010000000001,{K},{OPC},b9b9\n")).await;
    let vector = rig.aka(mar(SIM)).await;
    let keys = Keys { opc: Opc::derive(&keys().k, &OPC.parse().unwrap()), ..keys() };
    assert_eq!(Usim::new(keys, Sqn::ZERO).authenticate(&nonce(&vector)).unwrap().res.as_bytes(), vector.xres);
    assert_eq!(vector.autn[6..8], [0xb9, 0xb9]);
}

#[tokio::test]
async fn the_ind_is_a_setting() {
    let rig = Rig::on(1, from_flags(&["--sqn-ind", "9", "--sqn-ind-bits", "6"]).unwrap(), Store::memory);
    rig.import(two_rows()).await;
    assert_eq!([sqn_of(&rig.aka(mar(SIM)).await), sqn_of(&rig.aka(mar(SIM)).await)], [0x49, 0x89]);

    let error = from_flags::<Settings>(&["--sqn-ind", "32"]).unwrap_err().to_string();
    assert!(error.contains("--sqn-ind 32 with --sqn-ind-bits 5: IND must be at most 31"), "{error}");
}

#[tokio::test]
async fn one_auts_resynchronises_a_card_that_is_ahead_or_far_behind() {
    for (hss, card) in [(0, 0xab_cdef), (0, 0xf000_0000_0000), (0xf000_0000_0000, 0x40)] {
        let (rig, mut card) = (sim_at(hss).await, card_at(card));
        let vector = rig.aka(after_refusal(&rig, &mut card).await).await;
        assert_eq!(card.authenticate(&nonce(&vector)).unwrap().res.as_bytes(), vector.xres);
        assert_eq!(rig.stored_sqn().await, card.sqn().get());
    }
}

#[tokio::test]
async fn a_repeated_auts_does_not_wind_the_sqn_back() {
    let rig = sim_at(0).await;
    let request = after_refusal(&rig, &mut card_at(0x1000)).await;
    assert_eq!([sqn_of(&rig.aka(request.clone()).await), sqn_of(&rig.aka(request).await)], [0x1021, 0x1041]);
}

#[tokio::test]
async fn an_auts_that_does_not_verify_changes_nothing() {
    let rig = sim_at(0).await;
    let request = after_refusal(&rig, &mut card_at(0x1000)).await;
    let faults: [fn(&mut Resynchronisation); 3] =
        [|it| it.auts[13] ^= 1, |it| it.auts.truncate(13), |it| it.rand = Rand([0; 16]).as_bytes().to_vec()];
    for fault in faults {
        let mut request = request.clone();
        fault(request.resynchronisation.as_mut().unwrap());
        let answer = rig.maa(request).await;
        assert_eq!((answer.result(), answer.vector), (ResultCode::AuthorizationRejected, None));
    }
    assert_eq!(rig.stored_sqn().await, 0x21);
}

#[tokio::test]
async fn the_sqn_does_not_wrap() {
    let rig = sim_at(Sqn::MAX.get()).await;
    assert_eq!(rig.maa(mar(SIM)).await.result(), ResultCode::UnableToComply);
    assert_eq!((rig.stored_sqn().await, rig.standing(SIM).await), (Sqn::MAX.get(), (NotRegistered, false, false)));
}

#[tokio::test]
async fn there_is_no_answer_while_the_store_is_unreachable() {
    let rig = Rig::provisioned().await;
    rig.store.set_available(false);
    let error = rig.hss.multimedia_auth(mar(SIM)).await.unwrap_err();
    assert!(error.to_string().contains("the subscribers store is unavailable"), "{error}");
    assert!(rig.hss.user_authorization(uar(SIM)).await.is_err());
    assert!(rig.hss.server_assignment(sar(SIM, ServerAssignmentType::Registration)).await.is_err());
    rig.store.set_available(true);
    assert_eq!(sqn_of(&rig.aka(mar(SIM)).await), 0x21);
}

/// The hashes are those that sha256sum and md5sum give for `USER:ims.test:wonderland`.
#[tokio::test]
async fn a_digest_vector_holds_ha1_for_both_algorithms_and_both_user_names() {
    let vector = Rig::provisioned().await.digest(ALICE).await;
    let [sha256, md5] = &vector.hashes[..] else { panic!("{vector:?}") };
    assert_eq!(vector.realm, DOMAIN);
    assert_eq!((sha256.algorithm(), md5.algorithm()), (DigestAlgorithm::Sha256, DigestAlgorithm::Md5));
    assert_eq!(hex::encode(&sha256.ha1), "523678b253b44889a0fabc25456beff43d28ff93837c937bbd6f9782ff23892a");
    assert_eq!(
        hex::encode(&sha256.ha1_without_domain),
        "f930235af0facf1695ba30a919edf7cbe6e930fe3a24e1f1b1a86dd7fa1a4d19"
    );
    assert_eq!(hex::encode(&md5.ha1), "7ff50b76964759107c9747d7aaa80d3a");
    assert_eq!(hex::encode(&md5.ha1_without_domain), "c6785f63b58ad83f3ddefede1fe85ac0");
}

#[tokio::test]
async fn a_subscriber_can_be_held_to_one_algorithm() {
    let rig = Rig::provisioned().await;
    for (name, algorithm) in [("md5", DigestAlgorithm::Md5), ("SHA-256", DigestAlgorithm::Sha256)] {
        rig.import(format!("impi,digest\nalice,{name}\n")).await;
        assert_eq!(rig.digest(ALICE).await.hashes.iter().map(DigestHash::algorithm).collect::<Vec<_>>(), [algorithm]);
    }
}

#[tokio::test]
async fn the_subscription_decides_the_scheme_unless_the_request_does() {
    use AuthenticationScheme::*;
    let rig = Rig::with(&format!("imsi,k,opc,password,ip\n001010000000001,{K},{OPC},x,192.0.2.7\n")).await;
    for (scheme, preferred, expected) in [
        (Unknown, Unknown, Ok(Aka)),
        (Unknown, Digest, Ok(Digest)),
        (Unknown, NassBundled, Ok(Aka)),
        (Giba, Digest, Ok(Giba)),
        (NassBundled, Aka, Err(ResultCode::AuthSchemeNotSupported)),
    ] {
        let request = MultimediaAuthRequest { scheme: scheme.into(), preferred_scheme: preferred.into(), ..mar(SIM) };
        let answer = rig.maa(request).await;
        let chosen = answer.vector.as_ref().map(|vector| match vector {
            Vector::Aka(_) => Aka,
            Vector::Digest(_) => Digest,
            Vector::Giba(_) => Giba,
            Vector::Nass(_) => NassBundled,
        });
        assert_eq!(chosen.ok_or(answer.result()), expected, "{scheme:?}, preferring {preferred:?}");
    }
}

#[tokio::test]
async fn bundled_schemes_give_the_prefix_or_the_line() {
    let rig = Rig::with("imsi,impi,ip,line_id\n001010000000001,,2001:db8::1/64,\n,alice,,dslam 4/7\n").await;
    assert_eq!(rig.maa(mar(SIM)).await.vector, Some(Vector::Giba(GibaVector { address: "2001:db8::/64".into() })));
    let line = NassVector { line_identifiers: vec!["dslam 4/7".into()] };
    assert_eq!(rig.maa(mar(ALICE)).await.vector, Some(Vector::Nass(line)));
}
