//! Reads the subscribers of Open5GS as `mongoexport` writes them: JSON documents, one after another or in an array.

use ims_identity::Domain;
use serde_json::{Deserializer, Value as Json};

use super::tree::{MAX_ITEMS, Node, Place, Position, Problems, Value};
use super::value;
use crate::wire::Problem;

const MAX_DOCUMENT_SIZE: usize = 1 << 20;

pub fn recognises(text: &str) -> bool {
    match documents(text).next() {
        Some(Ok((_, document))) => document.get("security").is_some(),
        // In YAML, only a profile could have that name.
        Some(Err(_)) => {
            next_document(text).starts_with('{') && text.contains("\"security\"") && !text.contains("profiles")
        }
        None => false,
    }
}

pub fn read(text: &str, domain: &Domain, problems: &mut Problems, mut subscriber: impl FnMut(&Node, &mut Problems)) {
    for document in documents(text) {
        let Some((at, document)) = problems.note(document) else { return };
        if document["subscriber_status"] == 1 {
            problems.warn(|| at.problem("is marked as out of service, but will be able to register"));
        }
        if let Some(node) = problems.note(node(at, &document, domain)) {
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

fn node(at: Position, document: &Json, domain: &Domain) -> Result<Node, Problem> {
    let text = |field, json| scalar(json).ok_or_else(|| Place { at, field }.problem("must be a single value"));
    let security = &document["security"];
    let mut entries = vec![("imsi", text("imsi", &document["imsi"])?)];
    for field in ["k", "op", "opc", "amf"] {
        entries.push((field, text(field, &security[field])?));
    }
    let sqn = text("sqn", &security["sqn"])?;
    if !sqn.is_empty() {
        let sqn: u64 = sqn.parse().map_err(|_| Place { at, field: "sqn" }.problem("must be a decimal number"))?;
        entries.push(("sqn", format!("{sqn:x}")));
    }

    let numbers = document["msisdn"].as_array().map_or(std::slice::from_ref(&document["msisdn"]), Vec::as_slice);
    let mut numbers = numbers.iter().take(MAX_ITEMS).map(|json| text("msisdn", json)).collect::<Result<Vec<_>, _>>()?;
    numbers.retain(|number| !number.is_empty());
    if numbers.len() > 1 {
        let uris =
            |number: &String| value::msisdn(number).map(|number| format!("sip:+{number}@{domain} tel:+{number}"));
        let uris: Result<Vec<_>, _> = numbers.iter().map(uris).collect();
        entries.push(("impu", uris.map_err(|why| Place { at, field: "msisdn" }.problem(why))?.join(" ")));
    }
    entries.extend(numbers.into_iter().next().map(|number| ("msisdn", number)));

    let entries = entries.iter().map(|(name, text)| (Node::text(at, name), Node::text(at, text.trim())));
    Ok(Node { at, value: Value::Map(entries.collect()) })
}

/// MongoDB wraps a number in an object that names its type.
fn scalar(json: &Json) -> Option<String> {
    match json.get("$numberLong").or(json.get("$numberInt")).unwrap_or(json) {
        Json::Null => Some(String::new()),
        Json::String(text) => Some(text.clone()),
        Json::Number(number) => Some(number.to_string()),
        _ => None,
    }
}
