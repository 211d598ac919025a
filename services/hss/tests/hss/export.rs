//! Exports: they import again unchanged, and a spreadsheet runs none of their cells.

use crate::rig::*;

const AWKWARD: &str = "impi,impu,msisdn,password,digest,ip,line_id
=1+1,sip:a@ims.test,,x,md5,,@SUM(A1)
,,15555550102,x,,2001:db8::/64,-2
'quoted,tel:+15555550103 sip:b@ims.test,,x,,192.0.2.7,\"=A1,\"\"b\"\"\"
null,,,x,,,007
semi,,,x,,,\"a;=1+1;\"\"=2;'b\"
";

#[tokio::test]
async fn a_csv_export_has_the_columns_that_were_imported() {
    assert_eq!(
        Rig::with(&two_rows()).await.get("/v1/export").await.text,
        "imsi,msisdn,impi,impu,amf,sqn,digest,ip,line_id
001010000000001,15555550101,,,8000,000000000000,,,
,,alice@ims.test,sip:alice@ims.test,,,,,
"
    );
}

#[tokio::test]
async fn an_export_imports_again_unchanged() {
    let rig = Rig::empty();
    for (file, total) in [("impi\n", 0), (&two_rows(), 2), (AWKWARD, 7)] {
        rig.import(file).await;
        for format in ["csv", "yaml"] {
            let again = rig.import(rig.get(&format!("/v1/export?format={format}")).await.text).await;
            assert_eq!((again.created, again.updated, again.unchanged), (0, 0, total), "{format}");
        }
    }
}

#[tokio::test]
async fn only_yaml_holds_the_whole_model() {
    let rig = Rig::provisioned().await;
    let refused = rig.call("GET", "/v1/export", "").await;
    assert_eq!(refused.status, 409);
    assert_eq!(refused.json()["error"], "mobile@ims.test is more than a CSV row can hold; use the format yaml");
    assert_eq!(rig.import(rig.get("/v1/export?format=yaml").await.text).await.unchanged, 3);
}

#[tokio::test]
async fn no_cell_begins_as_a_formula_does() {
    let text = Rig::with(AWKWARD).await.get("/v1/export").await.text;
    let rows: Vec<_> = csv::Reader::from_reader(text.as_bytes()).into_records().map(Result::unwrap).collect();
    let cells: Vec<&str> = rows.iter().flatten().collect();
    assert!(cells.contains(&"'=1+1@ims.test") && cells.contains(&"'@SUM(A1)"), "{text}");
    let mut parts = cells.iter().flat_map(|cell| cell.split(';'));
    assert!(!parts.any(|part| part.starts_with(['=', '+', '-', '@', '"', '\t', '\r'])), "{text}");
}

#[tokio::test]
async fn a_wildcard_whose_export_would_read_as_two_uris_is_refused() {
    let problems = Rig::empty().problems("impu,password\nsip:a@b sip:x!a%2Csip%3A!@b,p\n").await;
    assert!(problems.concat().contains("holds several URIs"), "{problems:?}");
}
