//! A subscriber file, in any layout and encoding, into an HSS on a store in memory and out again.

#![no_main]

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::{Request, StatusCode};
use ims_admin::AdminApi;
use ims_fuzz::paused;
use ims_hss::{Hss, Settings};
use ims_provisioning::import::ImportError;
use ims_runtime::Context;
use ims_store::{Options, Store};
use tower::ServiceExt;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| paused(import(bytes)));

async fn import(bytes: &[u8]) {
    let context = Context::simulated("hss", 1);
    let store = Store::memory(&context, Options::named("subscribers"));
    let domain = || "ims.test".parse().expect("the domain is valid");
    let hss = Hss::new(&context, store, domain(), Settings::default());
    let api = AdminApi::new(hss, domain(), Default::default(), context.clock);

    let imported = match api.import(bytes.to_vec(), "file").await {
        Ok(imported) => imported,
        Err(ImportError::Refused { problems, .. }) => {
            assert!((1..=100).contains(&problems.len()));
            let breaks = bytes.iter().filter(|byte| b"\r\n".contains(byte)).count();
            // A workbook numbers its own rows.
            let lines = if bytes.starts_with(b"PK\x03\x04") { u32::MAX as usize } else { 1 + breaks };
            for problem in problems {
                // A fault at the end of YAML is placed on the line after it.
                assert!((1..=lines + 1).contains(&(problem.line as usize)) && problem.column > 0, "{problem}");
                // Each is one line on a terminal.
                assert!(!problem.to_string().contains(char::is_control), "{problem:?}");
            }
            return;
        }
        Err(error) => panic!("the check passed a file that could be written only in part: {error}"),
    };
    assert_eq!((imported.updated, imported.unchanged), (0, 0), "one subscriber overwrote another");
    if imported.created == 0 {
        return;
    }

    let admin = api.router(None);
    let yaml = export(&admin, "yaml").await.expect("YAML holds any subscriber");
    for file in [bytes.to_vec(), yaml].into_iter().chain(export(&admin, "csv").await) {
        let text = String::from_utf8_lossy(&file).into_owned();
        let again = api.import(file, "file").await.unwrap_or_else(|error| panic!("{error}\n{text}"));
        assert_eq!((again.created, again.updated, again.unchanged), (0, 0, imported.created), "{text}");
    }
}

/// `None` if the format cannot hold every subscriber.
async fn export(admin: &Router, format: &str) -> Option<Vec<u8>> {
    let request = Request::get(format!("/v1/export?format={format}")).body(Body::empty()).expect("the URI is valid");
    let Ok(response) = admin.clone().oneshot(request).await;
    if response.status() == StatusCode::CONFLICT {
        return None;
    }
    assert_eq!(response.status(), StatusCode::OK);
    Some(to_bytes(response.into_body(), usize::MAX).await.expect("the body is in memory").into())
}
