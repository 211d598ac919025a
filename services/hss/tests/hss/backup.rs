//! An export with secrets restores the subscribers into an empty store.

use axum::body::{Body, to_bytes};
use ims_admin::wire::{SKIP_UNREADABLE_HEADER, UNREADABLE_HEADER, Unreadable};
use tower::ServiceExt;

use crate::rig::*;

#[tokio::test]
async fn a_backup_restores_keys_passwords_and_sequence_numbers() {
    for (format, more, total) in [("csv", "impi,password,digest\n=1+1,x,md5\n", 3), ("yaml", OFFICE, 3)] {
        let lost = Rig::with(&two_rows()).await;
        lost.import(more).await;
        let issued = sqn_of(&lost.aka(mar(SIM)).await);
        let path = format!("/v1/export?format={format}&with_secrets=true");
        let backup = lost.get(&path).await.text;
        assert_eq!(lost.import(&backup).await.unchanged, total, "{backup}");

        let restored = Rig::empty();
        assert_eq!(restored.import(&backup).await.created, total);
        assert_eq!(restored.get(&path).await.text, backup);
        assert_eq!(restored.import(more).await.unchanged, 1);
        assert!(restored.has_password(ALICE, PASSWORD).await);
        let next = sqn_of(&restored.aka(mar(SIM)).await);
        assert!(next > issued);

        restored.import(&backup).await;
        assert_eq!(restored.stored_sqn().await, next, "an old backup lowers no SQN");
    }
}

#[tokio::test]
async fn no_cell_of_a_backup_begins_as_a_formula_does() {
    let text = Rig::with("impi,password,line_id\n=1+1,=2+2,@A1\n").await.get("/v1/export?with_secrets=true").await.text;
    assert!(text.contains("'=1+1") && !text.contains("2+2"), "{text}");
    assert!(!text.split([',', '\n']).any(|cell| cell.starts_with(['=', '+', '-', '@'])), "{text}");
}

#[tokio::test]
async fn a_hash_that_is_damaged_or_beside_a_password_is_refused() {
    let (rig, hashes) = (Rig::empty(), "ab".repeat(96));
    for (cells, expected) in [
        (format!(",{} {DOMAIN}", &hashes[2..]), "is not as an export writes it"),
        (format!(",{hashes}"), "is not as an export writes it"),
        (format!("x,{hashes} {DOMAIN}"), "cannot stand beside a password"),
    ] {
        let problems = rig.problems(format!("impi,password,ha1\nalice,{cells}\n")).await;
        assert!(problems[0].starts_with(&format!("line 2, column 3 (ha1): {expected}")), "{problems:?}");
    }
}

#[tokio::test]
async fn a_backup_of_another_home_domain_gets_one_warning() {
    let sims = format!("imsi,k,opc\n001010000000001,{K},{OPC}\n001010000000002,{K},{OPC}\n");
    let crowd: String = (10..40).map(|n| format!("0010100000000{n},{K},{OPC},\n")).collect();
    let crowd = format!("imsi,k,opc,password\n{crowd}001010000000099,,,{PASSWORD}\n");
    for (format, file) in [("yaml", sims), ("yaml", two_rows()), ("csv", two_rows()), ("csv", crowd)] {
        let backup = Rig::with(&file).await.get(&format!("/v1/export?format={format}&with_secrets=true")).await.text;
        for (domain, expected) in [(DOMAIN, 0), ("other.test", 1)] {
            let rig = Rig::empty().at_home(domain, Default::default());
            let Reply { status, text } = rig.call("POST", "/v1/import", &backup).await;
            assert_eq!((status.as_u16(), text.matches("--domain ims.test").count()), (200, expected), "{text}");
        }
    }
}

#[tokio::test]
async fn an_export_and_the_listings_go_on_past_a_damaged_subscriber_and_name_it() {
    let rig = Rig::with(&two_rows()).await;
    rig.aka(mar(SIM)).await;
    rig.assign(SIM, ims_cx::ServerAssignmentType::Registration).await;
    assert!(rig.store.damage(&format!("subscriber:{}", ALICE.0)));
    for path in ["/v1/export?with_secrets=true", "/v1/subscribers", "/v1/registrations"] {
        let asking = request("GET", path).header(SKIP_UNREADABLE_HEADER, "true").body(Body::empty()).unwrap();
        let (head, body) = rig.admin.router(None).oneshot(asking).await.unwrap().into_parts();
        let text = String::from_utf8(to_bytes(body, usize::MAX).await.unwrap().into()).unwrap();
        assert!(head.status == 200 && text.contains("001010000000001") && !text.contains("alice"), "{path}: {text}");
        let Unreadable { count, causes } = serde_json::from_slice(head.headers[UNREADABLE_HEADER].as_bytes()).unwrap();
        assert!(count == 1 && causes[0].contains(&format!("{:?} is damaged", ALICE.0)), "{causes:?}");
    }
    let Reply { status, text } = rig.call("GET", "/v1/export", "").await;
    assert!(status == 503 && text.contains(ALICE.0) && text.contains(SKIP_UNREADABLE_HEADER), "{text}");
}
