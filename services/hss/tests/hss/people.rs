//! Users with names, national numbers and extensions.

use ims_cx::ResultCode;
use ims_cx::ServerAssignmentType::Registration;
use ims_identity::numbering::NumberingPlan;
use serde_json::{Value, json};

use crate::rig::*;

const STAFF: &str = "Name,USERNAME,Phone,Extension,Password\r
\"Smith, Alice\",Alice.Smith,020 7946 0201,201,one\r
Bob Jones,bob,+44 (0)20 7946 0202,x202,two\r
Front desk,desk,,0,three\r
";
const WRITTEN: User = User("Alice.Smith@ims.test", "sip:Alice.Smith@ims.test");
const LOWER_CASE: User = User("alice.smith@ims.test", "sip:alice.smith@ims.test");

fn in_britain(rig: Rig) -> Rig {
    rig.at_home(DOMAIN, NumberingPlan { country_code: Some("44".into()), ..NumberingPlan::default() })
}

async fn staff() -> Rig {
    let rig = in_britain(Rig::empty());
    assert_eq!(rig.report("", STAFF).await, json!({"created": 3, "updated": 0, "unchanged": 0, "warnings": []}));
    rig
}

fn escaped(text: &str) -> String {
    text.bytes().map(|byte| format!("%{byte:02X}")).collect()
}

fn impi(subscriber: &Value) -> &str {
    subscriber["private_identities"][0]["impi"].as_str().unwrap()
}

#[tokio::test]
async fn a_user_has_a_number_a_name_and_an_extension_in_that_order() {
    let rig = staff().await;
    assert_eq!(
        rig.identities("bob").await,
        "sip:+442079460202@ims.test tel:+442079460202 sip:bob@ims.test sip:202@ims.test"
    );
    assert_eq!(rig.identities("desk").await, "sip:desk@ims.test sip:0@ims.test");
    let alice = rig.get("/v1/subscribers/201").await.json();
    assert_eq!((&alice["name"], &alice["extension"]), (&json!("Smith, Alice"), &json!("201")));

    rig.import("username,phone\nbob,\ndesk,020 7946 0200\n").await;
    assert_eq!(rig.identities("bob").await, "sip:bob@ims.test sip:202@ims.test");
    assert_eq!(
        rig.identities("desk").await,
        "sip:+442079460200@ims.test tel:+442079460200 sip:desk@ims.test sip:0@ims.test"
    );
}

#[tokio::test]
async fn a_name_with_capitals_is_one_user_in_both_spellings() {
    let rig = staff().await;
    let has_password =
        async |password| rig.has_password(WRITTEN, password).await && rig.has_password(LOWER_CASE, password).await;
    assert!(has_password("one").await);
    rig.order("PUT", "/v1/subscribers/alice.smith/password", json!({"password": "set"})).await;
    assert!(has_password("set").await);
    assert_eq!(rig.import("username,password\nalice.smith,imported\n").await.updated, 1);
    assert!(has_password("imported").await);

    let by_extension = ims_cx::MultimediaAuthRequest {
        private_identity_derived: true,
        ..mar(User("201@ims.test", "sip:201@ims.test"))
    };
    assert_eq!(rig.maa(by_extension).await.private_identity, WRITTEN.0);
    rig.assign(LOWER_CASE, Registration).await;
    rig.order("POST", "/v1/registrations/Alice.Smith/deregister", "").await;
    assert_eq!(rig.counts().await, (3, 0));

    let problems = Rig::empty().problems("username,password\nAl,x\nal,y\n").await;
    assert_eq!(problems, ["line 3, column 1 (impi): al@ims.test is a duplicate: it is also on line 2"]);
}

#[tokio::test]
async fn exports_and_backups_hold_names_and_extensions() {
    let rig = staff().await;
    rig.import("impi,name,extension,password\n300,=cmd(),300,x\n").await;
    let export = rig.get("/v1/export").await.text;
    assert!(export.starts_with("imsi,msisdn,impi,impu,amf,sqn,digest,ip,line_id,name,extension\n"), "{export}");
    assert!(export.contains("\n,442079460201,Alice.Smith@ims.test,,,,,,,\"Smith, Alice\",201\n"), "{export}");
    assert!(export.contains(",'=cmd(),300\n"), "{export}");
    for format in ["csv", "yaml"] {
        let export = rig.get(&format!("/v1/export?format={format}")).await.text;
        assert_eq!(rig.report("replace=true", &export).await["unchanged"], 4, "{export}");
        assert_eq!(rig.import(export).await.unchanged, 4);
        let restored = Rig::with(&rig.get(&format!("/v1/export?format={format}&with_secrets=true")).await.text).await;
        assert_eq!(restored.backup().await, rig.backup().await, "{format}");
    }
}

#[tokio::test]
async fn a_user_stored_without_a_name_to_log_in_by_gets_it_from_the_same_file() {
    let stored = "- private_identities: [{impi: bob, password: x}]\n  \
                  implicit_sets: [{public_identities: ['sip:+15555550102@ims.test', 'tel:+15555550102']}]";
    let (rig, bob) = (Rig::with(stored).await, User("bob@ims.test", "sip:bob@ims.test"));
    assert_eq!(rig.import(rig.get("/v1/export").await.text).await.unchanged, 1);
    assert_eq!(rig.uaa(uar(bob)).await.result(), ResultCode::UserUnknown);
    rig.import("impi,msisdn,password\nbob,15555550102,x\n").await;
    assert_eq!(rig.uaa(uar(bob)).await.result(), ResultCode::FirstRegistration);
}

#[tokio::test]
async fn a_number_is_found_however_it_is_written() {
    let rig = staff().await;
    for id in [
        "02079460202",
        "020 7946 0202",
        "(020) 7946-0202",
        "0044 20 7946 0202",
        "442079460202",
        "2079460202",
        "\u{202a}+44 (0)20 7946 0202\u{202c}",
        "tel:020-7946-0202",
        "202",
    ] {
        assert_eq!(impi(&rig.get(&format!("/v1/subscribers/{}", escaped(id))).await.json()), "bob@ims.test", "{id}");
        rig.get(&format!("/v1/registrations/{}", escaped(id))).await;
        let why = rig.get(&format!("/v1/why/{}", escaped(id))).await.text;
        assert!(why.contains("no REGISTER from it has been seen"), "{why}");
    }
}

#[tokio::test]
async fn a_search_looks_at_names_and_reads_the_start_of_a_number() {
    let rig = staff().await;
    for (text, expected) in [
        ("JONES", &["bob@ims.test"][..]),
        ("020 7946", &[WRITTEN.0, "bob@ims.test"]),
        ("0044 20 7946 0201", &[WRITTEN.0]),
        ("0201", &[WRITTEN.0]),
        ("nobody", &[]),
    ] {
        let page = rig.get(&format!("/v1/subscribers?search={}", escaped(text))).await.json();
        let mut found: Vec<_> = page["items"].as_array().unwrap().iter().map(impi).collect();
        found.sort_unstable();
        assert_eq!((&found[..], &page["searched"]), (expected, &json!(3)), "{text}");
    }
}

#[tokio::test]
async fn a_number_without_a_prefix_is_read_with_a_warning_that_says_how() {
    let rig = in_britain(Rig::empty());
    let file = "username,phone,password\na,2079460201,x\nb,2079460202,x\nc,15555550103,x\nd,442079460204,x\n";
    let expected = [
        "has no prefix, and is read as the national number +442079460201; begin a foreign one with + (also on line 3)",
        "has no prefix, and is read as the foreign number +15555550103; begin it with + if it is one",
    ];
    assert_eq!(messages(&rig.report("", file).await), expected);
    assert!(rig.identities("d").await.starts_with("sip:+442079460204@"));
}

/// The layouts are those of the first release, whose numbers are digits that no plan has read.
#[tokio::test]
async fn an_export_restores_the_same_numbers_under_any_plan() {
    let numbers = ["02079460201", "00442079460202", "4512345678", "7700900123"];
    let rows: String =
        numbers.iter().zip(1..).map(|(it, n)| format!("00101000000000{n},{it},,,8000,0,,,,{K},{OPC},\n")).collect();
    let backup = format!("imsi,msisdn,impi,impu,amf,sqn,digest,ip,line_id,k,opc,ha1\n{rows}");
    for rig in [Rig::empty(), in_britain(Rig::empty())] {
        rig.import(&backup).await;
        for (number, n) in numbers.iter().zip(1..) {
            assert!(
                rig.identities(&format!("00101000000000{n}")).await.contains(&format!(" tel:+{number} ")),
                "{number}"
            );
            assert_eq!(
                impi(&rig.get(&format!("/v1/subscribers/{number}")).await.json()),
                format!("00101000000000{n}@ims.test")
            );
        }
        assert_eq!(rig.import(rig.get("/v1/export").await.text.replace(',', ";")).await.unchanged, 4);
    }
}

#[tokio::test]
async fn a_file_imported_again_with_a_country_code_mends_its_numbers() {
    let file = "phone,password\n020 7946 0201,x\n";
    let rig = in_britain(Rig::with(file).await);
    assert_eq!(rig.import(file).await.updated, 1);
    assert_eq!(rig.identities("02079460201").await, "sip:+442079460201@ims.test tel:+442079460201");
    assert_eq!(rig.import(file).await.unchanged, 1);
}

#[tokio::test]
async fn a_list_from_an_office_is_read_with_warnings_of_what_may_surprise() {
    let file = b"Name;Email;Department;Login;Ext.;Password\nZo\xeb;z@a.test;Sales;zoe;112;x\n";
    let (rig, request) = (Rig::empty(), request("POST", "/v1/import").body(file.as_slice().into()).unwrap());
    let warnings = messages(&send(rig.admin.router(None), request).await.json());
    let expected = ["also left out: `Department`", "is read as windows-1252", "112 is an emergency number"];
    assert!(warnings.len() == 3 && warnings.iter().zip(expected).all(|(it, part)| it.contains(part)), "{warnings:?}");
    assert_eq!(rig.get("/v1/subscribers/zoe").await.json()["name"], "Zo\u{eb}");
}

#[tokio::test]
async fn what_only_looks_like_a_number_or_a_name_is_not_misread() {
    let rig = Rig::with("username,phone,extension,password\na,15555550101.00,201.00,x\n").await;
    assert_eq!(rig.identities("a").await, "sip:+15555550101@ims.test tel:+15555550101 sip:a@ims.test sip:201@ims.test");
    for extension in ["201-203", "201 202", "+201", "x"] {
        let problems = rig.problems(format!("username,extension\na,{extension}\n")).await;
        assert!(problems[0].starts_with("line 2, column 2 (extension): must be"), "{extension}: {problems:?}");
    }
    let report = rig.report("", "username,phone,password\nb@mail.test,15555550102,x\n").await;
    assert!(messages(&report).concat().contains("if it is an e-mail address"), "{report}");
}
