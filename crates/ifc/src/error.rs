//! Why criteria are refused.

use std::fmt;

/// Its text omits the position, so that a caller can give the position in the file that embeds the XML.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct IfcError {
    cause: String,
    position: Option<(u32, u32)>,
}

impl IfcError {
    pub(crate) fn new(cause: impl fmt::Display) -> Self {
        Self { cause: cause.to_string(), position: None }
    }

    pub(crate) fn at(self, line: u32, column: u32) -> Self {
        Self { position: Some((line, column)), ..self }
    }

    /// The line in the XML, counted from 1.
    pub fn line(&self) -> Option<u32> {
        self.position.map(|(line, _)| line)
    }

    /// The column in the XML, counted from 1.
    pub fn column(&self) -> Option<u32> {
        self.position.map(|(_, column)| column)
    }
}

/// The start of a user's text, escaped for an error.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
