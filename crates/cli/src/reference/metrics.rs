//! docs/metrics.md, from the calls that make the series.
//!
//! It reads the sources, because many series exist only after their first event, with IPsec or in the operator. The
//! interop test of monitoring compares the page with what a running core serves.

use std::fs;
use std::path::Path;

use ims_history::Cause;
use regex::Regex;

use super::{code_list, expect_current, in_repository, section};

const INTRODUCTION: &str = "# Metrics

Every process serves `/metrics` at `--http`, in the OpenMetrics format. Every series has the label `role`. Some appear
only with their first event. Histograms have 16 buckets, which double from 0.25 ms to 8.192 s.
[Monitoring](monitoring.md) has a dashboard and alerts.
";

const LABELS: &str = "
| Label | Values |
|---|---|
| `side` | `access` towards the phones, `core` towards the other roles |
| `direction` | `received`, `sent` |
| `reason` of `ims_shed_total` | Why the P-CSCF [answered 503](overload.md): `queue_full`, `waited`, `guessing` |
| `reason` of `ims_sec_agree_refusals_total` | See [the agreement](access-security.md#agreement) |
| `loop` and `result` of the operator | See [running the operator](imscore.md#running-the-operator) |
";

/// The source before a place, in which the variables used there are defined.
#[derive(Clone, Copy)]
struct Scope<'a>(&'a str);

impl<'a> Scope<'a> {
    /// The expression that `let` last gave this name, in this block or one around it, and that expression's scope.
    fn value(self, name: &str) -> (&'a str, Self) {
        let bindings = Regex::new(&format!(r"(?m)^( *)let [^=\n]*\b{name}\b[^=\n]*=")).unwrap();
        let line = self.0.rsplit('\n').next().unwrap();
        let indent = line.len() - line.trim_start().len();
        let binding = bindings.captures_iter(self.0).filter(|binding| binding[1].len() <= indent).last();
        let binding = binding.unwrap_or_else(|| panic!("no `let {name}` comes before {line:?}"));
        let (whole, margin) = (binding.get(0).unwrap(), binding.get(1).unwrap());
        (items(&self.0[whole.end()..])[0], Self(&self.0[..margin.end()]))
    }

    fn text(self, expression: &'a str) -> &'a str {
        expression.split('"').nth(1).unwrap_or_else(|| {
            let (value, scope) = self.value(expression);
            scope.text(value)
        })
    }

    /// The names in a list of labels, in one label, or in a variable or a part of one that holds either.
    fn labels(self, expression: &'a str) -> Vec<&'a str> {
        let expression = expression.trim_start_matches('&');
        if let Some(list) = expression.strip_prefix('[') {
            return items(list).into_iter().flat_map(|item| self.labels(item)).collect();
        }
        if expression.starts_with(['(', '|']) {
            return vec![self.text(expression)];
        }
        let (name, rest) = expression.split_at(expression.find(['[', '(']).unwrap_or(expression.len()));
        let (value, scope) = self.value(name);
        let all = scope.labels(value);
        let Some(index) = rest.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) else { return all };
        match index.strip_prefix("..") {
            Some(end) => all[..end.parse().unwrap()].to_vec(),
            None => vec![all[index.parse::<usize>().unwrap()]],
        }
    }
}

/// The expressions between commas, up to the end of the statement or of the bracket that is open.
fn items(source: &str) -> Vec<&str> {
    let (mut items, mut start, mut depth, mut is_quoted) = (Vec::new(), 0, 0, false);
    for (at, character) in source.char_indices() {
        match character {
            '"' => is_quoted = !is_quoted,
            _ if is_quoted => {}
            '(' | '[' | '{' => depth += 1,
            ')' | ']' | '}' if depth > 0 => depth -= 1,
            ',' | ';' | ')' | ']' | '}' if depth == 0 => {
                items.push(source[start..at].trim());
                start = at + 1;
                if character != ',' {
                    break;
                }
            }
            _ => {}
        }
    }
    items.retain(|item| !item.is_empty());
    items
}

/// The series, type, labels and meaning of each metric that a file makes outside its tests.
fn in_source(source: &str) -> Vec<[String; 4]> {
    let source = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let calls = Regex::new(r#"\.(counter|histogram|gauge|sampled_gauge|count_in)\(\s*"(\w+)","#).unwrap();
    let row = |call: regex::Captures<'_>| {
        let whole = call.get(0).unwrap();
        let (scope, arguments) = (Scope(&source[..whole.start()]), items(&source[whole.end()..]));
        let (kind, suffix) = match &call[1] {
            "counter" => ("counter", "_total"),
            "histogram" => ("histogram", ""),
            _ => ("gauge", ""),
        };
        // A gauge that is sampled has a function in place of labels.
        let labels = arguments.get(1).filter(|labels| kind != "gauge" || labels.starts_with('&'));
        let labels = code_list(labels.map(|labels| scope.labels(labels)).unwrap_or_default());
        [format!("`ims_{}{suffix}`", &call[2]), kind.into(), labels, scope.text(arguments[0]).into()]
    };
    calls.captures_iter(source).map(row).collect()
}

fn under(path: &Path) -> Vec<[String; 4]> {
    match path.file_name().unwrap().to_str().unwrap() {
        "tests" | "tests.rs" | "reference" | "target" => Vec::new(),
        _ if path.is_dir() => fs::read_dir(path).unwrap().flat_map(|entry| under(&entry.unwrap().path())).collect(),
        name if name.ends_with(".rs") => {
            let source = fs::read_to_string(path).unwrap();
            if source.contains("metrics") { in_source(&source) } else { Vec::new() }
        }
        _ => Vec::new(),
    }
}

fn page() -> String {
    let mut page = INTRODUCTION.to_owned();
    for (title, folders) in [("The four roles", &["crates", "services"][..]), ("The operator", &["operator"])] {
        let mut rows: Vec<_> = folders.iter().flat_map(|folder| under(&in_repository(folder))).collect();
        rows.sort();
        rows.dedup();
        page += &section(title, ["Series", "Type", "Labels", "Meaning"], &rows);
    }
    let causes =
        |is: fn(Cause) -> bool| code_list(Cause::ALL.iter().filter(|cause| is(**cause)).map(|cause| cause.label()));
    page += &format!("\n## Labels\n{LABELS}");
    page += &format!("| `cause`: a REGISTER went well | {} |\n", causes(|it| !it.is_failure() && !it.is_ending()));
    page += &format!("| `cause`: a registration ended | {} |\n", causes(Cause::is_ending));
    page + &format!("| `cause`: a REGISTER [failed](troubleshooting.md) | {} |\n", causes(Cause::is_failure))
}

#[test]
fn the_page_is_current() {
    expect_current("docs/metrics.md", &page());
}

#[test]
fn help_and_labels_are_followed_through_variables_that_are_in_scope() {
    let source = r#"
    let (help, side) = ("Things, seen (twice)", 1);
    let labels = [("store", store), ("kind", kind(a, b))];
    let counter = |outcome| {
        let labels = [labels[1], ("outcome", outcome)];
        metrics.counter("things", help, &labels)
    };
    metrics.histogram("wait_seconds", "Waits", &labels[..1]);
    metrics.sampled_gauge("open", "Open things", count);"#;
    let expected = [
        ["`ims_things_total`", "counter", "`kind`, `outcome`", "Things, seen (twice)"],
        ["`ims_wait_seconds`", "histogram", "`store`", "Waits"],
        ["`ims_open`", "gauge", "", "Open things"],
    ];
    assert_eq!(in_source(source), expected);
}
