//! Dry runs, and the warnings of an import.

use serde_json::json;

use crate::rig::*;

#[tokio::test]
async fn a_dry_run_answers_as_the_import_will_and_writes_nothing() {
    let rig = Rig::with(&two_rows()).await;
    let before = rig.get("/v1/export?with_secrets=true").await.text;
    let file = two_rows().replace(PASSWORD, "changed") + &format!("001010000000002,,,{K},{OPC},\n");
    let foreseen = rig.call("POST", "/v1/import?name=sims.csv&dry_run=true", &file).await.json();
    let message = "has no MSISDN, and many handsets show no IMS without one";
    let warning = json!({"line": 4, "column": 1, "field": "imsi", "message": message});
    assert_eq!(foreseen, json!({"created": 1, "updated": 1, "unchanged": 1, "warnings": [warning]}));
    assert_eq!(rig.get("/v1/export?with_secrets=true").await.text, before);

    assert_eq!(rig.call("POST", "/v1/import", &file).await.json(), foreseen);
    assert_eq!(rig.counts().await, (3, 0));
}

#[tokio::test]
async fn a_dry_run_finds_a_number_that_another_subscriber_holds() {
    let rig = Rig::with(&two_rows()).await;
    let reply =
        rig.call("POST", "/v1/import?name=a.csv&dry_run=true", "impi,msisdn,password\neve,+1 555 555 0101,x").await;
    assert_eq!(reply.status, 422);
    assert!(
        reply.text.contains("a.csv: line 2, column 2 (msisdn): sip:+15555550101@ims.test is held by"),
        "{}",
        reply.text
    );
}

#[tokio::test]
async fn each_kind_of_warning_is_given_once_and_hides_no_other() {
    let mut file =
        format!("Quantity: 50\nvar_Out: IMSI/KI/OPC/STATUS/COLOUR\n001010000000001 {K} {OPC} INACTIVE red\n");
    file.extend((10..40).map(|n| format!("0010100000000{n} {K} {OPC} ACTIVE red\n")));
    let warnings = messages(&Rig::empty().report("", &file).await);
    let expected = [
        "the batch is of 50 cards, but the file has 31",
        "left out: unknown column `COLOUR`",
        "has no MSISDN, and many handsets show no IMS without one (also on 30 more lines: 4, 5, 6, 7, 8, ...)",
        "is marked as out of service",
    ];
    assert!(
        warnings.len() == 4 && warnings.iter().zip(expected).all(|(it, start)| it.starts_with(start)),
        "{warnings:?}"
    );
}

#[tokio::test]
async fn adding_one_subscriber_gives_the_warnings_of_an_import() {
    let home = "ims.mnc001.mcc001.3gppnetwork.org";
    for (domain, imsi, msisdn, expected) in [
        (home, "001010000000001", "15555550101", ""),
        (home, "001001000000001", "15555550101", ""),
        (home, "001010000000001", "", "has no MSISDN"),
        (home, "001010000000001", "0171555", "begins with 0"),
        (home, "999700000000001", "15555550101", "--domain ims.mnc070.mcc999.3gppnetwork.org"),
        (home, "001020000000001", "15555550101", "is an IMSI of another network"),
        ("ims.mnc410.mcc310.3gppnetwork.org", "310410000000001", "15555550101", ""),
    ] {
        let rig = Rig::empty().at_home(domain, Default::default());
        let imported = rig.report("dry_run=true", &format!("imsi,msisdn,k,opc\n{imsi},{msisdn},{K},{OPC}\n")).await;
        let added =
            rig.call("POST", "/v1/subscribers", json!({"imsi": imsi, "msisdn": msisdn, "k": K, "opc": OPC})).await;
        let warnings = messages(&added.json());
        assert_eq!((added.status.as_u16(), &warnings), (201, &messages(&imported)));
        assert!(warnings.concat().contains(expected) && warnings.is_empty() == expected.is_empty(), "{warnings:?}");
    }
}
