//! What is allowed in a file but probably not meant. Each kind is said once, so that none can crowd out another.

use std::collections::BTreeMap;

use crate::wire::Problem;

/// How many further lines a warning names.
const MAX_LINES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Warning {
    BatchSize,
    CodePage,
    EmergencyExtension,
    ForeignDomain,
    ForeignImsi,
    ForeignName,
    KeptSecret,
    LeadingZero,
    LeftOutColumn,
    NationalPrefix,
    NoMsisdn,
    OutOfService,
    QuotedPattern,
    ReadAsInternational,
    ReadAsNational,
    ShortNumber,
    UnquotedPattern,
}

#[derive(Debug, Default)]
pub struct Warnings(BTreeMap<Warning, Group>);

#[derive(Debug)]
struct Group {
    first: Problem,
    last_line: u32,
    /// How many further lines have it, and the first of them.
    more: usize,
    lines: Vec<u32>,
}

impl Warnings {
    pub fn add(&mut self, kind: Warning, warning: Problem) {
        let line = warning.line;
        let group = self.0.entry(kind).or_insert(Group { first: warning, last_line: line, more: 0, lines: Vec::new() });
        if std::mem::replace(&mut group.last_line, line) != line {
            group.more += 1;
            if group.lines.len() < MAX_LINES {
                group.lines.push(line);
            }
        }
    }

    /// In the order of the file.
    pub fn into_list(self) -> Vec<Problem> {
        let mut list: Vec<_> = self.0.into_values().map(Group::into_problem).collect();
        list.sort();
        list
    }
}

impl Group {
    fn into_problem(mut self) -> Problem {
        let lines = self.lines.iter().map(u32::to_string).collect::<Vec<_>>().join(", ");
        match self.more {
            0 => {}
            1 => self.first.message += &format!(" (also on line {lines})"),
            2..=MAX_LINES => self.first.message += &format!(" (also on lines {lines})"),
            more => self.first.message += &format!(" (also on {more} more lines: {lines}, ...)"),
        }
        self.first
    }
}
