//! The outcome of a run: one verdict for every check of every case.

use ims_auth::Sqn;

use super::xml::Escaped;
use super::{Case, Check};

/// How much of a phone's text a fault quotes. The longest Security-Client of a handset is well below it.
const MAX_QUOTED_CHARS: usize = 4000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub findings: Vec<Finding>,
    /// The highest sequence number that was sent to the card or reported by it, for whoever challenges it next.
    pub sqn: Sqn,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    pub case: Case,
    pub check: Check,
    pub verdict: Verdict,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Pass,
    Fail(Fault),
    /// The message to judge never came, for this reason. It is not a pass.
    NotReached(String),
}

/// Both parts can hold a phone's text, control characters included.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub reason: String,
    /// The offending header or request line. `None` where the fault is that something is absent.
    pub header: Option<String>,
}

impl Report {
    /// A run that checked nothing has not passed.
    pub fn passed(&self) -> bool {
        !self.findings.is_empty() && self.findings.iter().all(|finding| finding.verdict == Verdict::Pass)
    }

    /// The numbers of checks that passed, failed and were not reached.
    pub fn counts(&self) -> [usize; 3] {
        counts(&self.findings)
    }

    /// The report as JUnit XML: a suite for each case, and a test for each check.
    /// A check that was not reached is an `error`, because build servers count `skipped` as success.
    pub fn junit(&self) -> String {
        let mut lines = vec![r#"<?xml version="1.0" encoding="UTF-8"?>"#.to_owned()];
        lines.push(format!(r#"<testsuites name="ims ue conformance" {}>"#, junit_totals(&self.findings)));
        for suite in self.findings.chunk_by(|one, other| one.case == other.case) {
            lines.push(format!(r#"  <testsuite name="{}" {}>"#, suite[0].case, junit_totals(suite)));
            lines.extend(suite.iter().map(junit_test_case));
            lines.push("  </testsuite>".to_owned());
        }
        lines.join("\n") + "\n</testsuites>\n"
    }
}

fn counts(findings: &[Finding]) -> [usize; 3] {
    let mut counts = [0; 3];
    for finding in findings {
        counts[match finding.verdict {
            Verdict::Pass => 0,
            Verdict::Fail(_) => 1,
            Verdict::NotReached(_) => 2,
        }] += 1;
    }
    counts
}

impl Verdict {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Pass => "pass",
            Self::Fail(_) => "fail",
            Self::NotReached(_) => "not reached",
        }
    }
}

impl Fault {
    pub(super) fn new(reason: String, header: Option<String>) -> Self {
        Self { reason: shortened(reason), header: header.map(shortened) }
    }
}

fn shortened(mut text: String) -> String {
    if let Some((end, _)) = text.char_indices().nth(MAX_QUOTED_CHARS) {
        text.replace_range(end.., "...");
    }
    text
}

fn junit_totals(findings: &[Finding]) -> String {
    let [_, failed, not_reached] = counts(findings);
    format!(r#"tests="{}" failures="{failed}" errors="{not_reached}""#, findings.len())
}

fn junit_test_case(Finding { case, check, verdict }: &Finding) -> String {
    let outcome = match verdict {
        Verdict::Pass => String::new(),
        Verdict::Fail(Fault { reason, header }) => {
            let header = Escaped(header.as_deref().unwrap_or_default());
            format!(r#"<failure type="fail" message="{}">{header}</failure>"#, Escaped(reason))
        }
        Verdict::NotReached(why) => format!(r#"<error type="not reached" message="{}"/>"#, Escaped(why)),
    };
    format!(r#"    <testcase classname="{case}" name="{}: {}">{outcome}</testcase>"#, check.name(), check.title())
}
