//! Keeps a spreadsheet from evaluating the cells of an export as formulas.

use std::borrow::Cow;

/// A spreadsheet evaluates a cell that begins with one of these, or with a quote and then one of them. A leading
/// apostrophe prevents that.
const NEEDS_APOSTROPHE: [char; 6] = ['=', '+', '-', '@', '"', '\''];

/// `cell` in a form that a spreadsheet shows as text, even one that splits rows at semicolons.
pub fn escape(cell: &str) -> Cow<'_, str> {
    let guard = |part: &str| if part.starts_with(NEEDS_APOSTROPHE) { format!("'{part}") } else { part.into() };
    if cell.contains(NEEDS_APOSTROPHE) { cell.split_inclusive(';').map(guard).collect() } else { cell.into() }
}

/// Undoes [`escape`].
pub fn unescape<'a>(cell: &'a str) -> Cow<'a, str> {
    let bare =
        |part: &'a str| part.strip_prefix('\'').filter(|rest| rest.starts_with(NEEDS_APOSTROPHE)).unwrap_or(part);
    if cell.contains('\'') { cell.split_inclusive(';').map(bare).collect() } else { cell.into() }
}
