//! The faults that stop an import, the warnings that do not, and where in the file each of them is.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Reading stops after this many problems.
pub const MAX_PROBLEMS: usize = 100;
/// How many further lines a warning names.
const MAX_LINES: usize = 5;

/// The message of [`WarningKind::OutOfService`].
pub const OUT_OF_SERVICE: &str = "is marked as out of service, but will be able to register";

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

impl Display for Problem {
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

/// Line and column, from 1. The default is that of a value that is not from a file.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Position {
    pub line: u32,
    pub column: u32,
}

impl Position {
    pub const START: Self = Self { line: 1, column: 1 };

    pub fn new(line: usize, column: usize) -> Self {
        Self { line: line.try_into().unwrap_or(u32::MAX), column: column.try_into().unwrap_or(u32::MAX) }
    }

    /// Where `text` ends if it begins here.
    pub fn after(self, text: &str) -> Self {
        let (line, column) = (self.line as usize, self.column as usize);
        match text.rsplit_once('\n') {
            Some((_, last)) => Self::new(line + text.matches('\n').count(), last.chars().count() + 1),
            None => Self::new(line, column + text.chars().count()),
        }
    }

    /// A library's message may quote the file, whose control characters must not reach a terminal.
    pub fn problem(self, message: impl Display) -> Problem {
        let message = message.to_string().replace(char::is_control, "\u{fffd}");
        Problem { line: self.line, column: self.column, field: None, message }
    }
}

/// Where a value was written.
#[derive(Debug, Clone, Copy)]
pub struct FieldPosition {
    pub at: Position,
    pub field: &'static str,
}

impl FieldPosition {
    pub fn problem(self, message: impl Display) -> Problem {
        Problem { field: Some(self.field.to_owned()), ..self.at.problem(message) }
    }
}

/// The columns or keys that a subscriber was written with, including the empty ones.
pub struct Columns(pub Vec<FieldPosition>);

impl Columns {
    pub fn get(&self, name: &str) -> Option<FieldPosition> {
        self.0.iter().find(|position| position.field == name).copied()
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
