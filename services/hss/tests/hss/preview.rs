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
async fn warnings_say_what_is_left_out_or_doubtful_and_are_bounded() {
    let mut file = format!("imsi,k,opc,msisdn,status,colour\n001010000000001,{K},{OPC},0171555,INACTIVE,red\n");
    file.extend((10..40).map(|n| format!("0010100000000{n},{K},{OPC},,,\n")));
    let report = Rig::empty().call("POST", "/v1/import", file).await.json();
    let warnings = report["warnings"].as_array().unwrap();
    assert_eq!((&report["created"], warnings.len()), (&json!(31), 21));
    for (index, expected) in [
        (0, "left out: unknown column `colour`"),
        (1, "begins with 0"),
        (2, "is marked as out of"),
        (20, "and 13 more"),
    ] {
        assert!(warnings[index]["message"].as_str().unwrap().starts_with(expected), "{warnings:?}");
    }
}
