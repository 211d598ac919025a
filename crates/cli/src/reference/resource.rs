//! docs/reference/imscore-fields.md, from the chart's CRD, which the operator's tests keep equal to its types.

use serde_json::Value;

use super::{code_list, expect_current, in_repository, section};

const INTRODUCTION: &str = "# ImsCore fields

Every field of the resource, as `kubectl explain imscore` has it. In the chart's values, `spec` is `core`.
[The ImsCore resource](../operate/imscore.md) says how the fields work together, and what the operator does with them.
";

/// Kubernetes' own types, whose fields its manual describes.
const FOREIGN: [&str; 6] =
    ["affinity", "conditions", "imagePullSecrets", "resources", "tolerations", "topologySpreadConstraints"];

/// The fields of an object, or of each object in a list.
fn fields(schema: &Value) -> impl Iterator<Item = (&String, &Value)> {
    schema.get("items").unwrap_or(schema)["properties"].as_object().into_iter().flatten()
}

fn kind(schema: &Value) -> String {
    if let Some(choices) = schema["enum"].as_array() {
        return code_list(choices.iter().filter_map(Value::as_str));
    }
    let name = schema["type"].as_str().unwrap_or("integer or string");
    match (schema.get("items"), schema["minimum"].as_f64(), schema["maximum"].as_f64()) {
        (Some(items), ..) => format!("list of {}", kind(items)),
        (_, Some(least), Some(most)) => format!("{name}, {least} to {most}"),
        (_, Some(least), None) => format!("{name}, from {least}"),
        _ => name.to_owned(),
    }
}

fn row(path: &str, name: &str, parent: &Value) -> [String; 3] {
    let parent = parent.get("items").unwrap_or(parent);
    let schema = &parent["properties"][name];
    let mut meaning = schema["description"].as_str().unwrap_or_default().to_owned();
    if parent["required"].as_array().is_some_and(|required| required.iter().any(|it| it == name)) {
        meaning += " Required.";
    }
    if let Some(default) = schema.get("default").filter(|it| !it.is_object() && !meaning.contains("Default")) {
        meaning += &format!(" Default: `{default}`.");
    }
    [format!("`{path}{name}`"), kind(schema), meaning]
}

fn rows_below(path: &str, parent: &Value) -> Vec<[String; 3]> {
    let mut rows = Vec::new();
    for (name, schema) in fields(parent) {
        rows.push(row(path, name, parent));
        if !FOREIGN.contains(&name.as_str()) {
            let list = if schema["type"] == "array" { "[]" } else { "" };
            rows.extend(rows_below(&format!("{path}{name}{list}."), schema));
        }
    }
    rows
}

fn page() -> String {
    const HEADER: [&str; 3] = ["Field", "Type", "Meaning"];
    let crd = std::fs::read_to_string(in_repository("charts/kube-ims/crds/imscores.yaml")).unwrap();
    let crd: Value = serde_saphyr::from_str(&crd).unwrap();
    let resource = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"];
    let spec = &resource["spec"];

    let top: Vec<_> = fields(spec).map(|(name, _)| row("", name, spec)).collect();
    let mut page = INTRODUCTION.to_owned() + &section("`spec`", HEADER, &top);
    for (name, schema) in fields(spec).filter(|(_, schema)| schema.get("properties").is_some()) {
        page += &section(&format!("`spec.{name}`"), HEADER, &rows_below("", schema));
    }
    page + &section("`status`", HEADER, &rows_below("", &resource["status"]))
}

#[test]
fn the_page_is_current() {
    expect_current("docs/reference/imscore-fields.md", &page());
}
