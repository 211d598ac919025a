//! Where in a subscriber file something was written, so that a [`Problem`] can point to it.

use std::fmt::Display;

use crate::problem::Problem;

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
