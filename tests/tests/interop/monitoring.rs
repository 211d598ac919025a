//! The dashboard and the alerts of deploy/monitoring, held against promtool, the manual and a running core.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::Command;

use ims_history::Cause;
use serde_json::{Value, json};

use super::rig::core::{Core, get};
use super::rig::process::{Process, run};
use super::rig::redis::Redis;
use super::rig::subscribers::{DIGEST, PASSWORD};
use super::rig::{ims, installed};

/// What a core does not serve after one registration without IPsec. For these the reference, which is made from the
/// sources, is the only witness.
const NOT_PROVOKED: [&str; 4] =
    ["ims_esp_", "ims_operator_", "ims_sec_agree_refusals_total", "ims_sip_retransmissions_total"];

/// Labels that come from Prometheus or from the format.
const ADDED_LABELS: [&str; 4] = ["namespace", "job", "instance", "le"];

/// The labels of each metric.
type Catalogue = BTreeMap<String, BTreeSet<String>>;

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn read(path: &str) -> String {
    std::fs::read_to_string(in_repository(path)).unwrap()
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_').filter(|word| !word.is_empty())
}

/// The name and the expression of each alert.
fn alerts() -> Vec<(String, String)> {
    let rules = read("deploy/monitoring/alerts.yaml");
    let alert = |rule: &str| {
        let expression = rule.split_once("expr:").unwrap().1.split_once("for:").unwrap().0;
        (rule.lines().next().unwrap().to_owned(), expression.to_owned())
    };
    let alerts: Vec<_> = rules.split("- alert: ").skip(1).map(alert).collect();
    assert!(!alerts.is_empty());
    alerts
}

fn dashboard() -> Value {
    serde_json::from_str(&read("deploy/monitoring/dashboard.json")).unwrap()
}

fn panel_queries() -> Vec<String> {
    let dashboard = dashboard();
    let panels = dashboard["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row");
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    targets.map(|target| target["expr"].as_str().unwrap().to_owned()).collect()
}

fn all_queries() -> Vec<String> {
    let dashboard = dashboard();
    let variables = dashboard["templating"]["list"].as_array().unwrap().iter().filter(|it| it["type"] == "query");
    let variables = variables.map(|variable| variable["query"].as_str().unwrap().to_owned());
    alerts().into_iter().map(|(_, expression)| expression).chain(panel_queries()).chain(variables).collect()
}

/// The metrics in a query or in a line of samples. A histogram has the name that its series share.
fn metrics_in(text: &str) -> impl Iterator<Item = &str> {
    let names = words(text).filter(|word| word.starts_with("ims_"));
    names.map(|name| ["_bucket", "_sum", "_count"].iter().find_map(|part| name.strip_suffix(part)).unwrap_or(name))
}

/// The label and the value of each matcher in a query, or of each label in a line of samples.
fn matchers(text: &str) -> impl Iterator<Item = (&str, &str)> {
    let all = text.split('{').skip(1).flat_map(|rest| rest.split_once('}').unwrap().0.split(','));
    all.map(|matcher| (words(matcher).next().unwrap(), matcher.split('"').nth(1).unwrap()))
}

fn reference() -> Catalogue {
    let row = |line: &str| {
        let cells: Vec<_> = line.split('|').collect();
        (metrics_in(cells[1]).collect(), words(cells[3]).chain(["role"]).map(String::from).collect())
    };
    read("docs/reference/metrics.md").lines().filter(|line| line.starts_with("| `ims_")).map(row).collect()
}

/// promtool reads only the older text format, in which HELP and TYPE name a counter with its `_total`.
fn in_older_format(page: &str) -> String {
    let convert = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
        ["#", "HELP" | "TYPE", name, ..] if page.contains(&format!("# TYPE {name} counter\n")) => {
            line.replacen(name, &format!("{name}_total"), 1) + "\n"
        }
        _ => format!("{line}\n"),
    };
    page.lines().map(convert).collect()
}

async fn promtool(arguments: &[&str], files: &[(&str, &str)]) -> String {
    Process::with_files(Command::new("promtool").args(arguments), files).finish().await.success()
}

#[tokio::test]
async fn promtool_accepts_the_rules_and_each_alert_fires_only_when_it_should() {
    if !installed(&["promtool"]) {
        return;
    }
    let path = |name| in_repository("deploy/monitoring").join(name).to_str().unwrap().to_owned();
    promtool(&["check", "config", "--lint-fatal", &path("prometheus.yaml")], &[]).await;
    let checked = promtool(&["check", "rules", "--lint-fatal", &path("alerts.yaml")], &[]).await;
    assert!(checked.contains(&format!(" {} rules found", alerts().len())), "{checked}");
    promtool(&["test", "rules", &path("alerts.test.yaml")], &[]).await;
}

#[tokio::test]
async fn promtool_accepts_every_query_of_the_dashboard() {
    if !installed(&["promtool"]) {
        return;
    }
    let rule = |(index, query): (usize, &String)| {
        let query = query.replace("$__rate_interval", "1m").replace("$namespace", ".*");
        json!({"record": format!("panel:{index}"), "expr": query})
    };
    let rules: Vec<_> = panel_queries().iter().enumerate().map(rule).collect();
    let file = json!({"groups": [{"name": "dashboard", "rules": rules}]}).to_string();
    let checked = promtool(&["check", "rules", "rules.json"], &[("rules.json", &file)]).await;
    assert!(!rules.is_empty() && checked.contains(&format!(" {} rules found", rules.len())), "{checked}");
}

#[test]
fn every_alert_has_its_remedy_and_its_test() {
    let (manual, tests) = (read("docs/operate/monitoring.md"), read("deploy/monitoring/alerts.test.yaml"));
    let mut remedies = BTreeSet::new();
    for row in manual.lines().filter(|line| line.starts_with("| `Ims")) {
        let cells: Vec<_> = row.split('|').map(str::trim).collect();
        let ["", alert, _severity, _when, remedy, ""] = cells[..] else { panic!("not four cells: {row}") };
        assert!(!remedy.is_empty(), "{alert} has no remedy");
        remedies.insert(alert.trim_matches('`').to_owned());
    }
    assert_eq!(remedies, alerts().into_iter().map(|(name, _)| name).collect());
    for alert in remedies {
        assert!(tests.contains(&format!("- alertname: {alert}\n")), "{alert} has no test");
    }
}

#[test]
fn every_metric_label_and_cause_that_a_query_names_exists() {
    let reference = reference();
    for query in all_queries() {
        let mut labels = BTreeSet::from(ADDED_LABELS);
        assert!(metrics_in(&query).next().is_some(), "no metric in {query}");
        for metric in metrics_in(&query) {
            let own = reference.get(metric).unwrap_or_else(|| panic!("nothing makes {metric}"));
            labels.extend(own.iter().map(String::as_str));
        }
        let grouped = query.split("by (").skip(1).flat_map(|rest| words(rest.split_once(')').unwrap().0));
        for label in grouped.chain(matchers(&query).map(|(label, _)| label)) {
            assert!(labels.contains(label), "there is no label {label} in {query}");
        }
        for cause in matchers(&query).filter(|(label, _)| *label == "cause").flat_map(|(_, value)| value.split('|')) {
            assert!(Cause::from_label(cause).is_some(), "there is no cause {cause} in {query}");
        }
    }
}

#[tokio::test]
async fn a_running_core_serves_what_the_queries_and_the_reference_name_and_promtool_accepts_it() {
    let Some(redis) = Redis::started().await.filter(|_| installed(&["promtool"])) else { return };
    let core = Core::split(&redis, &[]).await;
    let pcscf = core.sip.to_string();
    let register = ["ue", "register", "--pcscf", &pcscf, "--impi", DIGEST.imsi, "--password", PASSWORD];
    run(&mut ims::command(&register)).await.success();

    let (reference, mut served) = (reference(), BTreeSet::new());
    for node in core.nodes() {
        let (_, page) = get(node.http, "/metrics").await.expect("metrics are served");
        promtool(&["check", "metrics"], &[("stdin", &in_older_format(&page))]).await;
        for sample in page.lines().filter(|line| !line.starts_with('#')) {
            let metric = metrics_in(sample).next().unwrap();
            let labels = matchers(sample).map(|(label, _)| label.to_owned()).filter(|label| label != "le").collect();
            assert_eq!(reference.get(metric), Some(&labels), "docs/reference/metrics.md differs from {sample}");
            served.insert(metric.to_owned());
        }
    }
    for query in all_queries() {
        for metric in metrics_in(&query).filter(|metric| !NOT_PROVOKED.iter().any(|name| metric.starts_with(name))) {
            assert!(served.contains(metric), "no role serves {metric}");
        }
    }
}
