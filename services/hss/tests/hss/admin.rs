//! The admin API: who may use it, its resources and its failures.

use axum::body::Body;
use ims_admin::{AdminToken, check_admin_address};
use ims_cx::ResultCode;
use ims_cx::ServerAssignmentType::Registration;
use serde_json::{Value, json};

use crate::rig::*;

/// Every operation of the OpenAPI document, as a method and a path for `id`.
pub async fn operations(rig: &Rig, id: &str) -> Vec<(String, String)> {
    let document = rig.get("/openapi.json").await.json();
    let paths = document["paths"].as_object().unwrap().iter();
    let each = |(path, methods): (&String, &Value)| {
        let methods = methods.as_object().unwrap().keys();
        methods.map(|method| (method.to_uppercase(), path.replace("{id}", id))).collect::<Vec<_>>()
    };
    paths.flat_map(each).collect()
}

#[test]
fn only_loopback_may_go_without_a_token() {
    let token: AdminToken = "sesame\n".parse().unwrap();
    for (address, open) in [("127.0.0.1:80", true), ("[::1]:80", true), ("0.0.0.0:80", false), ("[::]:80", false)] {
        assert_eq!(check_admin_address(address.parse().unwrap(), None).is_ok(), open, "{address}");
        assert_eq!(check_admin_address(address.parse().unwrap(), Some(&token)), Ok(()));
    }
    assert!(["", " \n", "two words"].iter().all(|text| text.parse::<AdminToken>().is_err()));
}

#[tokio::test]
async fn with_a_token_every_operation_needs_it() {
    let rig = Rig::provisioned().await;
    let router = rig.admin.router(Some("sesame".parse().unwrap()));
    for (method, path) in operations(&rig, "alice").await {
        for credentials in [None, Some("Bearer"), Some("Bearer sesam"), Some("Basic sesame")] {
            let request =
                credentials.iter().fold(request(&method, &path), |it, value| it.header("authorization", *value));
            let reply = send(router.clone(), request.body(Body::empty()).unwrap()).await;
            assert_eq!(reply.status, 401, "{method} {path} with {credentials:?}");
        }
    }
    let request = request("GET", "/v1/subscribers/alice").header("authorization", "bearer sesame");
    assert_eq!(send(router, request.body(Body::empty()).unwrap()).await.status, 200);
}

#[tokio::test]
async fn without_a_token_web_pages_are_refused() {
    let router = Rig::empty().admin.router(None);
    for (host, origin, status) in [
        ("localhost:8080", None, 200),
        ("[::1]:8080", Some("http://[::1]:8080"), 200),
        ("127.0.0.1:8080", Some("http://site.test"), 403),
        ("site.test:8080", None, 403),
    ] {
        let request = origin.iter().fold(request("GET", "/v1/status"), |it, origin| it.header("origin", *origin));
        let reply = send(router.clone(), request.header("host", host).body(Body::empty()).unwrap()).await;
        assert_eq!(reply.status, status, "{host} from {origin:?}");
    }
}

#[tokio::test]
async fn the_openapi_document_describes_what_is_served() {
    let rig = Rig::provisioned().await;
    let documented = operations(&rig, "alice").await;
    assert_eq!(documented.len(), 18);
    for (method, path) in documented {
        let rig = Rig::with(&two_rows_with_addresses()).await;
        rig.assign(ALICE, Registration).await;
        let reply = rig.call(&method, &path, "{}").await;
        assert!(reply.status.is_success() || reply.status == 422, "{method} {path}: {}", reply.text);
    }
    let document = rig.get("/openapi.json").await;
    let (json, references) = (document.json(), document.text.split(r##""$ref":"#"##).skip(1).collect::<Vec<_>>());
    assert!(!references.is_empty());
    for pointer in references.iter().map(|rest| rest.split('"').next().unwrap()) {
        assert!(json.pointer(pointer).is_some(), "{pointer} is not defined");
    }
}

#[tokio::test]
async fn a_subscriber_is_created_found_by_any_identity_and_deleted() {
    let rig = Rig::empty();
    let body = json!({"imsi": "001010000000001", "msisdn": "+15555550101", "k": K, "opc": OPC, "sqn": "40"});
    let created = rig.call("POST", "/v1/subscribers", &body).await;
    assert_eq!(created.status, 201);
    let private = json!([{"impi": SIM.0, "schemes": ["aka"], "amf": "8000", "sqn": "000000000040"}]);
    assert_eq!(created.json()["private_identities"], private);
    assert_eq!(rig.call("POST", "/v1/subscribers", &body).await.status, 409);

    let ids = ["001010000000001", "15555550101", "+15555550101", "tel:+1-555-555-0101", SIM.0, SIM.1];
    for id in ids {
        assert_eq!(rig.get(&format!("/v1/subscribers/{id}")).await.json(), created.json(), "{id}");
    }
    rig.assign(SIM, Registration).await;
    assert_eq!(rig.call("DELETE", "/v1/subscribers/15555550101", "").await.status, 204);
    for id in ids {
        assert_eq!(rig.call("GET", &format!("/v1/subscribers/{id}"), "").await.status, 404, "{id}");
    }
    assert_eq!((rig.uaa(uar(SIM)).await.result(), rig.counts().await), (ResultCode::UserUnknown, (0, 0)));
    let heir = json!({"impi": "heir", "msisdn": "15555550101", "password": PASSWORD});
    assert_eq!(rig.call("POST", "/v1/subscribers", heir).await.status, 201);
}

#[tokio::test]
async fn an_id_that_could_be_two_subscribers_is_not_guessed() {
    let rig = Rig::with("imsi,msisdn,password\n00101000000001,,x\n,00101000000001,y\n").await;
    let reply = rig.call("DELETE", "/v1/subscribers/00101000000001", "").await;
    assert_eq!((reply.status.as_u16(), rig.counts().await), (409, (2, 0)));
    assert_eq!(rig.call("DELETE", "/v1/subscribers/00101000000001@ims.test", "").await.status, 204);
}

#[tokio::test]
async fn a_new_password_is_for_one_private_identity() {
    let rig = Rig::provisioned().await;
    let set = async |id| rig.call("PUT", &format!("/v1/subscribers/{id}/password"), json!({"password": " né "})).await;
    assert_eq!(set(DESK.1).await.status, 409);
    assert_eq!(set(RECEPTION.1).await.status, 204);
    assert!(rig.has_password(DESK, " né ").await && rig.has_password(MOBILE, "one").await);
}

#[tokio::test]
async fn pages_cover_every_subscriber_once() {
    let expected: Vec<String> = (100..140).map(|n| format!("user{n}@ims.test")).collect();
    let rig = Rig::with(&format!("impi,password\n{},x", expected.join(",x\n"))).await;
    let (mut listed, mut path) = (Vec::new(), "/v1/subscribers?limit=7".to_owned());
    loop {
        let page = rig.get(&path).await.json();
        let items = page["items"].as_array().unwrap();
        assert!(items.len() <= 7);
        listed.extend(items.iter().map(|item| item["private_identities"][0]["impi"].as_str().unwrap().to_owned()));
        let Some(cursor) = page["next"].as_str() else { break };
        path = format!("/v1/subscribers?limit=7&cursor={cursor}");
    }
    listed.sort();
    assert_eq!(listed, expected);
}

#[tokio::test]
async fn every_failure_is_json_that_names_its_cause() {
    let rig = Rig::provisioned().await;
    let huge = json!({"impi": "x".repeat(64 << 10)}).to_string();
    for (method, path, body, status, cause) in [
        ("GET", "/v1/subscribers/nobody", "", 404, "no subscriber has the identity nobody"),
        ("GET", "/v1/registrations/a%20b", "", 400, "not an IMSI, MSISDN, IMPI or IMPU"),
        ("GET", "/v1/subscribers/%ff", "", 400, "UTF-8"),
        ("GET", "/v1/subscribers?limit=0", "", 400, "limit must be from 1 to 1000"),
        ("GET", "/v1/subscribers?cursor=two", "", 400, "cursor"),
        ("GET", "/v1/export?format=xml", "", 400, "expected `csv` or `yaml`"),
        ("GET", "/v1/subscriber", "", 404, "no such resource"),
        ("PATCH", "/v1/import", "", 405, "method"),
        ("POST", "/v1/subscribers", "{", 400, "line 1 column 1"),
        ("POST", "/v1/subscribers", &huge, 413, "length limit"),
        ("POST", "/v1/subscribers", "[]", 422, "expected a subscriber"),
        ("POST", "/v1/subscribers", r#"{"impi": "eve"}"#, 422, "has no way to authenticate"),
        ("POST", "/v1/subscribers", r#"{"impi": "eve", "pasword": "x"}"#, 422, "the nearest known one is `password`"),
        ("POST", "/v1/subscribers", r#"{"impi": "eve", "msisdn": "15555550101", "password": "x"}"#, 409, "is held by"),
        ("PUT", "/v1/subscribers/alice/password", r#"{"password": ""}"#, 422, "the password is empty"),
        ("POST", "/v1/import?file=a.csv", "imsi\n1\n", 422, "a.csv: line 2, column 1 (imsi): must be 14 or 15 digits"),
    ] {
        let reply = rig.call(method, path, body).await;
        assert_eq!(reply.status, status, "{method} {path}: {}", reply.text);
        assert!(reply.json()["error"].as_str().unwrap().contains(cause), "{method} {path}: {}", reply.text);
    }
    assert_eq!(rig.counts().await, (3, 0));
}

#[tokio::test]
async fn the_answer_is_503_while_the_store_is_unreachable() {
    let rig = Rig::provisioned().await;
    rig.store.set_available(false);
    for (method, path) in operations(&rig, "alice").await {
        let body = match path.as_str() {
            "/v1/import" => two_rows(),
            "/v1/moves" => json!({"from": "sip:a", "to": []}).to_string(),
            "/v1/subscribers" => json!({"impi": "eve", "password": "x"}).to_string(),
            "/v1/subscribers/alice/address" => json!({"address": "192.0.2.1"}).to_string(),
            _ => json!({"password": "x"}).to_string(),
        };
        let reply = rig.call(&method, &path, body).await;
        if path == "/v1/why/alice" {
            // The outage is the very thing that it was asked to explain.
            assert_eq!((reply.status.as_u16(), &reply.json()["cause"]), (200, &json!("store_away")));
            continue;
        }
        assert_eq!(reply.status, 503, "{method} {path}: {}", reply.text);
    }
    rig.store.set_available(true);
    assert_eq!(rig.counts().await, (3, 0));
}

#[tokio::test]
async fn why_does_not_call_a_missing_sealing_key_an_outage() {
    let folder = tempfile::tempdir().unwrap();
    let open = |key: Option<&str>| {
        let key = key.map(|key| key.repeat(32).parse().unwrap());
        Rig::on(1, Default::default(), |context, options| {
            ims_store::Store::file(folder.path().join("db"), context, ims_store::Options { key, ..options }).unwrap()
        })
    };
    open(Some("ab")).import("impi,password\nalice,wonderland\n").await;
    let reply = open(None).call("GET", "/v1/why/alice", "").await;
    assert_eq!(reply.status, 503);
    assert!(reply.text.contains("no sealing key is set") && !reply.text.contains("Redis"), "{}", reply.text);
}
