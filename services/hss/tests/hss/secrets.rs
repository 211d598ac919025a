//! K, OP, OPc, passwords and H(A1) go into the HSS, and come out in no answer, error or log line.

use std::io;
use std::sync::{Arc, Mutex};

use ims_auth::{Algorithm, Ha1, Opc};
use ims_cx::ServerAssignmentType::Registration;
use serde_json::json;

use crate::admin::operations;
use crate::rig::*;

/// Fails if `text` has a secret, or the start of one, in hex or as a list of bytes.
#[track_caller]
fn assert_clean(text: &str) {
    let derived = Opc::derive(&keys().k, &OPC.parse().unwrap());
    let mut secrets = vec![hex::decode(K).unwrap(), hex::decode(OPC).unwrap(), derived.as_bytes().to_vec()];
    for algorithm in [Algorithm::Md5, Algorithm::Sha256] {
        let ha1 = |user| Ha1::new(algorithm, user, DOMAIN, PASSWORD.as_bytes()).as_bytes().to_vec();
        secrets.extend([ALICE.0, "alice"].map(ha1));
    }
    let spellings = secrets.iter().flat_map(|secret| {
        [hex::encode(&secret[..5]), secret[..5].iter().map(u8::to_string).collect::<Vec<_>>().join(",")]
    });
    let compact = text.to_lowercase().replace(char::is_whitespace, "");
    for spelling in spellings.chain([PASSWORD.to_owned()]) {
        assert!(!compact.contains(&spelling), "{spelling} is in: {text}");
    }
}

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn no_answer_or_log_line_holds_a_secret() {
    // For the whole process: a subscriber for one thread can miss events that another thread has met first.
    let log = Log::default();
    let writer = log.clone();
    tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).with_writer(move || writer.clone()).init();

    for user in [SIM, ALICE] {
        for (method, path) in operations(&Rig::empty(), user.0).await {
            let rig = Rig::with(&two_rows_with_addresses()).await;
            assert_clean(&format!("{:?}", rig.maa(mar(user)).await));
            rig.assign(user, Registration).await;
            let body = match path.as_str() {
                "/v1/import" => two_rows(),
                "/v1/moves" => json!({"from": "sip:a", "to": []}).to_string(),
                "/v1/subscribers" => json!({"impi": "eve", "k": K, "op": OPC, "password": PASSWORD}).to_string(),
                _ if path.ends_with("/address") => json!({"address": "192.0.2.1"}).to_string(),
                _ => json!({"password": PASSWORD}).to_string(),
            };
            let reply = rig.call(&method, &path, body).await;
            assert!(reply.status.is_success(), "{method} {path}: {}", reply.text);
            assert_clean(&reply.text);
            assert_clean(&rig.get("/v1/export?format=yaml").await.text);
        }
    }
    let log = String::from_utf8(log.0.lock().unwrap().clone()).unwrap();
    assert!(log.contains("set a password"));
    assert_clean(&log);
}

#[tokio::test]
async fn no_error_repeats_a_secret_from_a_bad_file() {
    let mut files = vec![
        format!("001010000000001,{K},{OPC},{PASSWORD}\n"),
        format!("imsi,{K},{OPC}\n"),
        format!("imsi,k,opc\n001010000000001,{K}0,{}\n", &OPC[..31]),
        format!("imsi,k,opc,op\n001010000000001,{K},{OPC},{OPC}\n"),
        format!("impi,password\nalice,{PASSWORD} \n"),
        format!("impi,password,\nalice,x,{PASSWORD}\n"),
        format!("impi,password\nalice,x,{PASSWORD}\n"),
        format!("- {{impi: alice, password: x,{PASSWORD}}}"),
        format!("- impi: alice\n  password: *{PASSWORD}\n"),
        format!("- impi: alice\n  password: !{PASSWORD}\n"),
        format!("- impi: alice\n  password: !{PASSWORD}!x y\n"),
        format!("- impi: alice\n  password: \"{PASSWORD}\n"),
        format!("- impi: alice\n  password: {PASSWORD}: x\n"),
        format!("- impi: alice\n  k {K}\n  opc: {OPC}\n"),
        format!("- impi: alice\n  {K}: {OPC}\n"),
        format!("- {K}"),
    ];
    for column in ["imsi", "msisdn", "impu", "k", "opc", "op", "amf", "sqn", "digest", "ip"] {
        files.extend([K, PASSWORD].map(|slipped| format!("impi,{column}\nalice,{slipped}\n")));
    }
    let rig = Rig::empty();
    for file in files {
        let reply = rig.call("POST", "/v1/import", &file).await;
        assert_eq!(reply.status, 422, "{file}");
        assert_clean(&reply.text);
    }
}

#[tokio::test]
async fn no_error_repeats_a_secret_from_a_bad_request() {
    let rig = Rig::provisioned().await;
    for body in [
        json!(PASSWORD).to_string(),
        json!({"password": [PASSWORD]}).to_string(),
        json!({"impi": "alice", "k": K, "opc": OPC, "password": PASSWORD}).to_string(),
        json!({"impi": "eve", "k": {K: OPC}, "opc": format!("{OPC}g")}).to_string(),
        format!(r#"{{"k": "{K}", "password": {PASSWORD}}}"#),
        format!(r#"{{"{K}": {{"{PASSWORD}": ]"#),
    ] {
        for (method, path) in [("POST", "/v1/subscribers"), ("PUT", "/v1/subscribers/alice/password")] {
            let reply = rig.call(method, path, &body).await;
            assert!(reply.status.is_client_error(), "{method} {body}");
            assert_clean(&reply.text);
        }
    }
}
