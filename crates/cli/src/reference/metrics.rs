//! The page of metrics, printed from the table in `ims-runtime`. The interop test of monitoring compares it with what
//! a running core serves.

use ims_history::Cause;
use ims_runtime::metrics::{self, Description};

use super::{code_list, expect_current, section};

const INTRODUCTION: &str = "# Metrics

Every process serves `/metrics` at `--http`, in the OpenMetrics format. Every series has the label `role`. Some appear
only with their first event. Histograms have 16 buckets, which double from 0.25 ms to 8.192 s.
[Monitoring](../operate/monitoring.md) has a dashboard and alerts.
";

const LABELS: &str = "
| Label | Values |
|---|---|
| `side` | `access` towards the phones, `core` towards the other roles |
| `direction` | `received`, `sent` |
| `reason` of `ims_shed_total` | Why the P-CSCF [answered 503](../concepts/overload.md): `queue_full`, `waited`, `guessing` |
| `reason` of `ims_sec_agree_refusals_total` | See [the agreement](../operate/security.md#ipsec-and-sec-agree) |
| `loop` and `result` of the operator | See [running the operator](../operate/imscore.md#running-the-operator) |
";

fn row(&(kind, name, labels, help): &Description) -> [String; 4] {
    let suffix = if kind == "counter" { "_total" } else { "" };
    [format!("`ims_{name}{suffix}`"), kind.into(), code_list(labels), help.into()]
}

fn page() -> String {
    let mut page = INTRODUCTION.to_owned();
    for (title, table) in [("The four roles", metrics::OF_THE_ROLES), ("The operator", metrics::OF_THE_OPERATOR)] {
        let rows: Vec<_> = table.iter().map(row).collect();
        page += &section(title, ["Series", "Type", "Labels", "Meaning"], &rows);
    }
    let causes =
        |is: fn(Cause) -> bool| code_list(Cause::ALL.iter().filter(|cause| is(**cause)).map(|cause| cause.label()));
    page += &format!("\n## Labels\n{LABELS}");
    page += &format!("| `cause`: a REGISTER went well | {} |\n", causes(|it| !it.is_failure() && !it.is_ending()));
    page += &format!("| `cause`: a registration ended | {} |\n", causes(Cause::is_ending));
    page + &format!("| `cause`: a REGISTER [failed](../operate/troubleshooting.md) | {} |\n", causes(Cause::is_failure))
}

#[test]
fn the_page_is_current() {
    expect_current("docs/reference/metrics.md", &page());
}
