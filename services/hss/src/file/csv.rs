//! Reads a CSV file into one node for each row, by the names in its header.

use std::borrow::Cow;

use csv::{ReaderBuilder, StringRecord};

use super::subscriber::COLUMNS;
use super::tree::{Node, Place, Position, Problems, Value, unknown};
use crate::wire::Problem;

/// A spreadsheet runs a cell that begins with one of these, except the apostrophe, which is how to stop it.
const NEEDS_APOSTROPHE: [char; 5] = ['=', '+', '-', '@', '\''];

/// Columns for people to read. Any other unknown one is an error, since it may be a misspelt `password`.
const REMARKS: [&str; 7] = ["comment", "comments", "description", "note", "notes", "remark", "remarks"];
/// How far down the header is looked for.
const MAX_ROWS_ABOVE_HEADER: usize = 20;

/// `cell` as a spreadsheet will show it and not run it. [`read`] undoes this.
pub fn inert(cell: &str) -> Cow<'_, str> {
    if cell.starts_with(NEEDS_APOSTROPHE) { format!("'{cell}").into() } else { cell.into() }
}

pub fn read(text: &str, problems: &mut Problems, mut subscriber: impl FnMut(&Node, &mut Problems)) {
    let Some((header, rows)) = problems.note(find_header(text)) else { return };
    let Some(header) = Header::read(&header, problems) else { return };
    for row in rows {
        if problems.is_full() {
            return;
        }
        if let Some(node) = header.node(&row, problems) {
            subscriber(&node, problems);
        }
    }
}

struct Row<'a> {
    line: usize,
    cells: StringRecord,
    /// As it is in the file, with its quotes.
    written: &'a str,
}

impl Row<'_> {
    /// Whether `cell` was written between a pair of quotes.
    fn quotes(&self, cell: &str) -> bool {
        self.written.contains(&format!("\"{}\"", cell.replace('"', "\"\"")))
    }

    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.trim().is_empty()).count()
    }
}

/// The first row that names a column, and the rows below it. A title or Excel's `sep=;` may stand above it.
fn find_header(text: &str) -> Result<(Row<'_>, impl Iterator<Item = Row<'_>>), Problem> {
    let mut rows = rows(text);
    let mut above: Vec<Row> = Vec::new();
    while above.len() <= MAX_ROWS_ABOVE_HEADER
        && let Some(row) = rows.next()
    {
        if row.cells.iter().all(|cell| column_named(cell).is_none()) {
            above.push(row);
        } else if let Some(stray) = above.iter().find(|row| row.filled() > 1) {
            // It may be a subscriber, in a sheet that was sorted together with its header.
            let message = format!("this row is above the header on line {}; move or remove it", row.line);
            return Err(Position::new(stray.line, 1).problem(message));
        } else {
            return Ok((row, rows));
        }
    }
    // Without a header the first row holds a subscriber's secrets, which must not be quoted as unknown columns.
    let first = above.first().ok_or_else(|| Position::START.problem("the file is empty"))?;
    Err(Position::new(first.line, 1)
        .problem(format!("the first row must name the columns, from: {}", COLUMNS.join(", "))))
}

fn column_named(cell: &str) -> Option<&'static str> {
    let name = cell.trim().trim_matches('"').replace([' ', '-'], "_");
    COLUMNS.iter().copied().find(|known| known.eq_ignore_ascii_case(&name))
}

/// The rows that are not blank.
fn rows(text: &str) -> impl Iterator<Item = Row<'_>> {
    let mut reader =
        ReaderBuilder::new().delimiter(delimiter(text)).has_headers(false).flexible(true).from_reader(text.as_bytes());
    let (mut offset, mut next_line) = (0, 1);
    let rows = std::iter::from_fn(move || {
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
        Some(Row { line, cells, written })
    });
    rows.filter(|row| row.filled() > 0)
}

/// No column has a delimiter in its name, so the header shows which one the file uses.
fn delimiter(text: &str) -> u8 {
    let mut lines = text.lines().filter(|line| line.contains(char::is_alphanumeric)).take(MAX_ROWS_ABOVE_HEADER + 1);
    let header =
        lines.find(|line| line.split([',', ';', '\t']).any(|cell| column_named(cell).is_some())).unwrap_or_default();
    [b',', b';', b'\t'].into_iter().find(|delimiter| header.as_bytes().contains(delimiter)).unwrap_or(b',')
}

struct Header {
    columns: Vec<Column>,
    /// The names have spaces around them, so the file is laid out that way.
    padded: bool,
}

enum Column {
    Known {
        name: &'static str,
        key: Node,
    },
    Remarks,
    /// Spreadsheets leave these behind.
    Nameless,
}

impl Header {
    fn read(row: &Row, problems: &mut Problems) -> Option<Self> {
        let before = problems.count();
        let mut seen = Vec::new();
        let columns = row.cells.iter().zip(1..).map(|(cell, column)| {
            let at = Position::new(row.line, column);
            let message = match column_named(cell) {
                Some(name) if seen.contains(&name) => format!("the column `{name}` is there twice"),
                Some(name) => {
                    seen.push(name);
                    return Column::Known { name, key: Node::text(at, name) };
                }
                None if cell.trim().is_empty() => return Column::Nameless,
                None if REMARKS.iter().any(|name| name.eq_ignore_ascii_case(cell.trim())) => return Column::Remarks,
                None => unknown("column", cell.trim(), COLUMNS),
            };
            problems.add(at.problem(message));
            Column::Nameless
        });
        let columns = columns.collect();
        let padded = row.cells.iter().any(|cell| cell != cell.trim());
        // Rows read without one of their columns would only add problems that are not theirs.
        (problems.count() == before).then_some(Self { columns, padded })
    }

    fn node(&self, row: &Row, problems: &mut Problems) -> Option<Node> {
        let (expected, found) = (self.columns.len(), row.cells.len());
        let named = self.columns.iter().rposition(|column| !matches!(column, Column::Nameless)).map_or(0, |i| i + 1);
        // With a cell too few or too many, there is no telling which values are in the wrong column.
        if found < named || row.cells.iter().skip(expected).any(|cell| !cell.trim().is_empty()) {
            let message = format!("the row has {found} cells and the header has {expected}");
            problems.add(Position::new(row.line, found.min(expected) + 1).problem(message));
            return None;
        }

        let before = problems.count();
        let mut entries = Vec::with_capacity(expected);
        for ((column, cell), number) in self.columns.iter().zip(&row.cells).zip(1..) {
            let at = Position::new(row.line, number);
            match column {
                _ if cell.trim().is_empty() => {}
                Column::Known { name: "password", key } => match self.password(cell, row) {
                    Ok(password) => entries.push((key.clone(), Node::text(at, password))),
                    Err(message) => problems.add(Place { at, field: "password" }.problem(message)),
                },
                Column::Known { key, .. } => {
                    let cell = cell.trim();
                    let text = cell.strip_prefix('\'').filter(|rest| rest.starts_with(NEEDS_APOSTROPHE));
                    entries.push((key.clone(), Node::text(at, text.unwrap_or(cell))));
                }
                Column::Remarks if cell.contains('\n') && !row.quotes(cell) => {
                    problems.add(at.problem("a quote is not closed"))
                }
                Column::Remarks => {}
                Column::Nameless => problems.add(at.problem("a value in a column that has no name")),
            }
        }
        (problems.count() == before).then(|| Node { at: Position::new(row.line, 1), value: Value::Map(entries.into()) })
    }

    /// Spaces around other values mean nothing, but a password may begin or end with one.
    fn password<'a>(&self, cell: &'a str, row: &Row) -> Result<&'a str, &'static str> {
        if row.quotes(cell) {
            Ok(cell)
        } else if cell.contains('\n') || !row.written.contains(cell) {
            Err("begins with a quote and does not end with one; put it in quotes, and double each quote inside")
        } else if cell == cell.trim() {
            Ok(cell)
        } else if cell.trim_start().starts_with('"') {
            Err("has a space before its opening quote; remove the space")
        } else if self.padded {
            Ok(cell.trim())
        } else {
            Err("begins or ends with a space; remove it, or put the cell in quotes to keep it")
        }
    }
}
