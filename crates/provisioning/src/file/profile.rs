//! Reads a subscriber's service profiles: initial filter criteria (iFC), written as YAML or as the XML of TS 29.228
//! Annex E.

use ims_cx::service_point_trigger::Condition;
use ims_cx::{InitialFilterCriteria, NamedContent};
use ims_ifc::IfcSpec;
use serde_json::Value as Json;

use super::tree::{Field, Fields, Node, Value};
use super::value;
use crate::problem::{FieldPosition, Problem, Problems, WarningKind};
use crate::subscription::{MAX_ITEMS, Profile};

/// The profiles under `field`, sorted by name. A faulty one is kept without criteria, so that references to it cause no
/// further problems.
pub fn read(field: Field, problems: &mut Problems) -> Vec<Profile> {
    let Value::Map(entries) = &field.node.value else {
        problems.add(field.problem("must be names, each with `criteria` or `xml` under it"));
        return Vec::new();
    };
    if entries.len() > MAX_ITEMS {
        problems.add(field.problem(format!("has more than {MAX_ITEMS} items")));
    }
    let mut profiles: Vec<Profile> = Vec::new();
    for (key, node) in entries.iter().take(MAX_ITEMS) {
        let key = Field { node: key, ..field };
        let Some(name) = problems.note(key.parse(value::name)) else { continue };
        if profiles.iter().any(|earlier| earlier.name == name) {
            problems.add(key.problem("has this name twice"));
        }
        profiles.push(Profile { name, criteria: criteria(node, problems).unwrap_or_default() });
    }
    profiles.sort_by(|a, b| a.name.cmp(&b.name));
    profiles
}

fn criteria(node: &Node, problems: &mut Problems) -> Option<Vec<InitialFilterCriteria>> {
    if matches!(node.value, Value::Absent) {
        return None;
    }
    let fields = Fields::read(node, "a profile", &["criteria", "xml"], problems)?;
    let (field, mut criteria) = match (fields.get("criteria"), fields.get("xml")) {
        (None, None) => return None,
        (Some(_), Some(xml)) => return problems.note(Err(xml.problem("cannot stand beside criteria"))),
        (None, Some(xml)) => {
            let mut criteria = problems.note(from_xml(xml))?;
            unquote(&mut criteria, xml.position(), problems);
            (xml, criteria)
        }
        (Some(list), None) => {
            let each: Vec<_> = list.items(problems).map(|item| problems.note(criterion(item))).collect();
            let mut criteria: Vec<_> = each.into_iter().collect::<Option<_>>()?;
            if patterns(&mut criteria).any(|pattern| unquoted(pattern).is_some()) {
                let message = "has a pattern in double quotes, which matches only text that has the quotes too";
                problems.warn(WarningKind::QuotedPattern, list.problem(message));
            }
            (list, criteria)
        }
    };
    problems.note(ims_ifc::check(&criteria).map_err(|invalid| field.problem(invalid)))?;
    criteria.sort_by_key(|criterion| criterion.priority);
    Some(criteria)
}

/// Kamailio takes double quotes off a pattern, so the profiles that were written for it have them.
pub fn unquote(criteria: &mut [InitialFilterCriteria], position: FieldPosition, problems: &mut Problems) {
    for pattern in patterns(criteria) {
        if let Some(bare) = unquoted(pattern) {
            *pattern = bare.to_owned();
            let message = "has a pattern in double quotes, which is read without them; write [\"] to match a quote";
            problems.warn(WarningKind::UnquotedPattern, position.problem(message));
        }
    }
}

fn unquoted(pattern: &str) -> Option<&str> {
    pattern.strip_prefix('"')?.strip_suffix('"').filter(|bare| !bare.is_empty() && !bare.contains('"'))
}

fn patterns(criteria: &mut [InitialFilterCriteria]) -> impl Iterator<Item = &mut String> {
    let triggers = criteria.iter_mut().flat_map(|it| &mut it.trigger_point).flat_map(|point| &mut point.triggers);
    let of_trigger = triggers.flat_map(|trigger| match &mut trigger.condition {
        Some(Condition::RequestUri(pattern)) => [Some(pattern), None],
        Some(
            Condition::SipHeader(NamedContent { name, content })
            | Condition::SessionDescription(NamedContent { name, content }),
        ) => [Some(name), content.as_mut()],
        Some(Condition::Method(_) | Condition::SessionCase(_)) | None => [None, None],
    });
    of_trigger.flatten()
}

/// Converts through the YAML form, which an export has, so that the export imports again unchanged.
fn from_xml(field: Field) -> Result<Vec<InitialFilterCriteria>, Problem> {
    let Value::Text(text) = &field.node.value else { return Err(field.problem("must be one text; begin it with `|`")) };
    let criteria = ims_ifc::from_xml(text).map_err(|invalid| match invalid.line() {
        Some(line) => field.problem(format!("line {line} of the XML: {invalid}")),
        None => field.problem(invalid),
    })?;
    let rewritten = criteria.iter().map(|criterion| IfcSpec::from(criterion).try_into());
    rewritten.collect::<Result<_, _>>().map_err(|invalid| field.problem(invalid))
}

fn criterion(item: Field) -> Result<InitialFilterCriteria, Problem> {
    let written: IfcSpec = serde_json::from_value(typed(item, "")?).map_err(|error| item.problem(error))?;
    written.try_into().map_err(|invalid| item.problem(invalid))
}

/// Every value is read as text, so the key that it is under gives its type.
fn typed(field: Field, key: &str) -> Result<Json, Problem> {
    let child = |node| Field { node, ..field };
    Ok(match (&field.node.value, key) {
        (Value::Absent, _) => Json::from(""),
        (Value::Text(_), "priority") => field.parse(value::number)?.into(),
        (Value::Text(_), "negated" | "include_register_request" | "include_register_response") => {
            field.parse(value::boolean)?.into()
        }
        (Value::Text(text), "registration") => Json::Array(vec![Json::from(&**text)]),
        (Value::Text(text), _) => Json::from(&**text),
        (Value::List(items), _) => items.iter().map(|item| typed(child(item), "")).collect::<Result<_, _>>()?,
        (Value::Map(entries), _) => {
            let mut map = serde_json::Map::new();
            for (key, node) in entries.iter() {
                let name = child(key).parse(|name| Ok(name.to_ascii_lowercase()))?;
                if map.insert(name.clone(), typed(child(node), &name)?).is_some() {
                    return Err(child(key).problem("this key is given twice"));
                }
            }
            map.into()
        }
    })
}
