//! Subscribers in xlsx workbooks.

use std::io::{Cursor, Write};

use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use crate::layouts::stored;
use crate::rig::*;

const RELATIONSHIPS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";

/// Cells are separated by commas. One that begins with `#` is a number, and `$` is the shared text.
fn sheet(text: &str) -> String {
    let rows = text.lines().zip(1..).map(|(row, line)| {
        let cells = row.split(',').zip('A'..).map(|(cell, column)| match cell.strip_prefix('#') {
            _ if cell.is_empty() => String::new(),
            _ if cell == "$" => format!("<c r='{column}{line}' t='s'><v>0</v></c>"),
            Some(number) => format!("<c r='{column}{line}'><v>{number}</v></c>"),
            None => format!("<c r='{column}{line}' t='inlineStr'><is><t>{cell}</t></is></c>"),
        });
        format!("<row r='{line}'>{}</row>", cells.collect::<String>())
    });
    format!("<worksheet><sheetData>{}</sheetData></worksheet>", rows.collect::<String>())
}

pub fn workbook(sheets: &[&str], shared: &str, styles: &str) -> Vec<u8> {
    let each = |form: &dyn Fn(usize) -> String| (0..sheets.len()).map(form).collect::<String>();
    let link =
        |id, kind, target: &str| format!("<Relationship Id='r{id}' Type='{RELATIONSHIPS}/{kind}' Target='{target}'/>");
    let names = each(&|n| format!("<sheet name='s{n}' sheetId='{n}' r:id='r{n}'/>"));
    let links = each(&|n| link(n, "worksheet", &format!("worksheets/{n}.xml")));
    let parts = [
        ("_rels/.rels", format!("<Relationships>{}</Relationships>", link(0, "officeDocument", "xl/workbook.xml"))),
        ("xl/workbook.xml", format!("<workbook xmlns:r='{RELATIONSHIPS}'><sheets>{names}</sheets></workbook>")),
        ("xl/_rels/workbook.xml.rels", format!("<Relationships>{links}</Relationships>")),
        ("xl/sharedStrings.xml", format!("<sst><si><t>{shared}</t></si></sst>")),
        ("xl/styles.xml", format!("<styleSheet>{styles}</styleSheet>")),
    ];
    let sheets = sheets.iter().enumerate().map(|(n, text)| (format!("xl/worksheets/{n}.xml"), sheet(text)));
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, xml) in parts.map(|(name, xml)| (name.to_owned(), xml)).into_iter().chain(sheets) {
        zip.start_file(name, SimpleFileOptions::default()).unwrap();
        zip.write_all(xml.replace('\'', "\"").as_bytes()).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

#[tokio::test]
async fn a_workbook_reads_as_its_csv_does() {
    let cards = format!(
        "Cards\n\n,IMSI,MSISDN,Ki,OPc,AMF,IMPI,Password\n,001010000000001,#15555550101,$,{OPC},#8000\n\n,,,,,,alice,{PASSWORD}"
    );
    assert_eq!(stored(workbook(&["Read me\nIMSI,fifteen digits", &cards], K, "")).await, stored(two_rows()).await);
}

#[tokio::test]
async fn what_a_spreadsheet_has_damaged_is_refused_by_row_and_column() {
    let rows =
        format!("imsi,k,opc,password\n\n#1010000000001,,,x\n001010000000002,#1.2E+31,{OPC}\n001010000000003,,,#7");
    let problems = Rig::empty().problems(workbook(&[&rows], "", "")).await;
    let expected = [
        "line 3, column 1 (imsi): must be 14 or 15 digits, not 13; a spreadsheet may have dropped zeros",
        "line 4, column 2 (k): is in scientific notation, so a spreadsheet has rounded it; format the column as text",
        "line 5, column 4 (password): is stored as a number, which drops zeros; type it as text",
    ];
    assert_eq!(problems, expected);
}

#[tokio::test]
async fn a_workbook_that_is_ambiguous_cut_short_or_far_larger_than_it_looks_is_refused() {
    let people = "impi,password\nalice,x";
    let whole = workbook(&[people], "", "");
    for (file, expected) in [
        (workbook(&[people, people], "", ""), "sheets 1 and 2 both list subscribers"),
        (whole[..whole.len() / 2].to_vec(), "damaged or not xlsx"),
        (workbook(&[people], "", &" ".repeat(3 << 20)), "too large when unpacked"),
        (workbook(&[&"$\n".repeat(1100)], &"x".repeat(1 << 16), ""), "too large when unpacked"),
    ] {
        let problems = Rig::empty().problems(file).await;
        assert!(matches!(&problems[..], [only] if only.contains(expected)), "{expected}: {problems:?}");
    }
}
