//! Writing to standard output. Control characters in text from phones and files are escaped.

use std::fmt::Write as _;
use std::io::{self, ErrorKind, Write};

use anyhow::{Context, Result};
use serde::Serialize;

/// Writes `text` as it is. A closed pipe, as after `head`, is no error.
pub fn write(text: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

pub fn line(text: &str) -> Result<()> {
    write(format!("{}\n", printable(text)).as_bytes())
}

/// A reader that has stopped at the `ready` line must not take the core down with it, as `println!` would.
pub fn say(line: std::fmt::Arguments<'_>) {
    let _ = writeln!(io::stdout(), "{line}");
}

pub fn json(value: &impl Serialize) -> Result<()> {
    write(printable_json(value)?.as_bytes())
}

/// Writes `rows` in aligned columns.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Result<()> {
    write(aligned(rows).as_bytes())
}

/// A cell that lists `items`, or a dash for none.
pub fn cell<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "-".to_owned() } else { items.join(", ") }
}

/// `text` with an escape for each character that a terminal would act on.
pub fn printable(text: &str) -> String {
    escaped(text, acts_on_terminal)
}

/// The same, keeping line breaks.
pub fn printable_lines(text: &str) -> String {
    escaped(text, |character| character != '\n' && acts_on_terminal(character))
}

/// JSON escapes only the controls below the space. The escapes added here are JSON's too, so the value is the same.
fn printable_json(value: &impl Serialize) -> Result<String> {
    let json = serde_json::to_string_pretty(value)?;
    Ok(printable_lines(&json) + "\n")
}

/// Controls, and the marks that reverse or break a line.
fn acts_on_terminal(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escaped(text: &str, needs_escape: impl Fn(char) -> bool) -> String {
    let mut out = String::with_capacity(text.len());
    for character in text.chars() {
        if needs_escape(character) {
            write!(out, "\\u{:04x}", u32::from(character)).expect("a string takes whatever is written to it");
        } else {
            out.push(character);
        }
    }
    out
}

fn aligned<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> = rows.into_iter().map(|row| row.map(|cell| printable(&cell))).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let mut out = String::new();
    for row in &rows {
        let mut padding = 0;
        for (cell, width) in row.iter().zip(widths).take_while(|_| row.iter().any(|cell| !cell.is_empty())) {
            out.extend(std::iter::repeat_n(' ', padding));
            out.push_str(cell);
            padding = width - cell.chars().count() + 2;
        }
        out.push('\n');
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\x1b[2J\n\u{9b}\u{202e}é";

    #[test]
    fn columns_line_up_and_control_characters_are_spelt_out() {
        let rows = [["ID", "CONTACT"], ["alice", HOSTILE], ["", ""]].map(|row| row.map(String::from));
        assert_eq!(aligned(rows), "ID     CONTACT\nalice  a\\u001b[2J\\u000a\\u009b\\u202eé\n\n");
    }

    #[test]
    fn json_keeps_its_value_without_raw_control_characters() {
        let json = printable_json(&HOSTILE).unwrap();
        assert!(!json.trim_end().contains(acts_on_terminal));
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), HOSTILE);
    }
}
