//! Importing over stored subscribers: what a row changes, what it leaves alone, and what is said to be removed.

use ims_admin::wire::RegistrationState::Registered;
use ims_cx::ServerAssignmentType::Registration;
use serde_json::{Value, json};

use crate::rig::*;

const IMSI: &str = "001010000000001";
const NUMBER: [&str; 2] = ["sip:+15555550101@ims.test", "tel:+15555550101"];

fn cards() -> String {
    format!("imsi,k,opc\n{IMSI},{K},{OPC}\n")
}

/// [`SIM`] with everything that a card file has no column for.
fn furnished(barred: bool) -> String {
    format!(
        "
- name: Ada
  extension: 201
  private_identities: [{{impi: {IMSI}, k: {K}, opc: {OPC}, amf: 9001, sqn: 1000, password: p, digest: md5,
                        ip: 192.0.2.1, line_id: dsl-1}}]
  implicit_sets:
    - public_identities:
        - {{impu: '{}', barred: {barred}, profile: office}}
        - {{impu: '{}', barred: {barred}, profile: office}}
        - {{impu: 'sip:sales@ims.test', barred: {barred}}}
        - {{impu: 'sip:{IMSI}@ims.test', barred: true}}
  capabilities: {{mandatory: [7]}}
  visited_networks: [partner.test]
  profiles: {{office: {{criteria: [{{priority: 1, server: 'sip:as.test'}}]}}}}
",
        NUMBER[0], NUMBER[1]
    )
}

/// Each kind that a report names, with the values of its first subscriber.
fn removed(report: &Value) -> Value {
    let all = report["removed"].as_array().into_iter().flatten();
    all.map(|removal| (removal["what"].as_str().unwrap(), removal["from"][0]["values"].clone())).collect()
}

#[tokio::test]
async fn a_card_file_of_any_layout_takes_nothing_away() {
    let rig = Rig::with(&furnished(true)).await;
    let before = rig.backup().await;
    let files = [
        cards(),
        format!("IMSI;MSISDN;Ki;OPc;SQN\n{IMSI};15555550101;{K};{OPC};20\n"),
        format!("Quantity: 1\nvar_Out: IMSI/KI/OPC\n{IMSI} {K} {OPC}\n"),
        format!("- {{imsi: {IMSI}, k: {K}, opc: {OPC}}}"),
        json!({"imsi": IMSI, "msisdn": ["15555550101"], "security": {"k": K, "opc": OPC, "op": null}}).to_string(),
    ];
    for file in files.map(String::into_bytes).into_iter().chain([crate::workbooks::workbook(&[&cards()], "", "")]) {
        assert_eq!(rig.import(&file).await.unchanged, 1, "{}", String::from_utf8_lossy(&file));
    }
    assert_eq!(rig.backup().await, before);
    assert_eq!(rig.report("", &cards()).await["warnings"], json!([]), "it has a number, though the file has none");
}

#[tokio::test]
async fn a_new_number_takes_the_place_and_the_profile_of_the_old() {
    let rig = Rig::with(&furnished(false)).await;
    rig.assign(SIM, Registration).await;
    let report = rig.report("", &format!("imsi,msisdn\n{IMSI},+15555550199\n")).await;
    assert_eq!(removed(&report), json!({"public_identities": NUMBER}));
    let expected = "sip:+15555550199@ims.test(office) tel:+15555550199(office) sip:sales@ims.test \
                    sip:001010000000001@ims.test(barred) sip:201@ims.test(office)";
    assert_eq!(rig.identities(IMSI).await, expected);
    assert_eq!(rig.registration(SIM).await.state, Registered);
}

#[tokio::test]
async fn no_row_opens_a_barred_subscriber() {
    let rig = Rig::with(&furnished(true)).await;
    for (columns, cells) in [
        ("msisdn", "15555550199"),
        ("extension", "202"),
        ("impu", "sip:new@ims.test"),
        ("msisdn", ""),
        ("msisdn,impu,extension", ",,"),
        ("msisdn", "15555550101"),
    ] {
        let report = rig.report("", &format!("imsi,{columns}\n{IMSI},{cells}\n")).await;
        assert_eq!((&report["updated"], &removed(&report)["barring"]), (&json!(1), &Value::Null), "{columns}");
        let identities = rig.identities(IMSI).await;
        assert!(identities.split(' ').all(|impu| impu.contains("(barred)")), "{columns}: {identities}");
    }
}

#[tokio::test]
async fn an_empty_cell_clears_its_column_and_no_other() {
    for (column, expected) in [
        ("extension", json!({"public_identities": ["sip:201@ims.test"]})),
        ("impu", json!({"public_identities": ["sip:sales@ims.test"]})),
        ("msisdn", json!({"public_identities": NUMBER})),
        ("name", json!({"name": ["Ada"]})),
        ("ip", json!({"address": ["192.0.2.1/32"]})),
        ("line_id", json!({"lines": ["dsl-1"]})),
        ("digest", json!({"digest": ["md5"]})),
        ("amf", json!({"amf": ["9001"]})),
        ("password", json!({"password": [SIM.0]})),
        ("k", json!({"keys": [SIM.0]})),
        ("sqn", json!({})),
    ] {
        let csv = format!("imsi,{column}\n{IMSI},\n");
        let sheet = crate::workbooks::workbook(&[&csv], "", "");
        for file in [csv.into_bytes(), sheet, format!("- imsi: {IMSI}\n  {column}:\n").into_bytes()] {
            let rig = Rig::with(&furnished(false)).await;
            let request = request("POST", "/v1/import").body(file.clone().into()).unwrap();
            assert_eq!(removed(&send(rig.admin.router(None), request).await.json()), expected, "{column}");
            assert_eq!(rig.import(file).await.unchanged, 1, "{column}");
        }
    }
}

#[tokio::test]
async fn adding_and_clearing_a_number_gives_what_a_new_card_would_have() {
    let with_number = format!("imsi,msisdn,k,opc\n{IMSI},15555550101,{K},{OPC}\n");
    let rig = Rig::with(&cards()).await;
    for (cell, fresh) in [("15555550101", with_number), ("", cards())] {
        rig.import(format!("imsi,msisdn\n{IMSI},{cell}\n")).await;
        assert_eq!(rig.backup().await, Rig::with(&fresh).await.backup().await);
    }
}

#[tokio::test]
async fn the_only_secret_survives_an_empty_cell() {
    let rig = Rig::with(&two_rows()).await;
    let report = rig.report("", &two_rows().replace(PASSWORD, "").replace(K, "").replace(OPC, "")).await;
    let message = "is empty, but the stored one is kept: nothing else authenticates (also on line 3)";
    assert_eq!((&report["unchanged"], &report["warnings"][0]["message"]), (&json!(2), &json!(message)));
}

#[tokio::test]
async fn any_identity_finds_the_subscriber_for_one_column() {
    let rig = Rig::with(&furnished(false)).await;
    rig.import("impi,imsi,password\nbob,001010000000002,x\n").await;
    let identities = rig.identities(IMSI).await;
    for (column, cell, id) in [
        ("impi", IMSI, IMSI),
        ("msisdn", "+1 555 555 0101", IMSI),
        ("impu", NUMBER[1], IMSI),
        ("extension", "201", IMSI),
        ("imsi", "001010000000002", "bob"),
    ] {
        assert_eq!(rig.import(format!("{column},name\n{cell},By {column}\n")).await.updated, 1, "{column}");
        assert_eq!(rig.get(&format!("/v1/subscribers/{id}")).await.json()["name"], format!("By {column}"));
    }
    assert_eq!(rig.identities(IMSI).await, identities);
    rig.import("msisdn,password\n15555550101,changed\n").await;
    let ha1 = ims_auth::Ha1::new(ims_auth::Algorithm::Md5, SIM.0, DOMAIN, b"changed");
    assert!(rig.backup().await.contains(&hex::encode(ha1.as_bytes())));
    assert_eq!(rig.counts().await.0, 2);
}

#[tokio::test]
async fn a_row_that_may_be_about_somebody_else_is_refused() {
    let rig = Rig::provisioned().await;
    rig.import("impi,impu\nalice,sip:alice@ims.test sip:al@ims.test\n").await;
    for (file, expected) in [
        ("imsi,msisdn,password\n,15555550101,x\n", "is held by the subscriber 001010000000001@ims.test"),
        ("impu,name\nsip:al@ims.test,A\nsip:alice@ims.test,B\n", "alice@ims.test is a duplicate: it is also on line 2"),
        ("msisdn,password\n15555550112,x\n", "belongs to several private identities"),
        ("extension,password\n300,x\n", "is never the default identity"),
    ] {
        let problems = rig.problems(file).await;
        assert!(matches!(&problems[..], [only] if only.contains(expected)), "{expected}: {problems:?}");
    }
}

#[tokio::test]
async fn replacing_removes_what_the_file_lacks_and_says_so_beforehand() {
    let rig = Rig::with(&furnished(true)).await;
    let before = rig.backup().await;
    let foreseen = rig.report("replace=true&dry_run=true", &cards()).await;
    assert_eq!(rig.backup().await, before);
    let expected = json!({
        "barring": [NUMBER[0], NUMBER[1], "sip:sales@ims.test", SIM.1, "sip:201@ims.test"],
        "public_identities": [NUMBER[0], NUMBER[1], "sip:sales@ims.test", "sip:201@ims.test"],
        "criteria": ["sip:as.test (priority 1)"],
        "address": ["192.0.2.1/32"], "lines": ["dsl-1"], "amf": ["9001"], "digest": ["md5"],
        "visited_networks": ["partner.test"], "capabilities": ["7"], "name": ["Ada"],
    });
    assert_eq!((removed(&foreseen), &foreseen["removed"][0]["from"][0]["subscriber"]), (expected, &json!(SIM.0)));
    assert_eq!(rig.report("replace=true", &cards()).await, foreseen);
    assert_eq!((rig.identities(IMSI).await, rig.stored_sqn().await), (SIM.1.to_owned(), 0x1000));
}

#[tokio::test]
async fn a_backup_replaces_and_other_files_in_its_format_do_not() {
    for format in ["csv", "yaml"] {
        let rig = Rig::with(&two_rows()).await;
        let export = rig.get(&format!("/v1/export?format={format}")).await.text;
        let backup = rig.get(&format!("/v1/export?format={format}&with_secrets=true")).await.text;
        rig.import("- {impi: alice, name: Alice, profiles: {default: {criteria: [{priority: 1, server: 'sip:as'}]}}}")
            .await;
        assert_eq!(rig.import(export).await.unchanged, 2, "{format}");
        let expected = json!({"criteria": ["sip:as (priority 1)"], "name": ["Alice"]});
        assert_eq!(removed(&rig.report("", &backup).await), expected, "{format}");
    }
}

#[tokio::test]
async fn many_removals_of_one_kind_hide_no_other() {
    let rows = |number: &dyn Fn(u32) -> String| -> String {
        (100..300).map(|n| format!("001010000000{n},{K},{OPC}{}\n", number(n))).collect()
    };
    let rig = Rig::with(&format!("imsi,k,opc,msisdn\n{}", rows(&|n| format!(",15555550{n}9")))).await;
    rig.import(furnished(true)).await;
    let report =
        rig.report("replace=true", &format!("imsi,k,opc\n{}{IMSI},{K},{OPC}\n", rows(&|_| String::new()))).await;
    let of_kind = |kind: &str| report["removed"].as_array().unwrap().iter().find(|it| it["what"] == kind).unwrap();
    let numbers = of_kind("public_identities");
    assert_eq!((&numbers["subscribers"], numbers["from"].as_array().unwrap().len()), (&json!(201), 100));
    let unbarred = of_kind("barring");
    assert_eq!((&unbarred["subscribers"], &unbarred["from"][0]["line"]), (&json!(1), &json!(202)));
}

#[tokio::test]
async fn open5gs_lists_all_numbers_and_may_leave_them_out() {
    let document = |numbers: Value| json!({"imsi": IMSI, "msisdn": numbers, "security": {"k": K, "opc": OPC}});
    let rig = Rig::with(&document(json!(["15555550101", "15555550102"])).to_string()).await;
    assert_eq!(rig.import(json!({"imsi": IMSI, "security": {}}).to_string()).await.unchanged, 1);
    let report = rig.report("", &document(json!(["15555550102"])).to_string()).await;
    assert_eq!(removed(&report), json!({"public_identities": NUMBER}));
}

#[tokio::test]
async fn after_any_two_changes_a_subscriber_is_stable_and_fits_a_row() {
    let changes = [
        "msisdn\nAl,15555550101",
        "msisdn\nAl,",
        "imsi\nAl,001010000000001",
        "imsi\nAl,",
        "impu\nAl,sip:Al@ims.test sip:x@ims.test",
        "impu\nAl,sip:y@ims.test",
        "impu\nAl,",
        "extension\nAl,202",
        "extension\nAl,",
    ];
    for start in ["impi,password\nAl,x", "impi,imsi,msisdn,extension,password\nAl,001010000000002,15555550102,201,x"] {
        for pair in changes.iter().flat_map(|first| changes.iter().map(move |second| [first, second])) {
            let rig = Rig::with(start).await;
            for change in pair {
                rig.import(format!("impi,{change}")).await;
                assert_eq!(rig.import(format!("impi,{change}")).await.unchanged, 1, "{start} {pair:?}");
            }
            let backup = rig.call("GET", "/v1/export?with_secrets=true", "").await;
            let identities = rig.identities("Al").await;
            assert!(backup.status == 200 && !identities.starts_with("sip:20"), "{start} {pair:?}: {identities}");
            assert_eq!(rig.import(&backup.text).await.unchanged, 1, "{start} {pair:?}: {identities}");
        }
    }
}

#[tokio::test]
async fn a_file_with_the_key_order_of_a_backup_replaces_nobody_by_a_short_row_or_beside_a_password() {
    let rig = Rig::with(&furnished(true)).await;
    let whole = |impi: &str, secret: &str| {
        let sets = format!("- implicit_sets:\n  - public_identities: [{{impu: 'sip:{impi}@ims.test'}}]\n");
        format!("{sets}  private_identities:\n  - impi: '{impi}'\n    {secret}\n")
    };
    let short = format!("- {{imsi: '{IMSI}', extension: 201}}\n");
    for first in [whole("zoe", "password: z"), whole("001010000000009", &format!("k: {K}\n    opc: {OPC}"))] {
        let report = rig.report("", &format!("subscribers:\n{first}{short}")).await;
        assert_eq!((removed(&report), &report["unchanged"]), (json!({}), &json!(1)), "{report}");
    }
}

#[tokio::test]
async fn a_name_that_is_written_over_is_reported() {
    let rig = Rig::with(&furnished(false)).await;
    let report = rig.report("", &format!("Name,IMSI,Auth Key,Auth OPC\nphone1,{IMSI},{K},{OPC}\n")).await;
    assert_eq!(removed(&report), json!({"name": ["Ada"]}));
}
