//! A verdict in words.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use super::{Caps, Figures, Verdict, check};
use crate::journal::{Journal, Outcome, Phase, PhoneId};

/// Phones whose story is told, for each kind of finding.
const EXAMPLES: usize = 3;

pub struct Report {
    pub verdict: Verdict,
    pub figures: Figures,
    pub caps: Caps,
    journal: Journal,
}

impl Report {
    pub fn of(journal: Journal) -> Self {
        Self { verdict: check(&journal), figures: Figures::of(&journal), caps: Caps::of(&journal), journal }
    }

    /// Whether every kind of check had something to judge.
    pub fn is_conclusive(&self) -> bool {
        [self.verdict.registered, self.verdict.deregistered, self.figures.replays].iter().all(|count| *count > 0)
    }

    /// The caps that the run has broken. No phone may stay in doubt, since each tries again when the fault is over.
    pub fn broken_caps(&self) -> impl Iterator<Item = &'static str> {
        let caps = [
            (!self.caps.beyond.is_empty(), "operations failed beyond the cap"),
            (self.verdict.in_doubt > 0, "phones stayed in doubt"),
        ];
        caps.into_iter().filter_map(|(is_broken, objection)| is_broken.then_some(objection))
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
        self.caps.beyond.iter().for_each(|&phone| add("Failed beyond the cap".into(), phone));
        let failed = |outcome: &Outcome| *outcome != Outcome::Accepted;
        for it in self.journal.steps.iter().filter(|it| failed(&it.outcome)) {
            add(format!("{}: {}", it.what, it.outcome), it.phone);
        }
        for it in self.journal.operations.iter().filter(|it| it.phase == Phase::Retry && failed(&it.outcome)) {
            add(format!("REGISTER tried again: {}", it.outcome), it.phone);
        }
        let load = || self.journal.operations.iter().filter(|it| it.phase == Phase::Load);
        load().filter(|it| failed(&it.outcome)).for_each(|it| add(format!("REGISTER: {}", it.outcome), it.phone));
        load().max_by_key(|it| it.delay()).into_iter().for_each(|it| add("Slowest".into(), it.phone));
        findings
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Figures { operations, messages, repeated, replays, steps, refused_messages, .. } = &self.figures;
        writeln!(f, "{operations} operations, {replays} replays, {messages} MESSAGEs, {repeated} delivered twice")?;
        if *steps > 0 {
            writeln!(f, "{steps} steps that had to get through")?;
        }
        for (outcome, count) in refused_messages {
            writeln!(f, "{count:6} MESSAGE: {outcome}")?;
        }
        for (finding, phones) in self.findings() {
            writeln!(f, "{:6} {finding}, as phones {:?}", phones.len(), &phones[..phones.len().min(EXAMPLES)])?;
        }
        Ok(())
    }
}
