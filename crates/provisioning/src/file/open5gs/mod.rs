//! Reads the subscribers of Open5GS as `mongoexport` writes them: JSON documents, one after another or in an array.

mod criteria;

use ims_ifc::IfcSpec;
use serde_json::{Deserializer, Value as Json, json};

use self::criteria::scalar;
use super::profile;
use super::tree::Node;
use crate::problem::{FieldPosition, OUT_OF_SERVICE, Position, Problem, Problems, WarningKind};
use crate::subscription::DEFAULT_PROFILE;

const MAX_DOCUMENT_SIZE: usize = 1 << 20;

pub fn recognises(text: &str) -> bool {
    match documents(text).next() {
        Some(Ok((_, document))) => document.get("security").is_some(),
        // It may be a damaged export. In our own YAML, `security` could only be the name of a profile.
        Some(Err(_)) => {
            next_document(text).starts_with('{') && text.contains("\"security\"") && !text.contains("profiles")
        }
        None => false,
    }
}

pub fn read(text: &str, problems: &mut Problems, mut subscriber: impl FnMut(&Node, &mut Problems)) {
    for document in documents(text) {
        let Some((at, document)) = problems.note(document) else { return };
        if document["subscriber_status"] == 1 {
            problems.warn(WarningKind::OutOfService, at.problem(OUT_OF_SERVICE));
        }
        let node = node(at, &document, problems);
        if let Some(node) = problems.note(node) {
            subscriber(&node, problems);
        }
        if problems.is_full() {
            return;
        }
    }
    if text.trim_start().starts_with('[') && !text.trim_end().ends_with(']') {
        problems
            .add(Position::new(text.lines().count(), 1).problem("the array is not closed, so the file is cut short"));
    }
}

/// Each document and where it begins. Nothing follows a problem.
fn documents(text: &str) -> impl Iterator<Item = Result<(Position, Json), Problem>> {
    let (mut rest, mut at) = (text, Position::START);
    std::iter::from_fn(move || {
        let start = next_document(rest);
        at = at.after(&rest[..rest.len() - start.len()]);
        let window = &start.as_bytes()[..start.len().min(MAX_DOCUMENT_SIZE)];
        let mut stream = Deserializer::from_slice(window).into_iter::<Json>();
        match stream.next()? {
            Ok(document) => {
                let (written, begins) = (start.get(..stream.byte_offset())?, at);
                (rest, at) = (&start[written.len()..], at.after(written));
                Some(Ok((begins, document)))
            }
            Err(error) => {
                rest = "";
                let cause = if error.is_eof() { "is cut short, or is over 1 MiB" } else { "is not valid JSON" };
                Some(Err(at.problem(format!("the subscriber that begins here {cause}"))))
            }
        }
    })
}

/// Skips what may stand between documents: an array's punctuation, and lines of comment.
fn next_document(mut text: &str) -> &str {
    loop {
        text = text.trim_start_matches(|c: char| c.is_whitespace() || "[,]".contains(c));
        if !text.starts_with('#') && !text.starts_with("//") {
            return text;
        }
        text = text.split_once('\n').map_or("", |(_, rest)| rest);
    }
}

/// A key that the document lacks is left out, so that what is stored for it stays.
fn node(at: Position, document: &Json, problems: &mut Problems) -> Result<Node, Problem> {
    let text = |field, json| {
        let text = scalar(json).ok_or_else(|| FieldPosition { at, field }.problem("must be a single value"))?;
        Ok::<_, Problem>(text.trim().to_owned())
    };
    let security = &document["security"];
    let mut subscriber = json!({"imsi": text("imsi", &document["imsi"])?});
    for field in ["k", "op", "opc", "amf"] {
        if let Some(value) = security.get(field) {
            subscriber[field] = text(field, value)?.into();
        }
    }
    let sqn = text("sqn", &security["sqn"])?;
    if !sqn.is_empty() {
        let sqn: u64 =
            sqn.parse().map_err(|_| FieldPosition { at, field: "sqn" }.problem("must be a decimal number"))?;
        subscriber["sqn"] = format!("{sqn:x}").into();
    }
    if let Some(numbers) = document.get("msisdn") {
        let numbers = numbers.as_array().map_or(std::slice::from_ref(numbers), Vec::as_slice);
        let mut numbers = numbers.iter().map(|json| text("msisdn", json)).collect::<Result<Vec<_>, _>>()?;
        numbers.retain(|number| !number.is_empty());
        subscriber["msisdn"] = numbers.into();
    }
    if let Some(ifc) = document.get("ifc") {
        let position = FieldPosition { at, field: "ifc" };
        let mut criteria = criteria::read(ifc).map_err(|why| position.problem(why))?;
        profile::unquote(&mut criteria, position, problems);
        ims_ifc::check(&criteria).map_err(|invalid| position.problem(invalid))?;
        let criteria: Vec<_> = criteria.iter().map(IfcSpec::from).collect();
        subscriber["profiles"] =
            if criteria.is_empty() { Json::Null } else { json!({DEFAULT_PROFILE: {"criteria": criteria}}) };
    }
    Ok(Node::from_json(at, &subscriber))
}
