//! Reads the `ifc` of an Open5GS subscriber, whose keys and numbers follow the XML of TS 29.228 Annex E.

use ims_cx::service_point_trigger::Condition;
use ims_cx::{
    ApplicationServer, DefaultHandling, InitialFilterCriteria, NamedContent, ServicePointTrigger, SessionCase,
    TriggerPoint,
};
use serde_json::Value as Json;

pub fn read(ifc: &Json) -> Result<Vec<InitialFilterCriteria>, String> {
    list(ifc, "ifc")?.iter().map(criterion).collect()
}

fn criterion(json: &Json) -> Result<InitialFilterCriteria, String> {
    use DefaultHandling::{SessionContinued, SessionTerminated};
    holds_only(json, "a criterion", &["priority", "application_server", "trigger_point"])?;
    let (server, point) = (&json["application_server"], &json["trigger_point"]);
    holds_only(server, "application_server", &["server_name", "default_handling"])?;
    holds_only(point, "trigger_point", &["condition_type_cnf", "spt"])?;
    let triggers = list(&point["spt"], "spt")?.iter().map(trigger).collect::<Result<Vec<_>, _>>()?;
    let conjunctive = one_of(point, "condition_type_cnf", &[false, true])?;
    Ok(InitialFilterCriteria {
        priority: number(json, "priority")?,
        trigger_point: (!triggers.is_empty()).then_some(TriggerPoint { conjunctive, triggers }),
        application_server: Some(ApplicationServer {
            server_name: text(server, "server_name")?.ok_or("a criterion has no server_name")?,
            default_handling: one_of(server, "default_handling", &[SessionContinued, SessionTerminated])?.into(),
            ..ApplicationServer::default()
        }),
        ..InitialFilterCriteria::default()
    })
}

fn trigger(json: &Json) -> Result<ServicePointTrigger, String> {
    use SessionCase::{
        Originating, OriginatingCdiv, OriginatingUnregistered, TerminatingRegistered, TerminatingUnregistered,
    };
    let cases = [Originating, TerminatingRegistered, TerminatingUnregistered, OriginatingUnregistered, OriginatingCdiv];
    let known = ["condition_negated", "group", "method", "request_uri", "session_case", "sip_header", "sdp_line"];
    holds_only(json, "an spt", &known)?;
    let case = (!json["session_case"].is_null()).then(|| one_of(json, "session_case", &cases)).transpose()?;
    let conditions = [
        text(json, "method")?.map(Condition::Method),
        text(json, "request_uri")?.map(Condition::RequestUri),
        case.map(|case| Condition::SessionCase(case.into())),
        named_content(&json["sip_header"], "header")?.map(Condition::SipHeader),
        named_content(&json["sdp_line"], "line")?.map(Condition::SessionDescription),
    ];
    let mut conditions = conditions.into_iter().flatten();
    let (condition @ Some(_), None) = (conditions.next(), conditions.next()) else {
        return Err(format!("an spt needs exactly one of {}", known[2..].join(", ")));
    };
    Ok(ServicePointTrigger {
        negated: one_of(json, "condition_negated", &[false, true])?,
        groups: vec![number(json, "group")?],
        condition,
        registration_types: Vec::new(),
    })
}

fn named_content(json: &Json, key: &str) -> Result<Option<NamedContent>, String> {
    holds_only(json, "a sip_header or sdp_line", &[key, "content"])?;
    let content = text(json, "content")?;
    Ok(text(json, key)?.map(|name| NamedContent { name, content }))
}

/// A misspelt `trigger_point` would otherwise send every request to the server. MongoDB's own `_id` may be anywhere.
fn holds_only(json: &Json, what: &str, known: &[&str]) -> Result<(), String> {
    let is_known = |key: &String| key == "_id" || known.contains(&key.as_str());
    if json.is_null() || json.as_object().is_some_and(|map| map.keys().all(is_known)) {
        return Ok(());
    }
    Err(format!("{what} may have only the keys {}", known.join(", ")))
}

fn list<'a>(json: &'a Json, key: &str) -> Result<&'a [Json], String> {
    match json {
        Json::Null => Ok(&[]),
        Json::Array(items) => Ok(items),
        _ => Err(format!("{key} must be a list")),
    }
}

fn text(json: &Json, key: &str) -> Result<Option<String>, String> {
    let text = scalar(&json[key]).ok_or_else(|| format!("{key} must be a single value"))?;
    Ok(Some(text).filter(|text| !text.is_empty()))
}

/// Open5GS takes a number that is left out for 0.
fn number(json: &Json, key: &str) -> Result<u32, String> {
    text(json, key)?.map_or(Ok(0), |text| text.parse().map_err(|_| format!("{key} must be a number from 0 up")))
}

fn one_of<T: Copy>(json: &Json, key: &str, values: &[T]) -> Result<T, String> {
    let value = values.get(number(json, key)? as usize).copied();
    value.ok_or_else(|| format!("{key} must be a number from 0 to {}", values.len() - 1))
}

/// MongoDB wraps a number in an object that names its type.
pub fn scalar(json: &Json) -> Option<String> {
    match json.get("$numberLong").or(json.get("$numberInt")).unwrap_or(json) {
        Json::Null => Some(String::new()),
        Json::String(text) => Some(text.clone()),
        Json::Number(number) => Some(number.to_string()),
        _ => None,
    }
}
