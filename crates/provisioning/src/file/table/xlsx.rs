//! Reads the one sheet of an xlsx workbook that lists subscribers. A line is a row of that sheet.

use std::io::{self, Cursor, Read};
use std::panic::catch_unwind;

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};
use csv::StringRecord;
use zip::ZipArchive;

use super::column::{MAX_COLUMNS, is_header, names_a_field};
use super::{CellType, MAX_ROWS_ABOVE_HEADER, Row, RowSource};
use crate::file::options::Options;
use crate::file::tree::Node;
use crate::problem::{Position, Problem, Problems};

const MAX_UNPACKED_SIZE: u64 = 128 << 20;
/// A style takes many times more memory than its XML.
const MAX_STYLES_SIZE: u64 = 2 << 20;
const MAX_CELLS_SIZE: usize = 64 << 20;
const MAX_PARTS: usize = 1000;
const MAX_SHEETS: usize = 32;
/// The bytes that a row and a cell, even an empty one, count for in addition to their text.
const ROW_COST: usize = 64;
const CELL_COST: usize = 4;

type Workbook<'a> = Xlsx<Cursor<&'a [u8]>>;

pub fn recognises(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK\x03\x04")
}

pub fn read(bytes: &[u8], options: &Options, problems: &mut Problems, subscriber: impl FnMut(&Node, &mut Problems)) {
    // The library does arithmetic on numbers from the file without checking all of them.
    let sheet = catch_unwind(|| subscriber_sheet(bytes)).unwrap_or_else(|_| Err(unreadable()));
    let Some((mut above, header)) = problems.note(sheet) else { return };
    let mut rows = above.split_off(header).into_iter();
    let Some(header) = rows.next() else { return };
    let has_comments = header.cells.get(0).is_some_and(|cell| cell.starts_with('#') && cell.trim().len() > 1);
    super::read(above, &header, rows.filter(|row| !(has_comments && row.is_comment())), options, problems, subscriber);
}

/// The library's own message may quote a cell.
fn unreadable() -> Problem {
    Position::START.problem("this is a workbook or an archive that is damaged or not xlsx; save it as xlsx or CSV")
}

fn too_large() -> Problem {
    Position::START.problem("the workbook is too large when unpacked; save it as CSV, or split it")
}

/// The rows of the sheet, and which of them is the header.
fn subscriber_sheet(bytes: &[u8]) -> Result<(Vec<Row<'static>>, usize), Problem> {
    check_unpacked_size(bytes)?;
    let mut workbook = Workbook::new(Cursor::new(bytes)).map_err(|_| unreadable())?;
    let mut sheets = workbook.sheets_metadata().to_vec();
    sheets.retain(|sheet| sheet.typ == SheetType::WorkSheet && sheet.visible == SheetVisible::Visible);
    if sheets.len() > MAX_SHEETS {
        return Err(Position::START.problem(format!("the workbook has over {MAX_SHEETS} sheets")));
    }

    let (mut allowance, mut first_line) = (MAX_CELLS_SIZE, None);
    let (mut sure, mut doubtful) = (Vec::new(), Vec::new());
    for (sheet, number) in sheets.iter().zip(1_usize..) {
        let rows = rows(&mut workbook, &sheet.name, &mut allowance)?;
        first_line = first_line.or(rows.first().map(|row| row.line));
        let top = || rows.iter().take(MAX_ROWS_ABOVE_HEADER + 1);
        if let Some(header) = top().position(|row| is_header(&row.cells)) {
            sure.push((number, rows, header));
        } else if let Some(header) = top().position(|row| names_a_field(&row.cells)) {
            doubtful.push((number, rows, header));
        }
    }
    let mut found = if sure.is_empty() { doubtful } else { sure }.into_iter();
    match (found.next(), found.next()) {
        (Some((_, rows, header)), None) => Ok((rows, header)),
        (Some((first, ..)), Some((second, ..))) => Err(Position::START
            .problem(format!("sheets {first} and {second} both list subscribers; hide or remove all but one"))),
        (None, _) => Err(super::no_header(first_line)),
    }
}

/// Unpacks everything once without keeping it, since the sizes that an archive states need not be true.
fn check_unpacked_size(bytes: &[u8]) -> Result<(), Problem> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(|_| unreadable())?;
    if archive.len() > MAX_PARTS {
        return Err(too_large());
    }
    let mut left = MAX_UNPACKED_SIZE;
    for index in 0..archive.len() {
        let part = archive.by_index(index).map_err(|_| unreadable())?;
        let is_styles = part.name_raw().to_ascii_lowercase().ends_with(b"styles.xml");
        let limit = if is_styles { left.min(MAX_STYLES_SIZE) } else { left };
        let size = io::copy(&mut part.take(limit + 1), &mut io::sink()).map_err(|_| unreadable())?;
        if size > limit {
            return Err(too_large());
        }
        left -= size;
    }
    Ok(())
}

/// The rows that are not blank. Many cells can share one long text, so `allowance` bounds what they add up to.
fn rows(workbook: &mut Workbook, sheet: &str, allowance: &mut usize) -> Result<Vec<Row<'static>>, Problem> {
    let mut cells = workbook.worksheet_cells_reader(sheet).map_err(|_| unreadable())?;
    let mut spend = |cost: usize| allowance.checked_sub(cost).map(|left| *allowance = left).ok_or_else(too_large);
    let mut rows: Vec<Row> = Vec::new();
    while let Some(cell) = cells.next_cell().map_err(|_| unreadable())? {
        let (line, index) = (cell.get_position().0 as usize + 1, cell.get_position().1 as usize);
        let (text, typed) = cell_text(cell.get_value());
        spend(CELL_COST + text.len())?;
        if text.trim().is_empty() {
            continue;
        }
        if index >= MAX_COLUMNS {
            return Err(Position::new(line, index + 1).problem(format!("a value beyond column {MAX_COLUMNS}")));
        }
        if rows.last().is_none_or(|row| row.line != line) {
            spend(ROW_COST)?;
            rows.push(Row { line, cells: StringRecord::new(), source: RowSource::Sheet(Vec::new()) });
        }
        let Some(Row { cells, source: RowSource::Sheet(not_text), .. }) = rows.last_mut() else { continue };
        let skipped = index.checked_sub(cells.len()).ok_or_else(unreadable)?;
        spend(CELL_COST * skipped)?;
        cells.extend(std::iter::repeat_n("", skipped).chain([text.as_str()]));
        not_text.extend(typed.map(|typed| (index + 1, typed)));
    }
    Ok(rows)
}

fn cell_text(value: &DataRef) -> (String, Option<CellType>) {
    match value {
        DataRef::Empty => (String::new(), None),
        DataRef::String(text) => (text.clone(), None),
        DataRef::SharedString(text) => ((*text).to_owned(), None),
        DataRef::Int(number) => (number.to_string(), Some(CellType::Number)),
        // A spreadsheet keeps 15 digits, and shows a longer number as it would in CSV.
        DataRef::Float(number) if number.abs() >= 1e15 => {
            (format!("{number:E}").replace('E', "E+"), Some(CellType::Number))
        }
        DataRef::Float(number) => (number.to_string(), Some(CellType::Number)),
        DataRef::Bool(truth) => (truth.to_string(), Some(CellType::Other)),
        _ => ("?".to_owned(), Some(CellType::Other)),
    }
}
