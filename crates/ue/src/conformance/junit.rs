//! A report as JUnit XML: a suite for each case, and a test for each check.

use super::report::counts;
use super::xml::Escaped;
use super::{Fault, Finding, Report, Verdict};

impl Report {
    /// A check that was not reached is an `error`, because build servers count `skipped` as success.
    pub fn junit(&self) -> String {
        let mut lines = vec![r#"<?xml version="1.0" encoding="UTF-8"?>"#.to_owned()];
        lines.push(format!(r#"<testsuites name="ims ue conformance" {}>"#, totals(&self.findings)));
        for suite in self.findings.chunk_by(|one, other| one.case == other.case) {
            lines.push(format!(r#"  <testsuite name="{}" {}>"#, suite[0].case, totals(suite)));
            lines.extend(suite.iter().map(test_case));
            lines.push("  </testsuite>".to_owned());
        }
        lines.join("\n") + "\n</testsuites>\n"
    }
}

fn totals(findings: &[Finding]) -> String {
    let [_, failed, not_reached] = counts(findings);
    format!(r#"tests="{}" failures="{failed}" errors="{not_reached}""#, findings.len())
}

fn test_case(Finding { case, check, verdict }: &Finding) -> String {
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
