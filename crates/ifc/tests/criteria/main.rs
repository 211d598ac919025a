//! Criteria as a user writes them, against requests as a phone sends them.

mod bounds;
mod forms;
mod triggers;

use ims_cx::{InitialFilterCriteria, SessionCase};
use ims_ifc::{IfcSpec, TriggerContext};
use ims_sip::{Message, Request};

/// Reads and checks a list of criteria.
fn from_yaml(yaml: &str) -> Result<Vec<InitialFilterCriteria>, String> {
    let written: Vec<IfcSpec> = serde_saphyr::from_str(yaml).map_err(|error| error.to_string())?;
    let criteria: Result<Vec<_>, _> = written.into_iter().map(InitialFilterCriteria::try_from).collect();
    criteria.and_then(|criteria| ims_ifc::check(&criteria).map(|()| criteria)).map_err(|error| error.to_string())
}

fn criterion(fields: &str) -> Result<InitialFilterCriteria, String> {
    Ok(from_yaml(&format!("- {{priority: 1, server: 'sip:as.example', {fields}}}"))?.remove(0))
}

fn request(method: &str, uri: &str, headers: &str, body: &str) -> Request {
    let text = format!(
        "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK1\r\nMax-Forwards: 70\r\n\
         From: <sip:alice@ims.example>;tag=1\r\nTo: <sip:bob@ims.example>\r\nCall-ID: 1\r\nCSeq: 1 {method}\r\n\
         {headers}Content-Length: {}\r\n\r\n{body}",
        body.len()
    );
    Message::parse(text).expect("the message is valid").into_request().expect("it is a request")
}

fn originating(request: &Request) -> TriggerContext<'_> {
    TriggerContext { request, session_case: SessionCase::Originating, registration_type: None, registered: true }
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, impl ToString>, cause: &str) {
    let error = result.map_err(|error| error.to_string()).expect_err(cause);
    assert!(error.contains(cause), "{error:?} lacks {cause:?}");
}
