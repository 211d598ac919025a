//! A verdict in words.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use super::{Figures, Verdict, check};
use crate::journal::{Journal, Outcome, Phase, PhoneId};

/// Phones whose story is told, for each kind of finding.
const EXAMPLES: usize = 3;

pub struct Report {
    pub verdict: Verdict,
    pub figures: Figures,
    journal: Journal,
}

impl Report {
    pub fn of(journal: Journal) -> Self {
        Self { verdict: check(&journal), figures: Figures::of(&journal), journal }
    }

    /// Whether every kind of check had something to judge.
    pub fn is_conclusive(&self) -> bool {
        [self.verdict.registered, self.verdict.deregistered, self.figures.replays].iter().all(|count| *count > 0)
    }

    /// What happened to some of the phones behind each finding.
    pub fn stories(&self) -> Result<String, fmt::Error> {
        let mut text = String::new();
        for (finding, phones) in self.findings() {
            for &phone in phones.iter().take(EXAMPLES) {
                writeln!(text, "{finding}: phone {phone}\n{}\n", self.journal.story(phone).join("\n"))?;
            }
        }
        Ok(text)
    }

    fn findings(&self) -> BTreeMap<String, Vec<PhoneId>> {
        let mut findings = BTreeMap::<_, Vec<_>>::new();
        let mut add = |finding: String, phone| findings.entry(finding).or_default().push(phone);
        self.verdict.violations.iter().for_each(|it| add(format!("{:?}", it.breach), it.phone));
        self.verdict.tried_again.iter().for_each(|&phone| add("Passed at a later try".into(), phone));
        let load = || self.journal.operations.iter().filter(|it| it.phase == Phase::Load);
        load()
            .filter(|it| it.outcome != Outcome::Accepted)
            .for_each(|it| add(format!("REGISTER: {}", it.outcome), it.phone));
        load().max_by_key(|it| it.delay()).into_iter().for_each(|it| add("Slowest".into(), it.phone));
        findings
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Figures { operations, messages, repeated, replays, refused_messages, .. } = &self.figures;
        writeln!(f, "{operations} operations, {replays} replays, {messages} MESSAGEs, {repeated} delivered twice")?;
        for (outcome, count) in refused_messages {
            writeln!(f, "{count:6} MESSAGE: {outcome}")?;
        }
        for (finding, phones) in self.findings() {
            writeln!(f, "{:6} {finding}, as phones {:?}", phones.len(), &phones[..phones.len().min(EXAMPLES)])?;
        }
        Ok(())
    }
}
