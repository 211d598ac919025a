//! Finds the header and the separator of a table in text, and splits the text into rows.

use csv::{ReaderBuilder, StringRecord};

use super::column::{MAX_COLUMNS, is_header, names_a_field};
use super::{MAX_ROWS_ABOVE_HEADER, Row, RowSource};
use crate::file::options::Options;
use crate::file::text::Text;
use crate::file::tree::Node;
use crate::problem::{Position, Problems};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// Bounds the memory of a row, which takes a word for each cell.
const MAX_CELLS: usize = 1 << 26;
/// As a delimiter, it stands for any run of white space.
const SPACES: u8 = b' ';

/// Whether the text has a header that cannot be a line of YAML, whatever its title looks like.
pub fn recognises(text: &str) -> bool {
    plain_header(text).is_some_and(|header| !header.names.contains([':', '[', '{']) && !header.names.contains(" #"))
}

pub fn read(text: &Text, options: &Options, problems: &mut Problems, subscriber: impl FnMut(&Node, &mut Problems)) {
    let Text { text, guessed } = text;
    let found = plain_header(text).or_else(|| commented_header(text)).or_else(|| single_column_header(text));
    let header =
        found.and_then(|found| Some((rows(found.names, found.line.number, found.delimiter, false).next()?, found)));
    let Some((header, HeaderLine { line, names, delimiter })) = header else {
        return problems.add(super::no_header(rows(text, 1, b',', false).next().map(|row| row.line)));
    };
    if text.len() > MAX_CELLS
        && delimiter != SPACES
        && text.bytes().filter(|byte| *byte == delimiter).count() > MAX_CELLS
    {
        return problems.add(Position::START.problem(format!("the file has over {MAX_CELLS} cells; split it")));
    }
    let has_comments = names.len() < line.text.len();
    let above = rows(&text[..line.start], 1, delimiter, false);
    // The words of a title are not cells.
    let above = above.filter(|row| delimiter != SPACES || row.cells.iter().any(|cell| cell.len() >= 32));
    let below = rows(&text[line.start + line.text.len()..], line.number, delimiter, *guessed);
    super::read(above, &header, below.filter(|row| !(has_comments && row.is_comment())), options, problems, subscriber);
}

#[derive(Clone, Copy)]
pub struct Line<'a> {
    pub number: usize,
    /// Its offset in the file.
    pub start: usize,
    pub text: &'a str,
}

/// The lines that a header may be on.
pub fn first_lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    let lines = text.split('\n').zip(1..).scan(0, |next, (text, number)| {
        let start = std::mem::replace(next, *next + text.len() + 1);
        Some(Line { number, start, text })
    });
    lines.filter(|line| line.text.contains(char::is_alphanumeric)).take(MAX_ROWS_ABOVE_HEADER + 1)
}

struct HeaderLine<'a> {
    line: Line<'a>,
    /// The part of the line that names the columns.
    names: &'a str,
    delimiter: u8,
}

/// The text of a comment line. A `#` that is a cell by itself is no comment: it heads a column of row numbers.
fn comment(line: &str) -> Option<&str> {
    let rest = line.trim_start().trim_start_matches('"').strip_prefix('#')?.trim_start_matches(['#', ' ']);
    (!rest.trim_start_matches('"').starts_with(DELIMITERS.map(char::from))).then_some(rest)
}

fn plain_header(text: &str) -> Option<HeaderLine<'_>> {
    first_lines(text).filter(|line| comment(line.text).is_none()).find_map(|line| header_in(text, line, line.text))
}

/// srsRAN names its columns in a comment, which may quote them after a colon.
fn commented_header(text: &str) -> Option<HeaderLine<'_>> {
    first_lines(text).find_map(|line| {
        let said = comment(line.text)?;
        let quoted = said.split_once(": \"").map(|(_, names)| names.trim_end().trim_end_matches('"'));
        header_in(text, line, quoted.unwrap_or(said))
    })
}

/// The first line that names even one column.
fn single_column_header(text: &str) -> Option<HeaderLine<'_>> {
    let line = first_lines(text).find(|line| names_a_field(line.text.split(DELIMITERS.map(char::from))))?;
    let delimiter = DELIMITERS.into_iter().find(|delimiter| line.text.as_bytes().contains(delimiter));
    Some(HeaderLine { line, names: line.text, delimiter: delimiter.unwrap_or(b',') })
}

/// No column has a delimiter in its name, so the header shows which one the file uses.
fn header_in<'a>(text: &str, line: Line<'a>, names: &'a str) -> Option<HeaderLine<'a>> {
    let delimiter = DELIMITERS.into_iter().find(|delimiter| is_header(names.split(char::from(*delimiter))));
    let has_delimiter = |line: &str| line.contains([',', ';', '|']);
    // A title can have `IMSI` and `Ki` among its words, but then the line below it does not have as many.
    let is_spaced = || {
        let words = |line: &str| line.split_whitespace().take(MAX_COLUMNS).count();
        let below = first_lines(&text[line.start..]).skip(1).find(|line| comment(line.text).is_none());
        let is_row = |row: &str| {
            !has_delimiter(row)
                && !is_header(row.split_whitespace())
                && (words(row) == words(names) || row.split_whitespace().any(|word| word.len() == 32))
        };
        !has_delimiter(names) && is_header(names.split_whitespace()) && below.is_none_or(|line| is_row(line.text))
    };
    Some(HeaderLine { line, names, delimiter: delimiter.or_else(|| is_spaced().then_some(SPACES))? })
}

/// The rows that are not blank, of a text that begins on the line `first`.
fn rows(text: &str, first: usize, delimiter: u8, guessed: bool) -> Box<dyn Iterator<Item = Row<'_>> + '_> {
    if delimiter == SPACES {
        Box::new(spaced_rows(text, first, char::is_whitespace, guessed))
    } else {
        Box::new(delimited_rows(text, first, delimiter, guessed).filter(|row| row.filled() > 0))
    }
}

/// Rows that have no empty cells, since a run of separators counts as one.
pub fn spaced_rows(
    text: &str,
    first: usize,
    is_separator: fn(char) -> bool,
    guessed: bool,
) -> impl Iterator<Item = Row<'_>> {
    let rows = text.lines().zip(first..).map(move |(written, line)| {
        let words = written.split(is_separator).filter(|word| !word.is_empty()).take(MAX_COLUMNS + 1);
        let cells = words.map(|word| word.strip_prefix('"').and_then(|word| word.strip_suffix('"')).unwrap_or(word));
        Row { line, cells: cells.collect(), source: RowSource::Text { written, guessed } }
    });
    rows.filter(|row| row.filled() > 0)
}

fn delimited_rows(text: &str, first: usize, delimiter: u8, guessed: bool) -> impl Iterator<Item = Row<'_>> {
    let mut reader =
        ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes());
    let (mut offset, mut next_line) = (0, first);
    std::iter::from_fn(move || {
        let mut cells = StringRecord::new();
        if !reader.read_record(&mut cells).expect("UTF-8 in memory, with rows of any length, always reads") {
            return None;
        }
        // The reader's own line number is that of the first empty line before the row.
        let end = usize::try_from(reader.position().byte()).ok()?;
        let consumed = text.get(offset..end)?;
        let written = consumed.trim_start_matches('\n');
        let line = next_line + consumed.len() - written.len();
        (offset, next_line) = (end, line + written.matches('\n').count());
        Some(Row { line, cells, source: RowSource::Text { written, guessed } })
    })
}
