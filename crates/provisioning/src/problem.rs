//! The faults that stop an import, and the warnings that do not.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Reading stops after this many problems.
pub const MAX_PROBLEMS: usize = 100;
/// How many further lines a warning names.
const MAX_LINES: usize = 5;

/// One fault in a subscriber file. It never repeats a key or a password.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
pub struct Problem {
    /// Counted from 1; 0 if the subscriber did not come from a file.
    pub line: u32,
    /// Counted from 1: the cell in a table, the character in YAML or JSON.
    pub column: u32,
    /// The CSV column or YAML key, if the fault is in a value.
    pub field: Option<String>,
    pub message: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.line, &self.field) {
            (0, None) => {}
            (0, Some(field)) => write!(f, "{field}: ")?,
            (line, None) => write!(f, "line {line}, column {}: ", self.column)?,
            (line, Some(field)) => write!(f, "line {line}, column {} ({field}): ", self.column)?,
        }
        f.write_str(&self.message)
    }
}

/// The problems found so far, of which the first [`MAX_PROBLEMS`] are kept.
#[derive(Debug, Default)]
pub struct Problems {
    kept: Vec<Problem>,
    count: usize,
    warnings: Warnings,
}

impl Problems {
    pub fn add(&mut self, problem: Problem) {
        self.count += 1;
        // One cell can give several identities, and is still one fault.
        let same_value = |kept: &Problem| {
            kept.field.is_some()
                && (kept.line, kept.column, &kept.field) == (problem.line, problem.column, &problem.field)
        };
        if !self.is_full() && !self.kept.iter().any(same_value) {
            self.kept.push(problem);
        }
    }

    /// Notes something that does not stop an import.
    pub fn warn(&mut self, kind: WarningKind, warning: Problem) {
        self.warnings.add(kind, warning);
    }

    /// One of each kind.
    pub fn into_warnings(self) -> Vec<Problem> {
        self.warnings.into_list()
    }

    /// Keeps the problem of a failure, so that reading can go on.
    pub fn note<T>(&mut self, result: Result<T, Problem>) -> Option<T> {
        result.map_err(|problem| self.add(problem)).ok()
    }

    /// Grows with every problem, kept or not.
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn is_full(&self) -> bool {
        self.kept.len() >= MAX_PROBLEMS
    }

    /// In the order of the file.
    pub fn into_sorted(mut self) -> Vec<Problem> {
        self.kept.sort();
        self.kept.dedup();
        self.kept
    }
}

/// Something that a file may have, but that is probably a mistake.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum WarningKind {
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

/// Each kind is reported once, so that many warnings of one kind do not hide another.
#[derive(Debug, Default)]
pub struct Warnings(BTreeMap<WarningKind, Group>);

#[derive(Debug)]
struct Group {
    first: Problem,
    last_line: u32,
    /// How many further lines have it, and the first of them.
    more: usize,
    lines: Vec<u32>,
}

impl Warnings {
    pub fn add(&mut self, kind: WarningKind, warning: Problem) {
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
