//! Why criteria are refused.

use std::fmt;

/// The text leaves the place out, so that a caller can add that of the file around the XML.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invalid {
    cause: String,
    place: Option<(u32, u32)>,
}

impl Invalid {
    pub(crate) fn new(cause: impl fmt::Display) -> Self {
        Self { cause: cause.to_string(), place: None }
    }

    pub(crate) fn at(self, line: u32, column: u32) -> Self {
        Self { place: Some((line, column)), ..self }
    }

    /// The line in the XML, counted from 1.
    pub fn line(&self) -> Option<u32> {
        self.place.map(|(line, _)| line)
    }

    /// The column in the XML, counted from 1.
    pub fn column(&self) -> Option<u32> {
        self.place.map(|(_, column)| column)
    }
}

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)
    }
}

impl std::error::Error for Invalid {}

/// The start of a user's text, escaped for an error.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
