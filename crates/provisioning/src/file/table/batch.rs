//! Reads a card vendor's output file: header fields about the batch, the column names after `var_Out:`, and a row for each card.

use super::csv::{Line, first_lines, spaced_rows};
use crate::file::options::Options;
use crate::file::text::Text;
use crate::file::tree::Node;
use crate::problem::{Position, Problems, WarningKind};

pub fn recognises(text: &str) -> bool {
    header_field(text, "varout").is_some()
}

pub fn read(text: &Text, options: &Options, problems: &mut Problems, mut subscriber: impl FnMut(&Node, &mut Problems)) {
    let Text { text, guessed } = text;
    let Some((line, names)) = header_field(text, "varout") else { return };
    if let Some((line, key)) = header_field(text, "transportkey")
        && !matches!(key.to_ascii_lowercase().trim_matches(['0', '-']), "" | "no" | "none" | "n/a" | "clear" | "plain")
    {
        let message = "the keys are encrypted with a transport key; decrypt them, and leave this line's value empty";
        return problems.add(Position::new(line.number, 1).problem(message));
    }

    let mut rows = spaced_rows(&text[line.start + line.text.len()..], line.number, is_separator, *guessed);
    let Some(header) = spaced_rows(names, line.number, is_separator, false).next().or_else(|| rows.next()) else {
        return problems.add(Position::new(line.number, 1).problem("`var_Out:` must name the columns"));
    };
    if !super::column::names_a_field(&header.cells) {
        return problems.add(super::no_header(Some(header.line)));
    }
    let mut cards = 0_usize;
    let rows = rows.filter(|row| !row.cells.as_slice().starts_with('*'));
    super::read([], &header, rows, options, problems, |node, problems| {
        cards += 1;
        subscriber(node, problems);
    });
    if let Some((line, quantity)) = header_field(text, "quantity")
        && let Some(quantity) = quantity.parse::<usize>().ok().filter(|quantity| *quantity != cards)
    {
        let message = format!("the batch is of {quantity} cards, but the file has {cards}");
        problems.warn(WarningKind::BatchSize, Position::new(line.number, 1).problem(message));
    }
}

fn is_separator(character: char) -> bool {
    character.is_whitespace() || "/,;".contains(character)
}

/// The line `Name: value` above the rows, and its value. `name` is in lower case and has only letters.
fn header_field<'a>(text: &'a str, name: &str) -> Option<(Line<'a>, &'a str)> {
    first_lines(text).find_map(|line| {
        let (written, value) = line.text.split_once(':')?;
        let letters = written.bytes().filter(|byte| !b" \t_".contains(byte)).map(|byte| byte.to_ascii_lowercase());
        letters.eq(name.bytes()).then(|| (line, value.trim_matches(is_separator)))
    })
}
