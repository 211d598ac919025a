//! Reads the rows of a table, from text or from a workbook, into one node each, by the names in its header.

pub mod batch;
pub mod column;
pub mod csv;
pub mod formula;
pub mod xlsx;

use std::borrow::Cow;

use ::csv::StringRecord;

use self::column::{COLUMNS, Column, EXPORT_COLUMNS, MAX_COLUMNS, is_misspelt};
use super::options::Options;
use super::text::NOT_UTF8;
use super::tree::{Node, Value, is_name, unknown};
use crate::problem::{FieldPosition, OUT_OF_SERVICE, Position, Problem, Problems, WarningKind};

/// How far down the header is looked for.
pub const MAX_ROWS_ABOVE_HEADER: usize = 100;
/// A spreadsheet may save this many columns, however few of them are used.
const SHEET_WIDTH: usize = 1 << 14;
/// How many of the columns that are left out a warning names.
const MAX_LEFT_OUT: usize = 20;

pub struct Row<'a> {
    pub line: usize,
    pub cells: StringRecord,
    pub source: RowSource<'a>,
}

pub enum RowSource<'a> {
    Text {
        /// As it is in the file, with its quotes.
        written: &'a str,
        /// The file's code page is not known, so only its ASCII is sure to be right.
        guessed: bool,
    },
    /// The cells that are not text, each with its column.
    Sheet(Vec<(usize, CellType)>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CellType {
    Number,
    /// A date, a truth value or a formula's error.
    Other,
}

impl Row<'_> {
    /// Whether `cell` was written between a pair of quotes, or needs none.
    fn quotes(&self, cell: &str) -> bool {
        match self.source {
            RowSource::Text { written, .. } => written.contains(&format!("\"{}\"", cell.replace('"', "\"\""))),
            RowSource::Sheet(_) => true,
        }
    }

    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.trim().is_empty()).count()
    }

    pub fn is_comment(&self) -> bool {
        let first = self.cells.get(0).and_then(|cell| cell.trim().strip_prefix('#'));
        first.is_some_and(|rest| self.filled() == 1 || !is_sheet_error(rest))
    }

    /// Refuses a value that may not be what was typed.
    fn check_intact(&self, cell: &str, position: FieldPosition) -> Result<(), Problem> {
        match &self.source {
            // A user's name is only displayed, so there a wrongly guessed code page is only a warning.
            RowSource::Text { written, guessed: true } if position.field != "name" => {
                let is_doubtful = |c: &char| !c.is_ascii() && (*c != '\u{a0}' || position.field == "password");
                let Some(index) = cell.chars().position(|c| is_doubtful(&c)) else { return Ok(()) };
                let start = written.split_once(cell).map_or(0, |(before, _)| before.chars().count());
                Err(Position::new(self.line, start + index + 1).problem(NOT_UTF8))
            }
            RowSource::Text { .. } => Ok(()),
            RowSource::Sheet(typed) => match typed.iter().find(|(column, _)| *column == position.at.column as usize) {
                Some((_, CellType::Other)) => {
                    Err(position.problem("is a date, a truth value or an error; type it as text"))
                }
                Some(_) if matches!(position.field, "password" | "line_id" | "impi") => {
                    Err(position.problem("is stored as a number, which drops zeros; type it as text"))
                }
                _ => Ok(()),
            },
        }
    }
}

/// What follows the `#` of a cell that a spreadsheet could not evaluate or display, in any language: `#N/A`, `#NV`,
/// `#REF!`, `#NAME?` or `#####`.
fn is_sheet_error(rest: &str) -> bool {
    let is_upper_case = !rest.contains(|c: char| c.is_lowercase() || c.is_whitespace());
    let is_not_available = rest == "NV" || rest.chars().nth(1) == Some('/');
    is_upper_case && (rest.ends_with(['!', '?']) || is_not_available || rest.starts_with("##") && rest.ends_with('#'))
}

/// Without a header the first row holds a subscriber's secrets, which must not be quoted as unknown columns.
pub fn no_header(first_line: Option<usize>) -> Problem {
    let Some(line) = first_line else { return Position::START.problem("the file is empty") };
    Position::new(line, 1).problem(format!("the first row must name the columns, from: {}", COLUMNS.join(", ")))
}

pub fn read<'a>(
    above: impl IntoIterator<Item = Row<'a>>,
    header: &Row,
    rows: impl IntoIterator<Item = Row<'a>>,
    options: &Options,
    problems: &mut Problems,
    mut subscriber: impl FnMut(&Node, &mut Problems),
) {
    let Some(header) = Header::read(header, options, problems) else { return };
    if let Some(stray) = above.into_iter().find(|row| header.could_hold(row)) {
        let message = format!("this row is above the header on line {}; move or remove it", header.line);
        return problems.add(Position::new(stray.line, 1).problem(message));
    }
    for row in rows.into_iter().filter(|row| !header.skips(row)) {
        if problems.is_full() {
            return;
        }
        if let Some(node) = header.node(&row, problems) {
            subscriber(&node, problems);
        }
    }
}

struct Header {
    line: usize,
    columns: Vec<Column>,
    /// How many columns there are up to the last that has a name.
    named: usize,
    /// The names have spaces around them, so the file is laid out that way.
    padded: bool,
    /// It is a list of SIM cards.
    has_cards: bool,
    /// Neither a column nor an option gives OP or OPc.
    lacks_op: bool,
    /// It is our own export, whose numbers are global though they have no `+`.
    is_export: bool,
    /// It is a table of PyHSS, whose SQN is decimal and whose `algo` is for 2G only.
    is_pyhss: bool,
}

impl Header {
    fn read(row: &Row, options: &Options, problems: &mut Problems) -> Option<Self> {
        let before = problems.count();
        let mut named: Vec<Option<Column>> = row.cells.iter().take(SHEET_WIDTH).map(Column::named).collect();
        // If there is an `op_type` column, a single `op` or `opc` column holds both kinds.
        let is_op = |column: &&mut Column| matches!(column, Column::Field("op" | "opc"));
        if named.contains(&Some(Column::OpType))
            && let [only] = &mut named.iter_mut().flatten().filter(is_op).collect::<Vec<_>>()[..]
        {
            **only = Column::OpOrOpc;
        }
        let has = |column| named.contains(&Some(column));
        let has_cards = has(Column::Field("imsi")) && has(Column::Field("k"));

        let is_pyhss = has(Column::PyHssId);
        // Vendors and offices add columns of their own, which are left out. That is safe only if the file has
        // credentials: otherwise an unknown column may be meant as `password`.
        let may_have_others = has_cards || is_pyhss || has(Column::Field("password"));

        let (mut columns, mut left_out) = (Vec::with_capacity(named.len()), Vec::new());
        for ((cell, column), number) in row.cells.iter().map(str::trim).zip(&named).zip(1..) {
            let at = Position::new(row.line, number);
            match column.map(|column| (column, column.name())) {
                Some((column, Some(name))) if columns.contains(&column) => {
                    problems.add(at.problem(format!("the column `{name}` is there twice")));
                }
                Some((Column::OpOrOpc, _)) if !has(Column::OpType) => {
                    problems.add(at.problem("this column may hold OP or OPc; name it `op` or `opc`, or add `op_type`"));
                }
                Some((column, _)) => columns.push(column),
                None if cell.is_empty() => columns.push(Column::Nameless),
                None if may_have_others && number <= MAX_COLUMNS && !is_misspelt(cell, &named) => {
                    left_out.push((cell, at));
                    columns.push(Column::Ignored);
                }
                None => problems.add(at.problem(unknown("column", cell, COLUMNS))),
            }
            if problems.is_full() {
                break;
            }
        }
        if let [(cell, at), others @ ..] = &left_out[..] {
            problems.warn(WarningKind::LeftOutColumn, at.problem(left_out_message(cell, others)));
        }
        let gives_op = [Column::Field("op"), Column::Field("opc"), Column::OpOrOpc].into_iter().any(has);
        // With a faulty header, every row would give misleading problems.
        (problems.count() == before).then(|| Self {
            line: row.line,
            named: columns.iter().rposition(|column| *column != Column::Nameless).map_or(0, |index| index + 1),
            columns,
            padded: row.cells.iter().any(|cell| cell != cell.trim()),
            has_cards,
            lacks_op: !gives_op && options.op.is_none() && !options.lacks_op_flag,
            is_export: EXPORT_COLUMNS.iter().all(|name| row.cells.iter().any(|cell| cell.trim() == *name)),
            is_pyhss,
        })
    }

    /// Whether a row above the header may be a subscriber, in a sheet that was sorted together with its header.
    fn could_hold(&self, row: &Row) -> bool {
        let is_long_number = |cell: &str| cell.split(|c: char| !c.is_ascii_hexdigit()).any(|run| run.len() >= 13);
        let fits = row.filled() > 1 && row.cells.len() >= self.named;
        let gives = |name| self.cell(row, Column::Field(name)).is_some_and(|(cell, _)| !cell.is_empty());
        // A card needs three cells, so a row with two is a title, unless it gives another kind of credential.
        let is_sparse =
            self.has_cards && row.filled() < 3 && !["password", "ha1", "ip", "line_id"].into_iter().any(gives);
        !row.is_comment() && (fits && !is_sparse || row.filled() > 1 && row.cells.iter().any(is_long_number))
    }

    /// A comment, a rule, or the header again where two files were joined. A name or a password may begin with `#`.
    fn skips(&self, row: &Row) -> bool {
        let starts_with_digits = matches!(self.columns.first(), Some(Column::Field("imsi" | "msisdn" | "k")));
        let is_rule = |cell: &str| cell.trim().len() > 2 && cell.trim().bytes().all(|byte| b"-=*:+".contains(&byte));
        let repeats = |(cell, column): (&str, &Column)| Column::named(cell).is_none_or(|named| named == *column);
        row.is_comment() && (starts_with_digits || row.cells.len() < self.named || row.filled() == 1 && self.has_cards)
            || self.has_cards && row.cells.iter().all(|cell| cell.trim().is_empty() || is_rule(cell))
            || self.cell(row, Column::Field("imsi")).is_some_and(|(cell, _)| {
                !cell.ends_with(|c: char| c.is_ascii_digit())
                    && Column::named(cell) == Some(Column::Field("imsi"))
                    && row.cells.iter().zip(&self.columns).all(repeats)
            })
    }

    fn cell<'r>(&self, row: &'r Row, wanted: Column) -> Option<(&'r str, Position)> {
        let index = self.columns.iter().position(|column| *column == wanted)?;
        Some((row.cells.get(index)?.trim(), Position::new(row.line, index + 1)))
    }

    fn node(&self, row: &Row, problems: &mut Problems) -> Option<Node> {
        let (expected, found) = (self.columns.len(), row.cells.len());
        // With a cell too few or too many, there is no telling which values are in the wrong column.
        if found < self.named && matches!(row.source, RowSource::Text { .. })
            || row.cells.iter().skip(expected).any(|cell| !cell.trim().is_empty())
        {
            let message = format!("the row has {found} cells and the header has {expected}");
            problems.add(Position::new(row.line, found.min(expected) + 1).problem(message));
            return None;
        }

        let before = problems.count();
        let mut entries = Vec::with_capacity(COLUMNS.len());
        // A sheet's row ends at its last value.
        let cells = row.cells.iter().chain(std::iter::repeat(""));
        for ((column, cell), number) in self.columns.iter().zip(cells).zip(1..) {
            let at = Position::new(row.line, number);
            let name = match *column {
                Column::Field(name) if self.is_empty(cell, name) => {
                    entries.push((Node::text(at, name), Node::text(at, "")));
                    continue;
                }
                _ if self.is_empty(cell, "") => continue,
                Column::Algorithm if self.is_pyhss && cell.trim().parse::<u8>().is_ok() => continue,
                Column::Field("k") if self.lacks_op => {
                    let position = FieldPosition { at: Position::new(self.line, number), field: "k" };
                    Err(position.problem("needs opc or op, and the file has neither; give the cards' OP with --op"))
                }
                Column::Field(name) => Ok(name),
                Column::OpOrOpc => self.op_type(row),
                _ => {
                    check_unstored_cell(*column, cell, row, at, problems);
                    continue;
                }
            };
            let entry = name.and_then(|field| {
                let position = FieldPosition { at, field };
                if field == "name" && !cell.is_ascii() && matches!(row.source, RowSource::Text { guessed: true, .. }) {
                    let message = "is not UTF-8, and is read as windows-1252; name another code page with --encoding";
                    problems.warn(WarningKind::CodePage, position.problem(message));
                }
                let text = self.value(cell, row, position)?;
                Ok((Node::text(at, field), Node::text(at, &text)))
            });
            entries.extend(problems.note(entry));
        }
        (problems.count() == before).then(|| Node { at: Position::new(row.line, 1), value: Value::Map(entries.into()) })
    }

    /// MySQL prints `NULL` for an empty cell, and writes `\N` into a file.
    fn is_empty(&self, cell: &str, field: &str) -> bool {
        let is_from_database = (self.has_cards || self.is_pyhss) && !self.is_export && field != "password";
        cell.trim().is_empty() || is_from_database && matches!(cell.trim(), "NULL" | "\\N")
    }

    fn op_type(&self, row: &Row) -> Result<&'static str, Problem> {
        let (kind, at) = self.cell(row, Column::OpType).unwrap_or(("", Position::new(row.line, 1)));
        let name = ["op", "opc"].into_iter().find(|name| name.eq_ignore_ascii_case(kind));
        name.ok_or_else(|| FieldPosition { at, field: "op_type" }.problem("must be op or opc"))
    }

    fn value<'a>(&self, cell: &'a str, row: &Row, position: FieldPosition) -> Result<Cow<'a, str>, Problem> {
        row.check_intact(cell, position)?;
        let text = formula::unescape(cell.trim());
        match position.field {
            "password" => self.password(cell, row).map(Cow::from).map_err(|message| position.problem(message)),
            "name" if cell.contains('\n') && !row.quotes(cell) => Err(position.problem("a quote is not closed")),
            "name" => Ok(text.replace(['\n', '\r', '\t'], " ").into()),
            "msisdn" if self.is_export && text.bytes().all(|byte| byte.is_ascii_digit()) => {
                Ok(format!("+{text}").into())
            }
            "sqn" if self.is_pyhss => {
                let sqn: u64 = text.parse().map_err(|_| position.problem("must be a decimal number"))?;
                Ok(format!("{sqn:x}").into())
            }
            _ => Ok(text),
        }
    }

    /// Spaces around other values mean nothing, but a password may begin or end with one.
    fn password<'a>(&self, cell: &'a str, row: &Row) -> Result<&'a str, &'static str> {
        let RowSource::Text { written, .. } = row.source else {
            return if cell == cell.trim() { Ok(cell) } else { Err("begins or ends with a space; remove it") };
        };
        if row.quotes(cell) {
            Ok(cell)
        } else if cell.contains('\n') || !written.contains(cell) {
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

fn left_out_message(first: &str, others: &[(&str, Position)]) -> String {
    let name = |(cell, at): &(&str, Position)| if is_name(cell) { format!("`{cell}`") } else { at.column.to_string() };
    let mut names: Vec<_> = others.iter().take(MAX_LEFT_OUT).map(name).collect();
    if others.is_empty() {
        return format!("left out: {}", unknown("column", first, COLUMNS));
    }
    names.extend((others.len() > MAX_LEFT_OUT).then(|| format!("and {} more", others.len() - MAX_LEFT_OUT)));
    format!("left out: {}; also left out: {}", unknown("column", first, COLUMNS), names.join(", "))
}

/// Checks a cell whose value is not stored.
fn check_unstored_cell(column: Column, cell: &str, row: &Row, at: Position, problems: &mut Problems) {
    let word = || cell.trim().trim_matches('"').to_ascii_lowercase();
    match column {
        _ if cell.contains('\n') && !row.quotes(cell) => problems.add(at.problem("a quote is not closed")),
        Column::Nameless => problems.add(at.problem("a value in a column that has no name")),
        Column::Algorithm if !matches!(&*word(), "mil" | "milenage") => {
            let known = ["xor", "tuak", "comp128"].into_iter().find(|name| word().starts_with(name));
            let name = known.map_or("another algorithm".to_owned(), str::to_uppercase);
            let message = format!("the card uses {name}, and only Milenage is supported; remove the row");
            problems.add(FieldPosition { at, field: "algorithm" }.problem(message));
        }
        Column::Status
            if matches!(&*word(), "inactive" | "disabled" | "suspended" | "barred" | "false" | "no" | "0") =>
        {
            problems.warn(WarningKind::OutOfService, at.problem(OUT_OF_SERVICE));
        }
        _ => {}
    }
}
