//! Decodes the bytes of a file into text with LF line ends. The encoding comes from a byte-order mark, or is detected.

use std::borrow::Cow;

use encoding_rs::{Encoding, WINDOWS_1252};

use crate::problem::{Position, Problem};

pub const NOT_UTF8: &str =
    "this character is not UTF-8; save the file as UTF-8, or name its code page, as in --encoding windows-1252";

pub struct Text<'a> {
    pub text: Cow<'a, str>,
    /// The code page was guessed. That is good enough for titles and remarks, but a wrong guess would silently change a
    /// password.
    pub guessed: bool,
}

impl Text<'_> {
    /// The text, unless a line that is not a comment depends on the guess.
    pub fn check_outside_comments(&self) -> Result<&str, Problem> {
        let lines = self.text.lines().zip(1..).take_while(|_| self.guessed);
        let doubtful = lines
            .filter(|(line, _)| !line.trim_start().starts_with('#'))
            .find_map(|(line, number)| Some(Position::new(number, line.find(|c: char| !c.is_ascii())? + 1)));
        doubtful.map_or(Ok(&self.text), |at| Err(at.problem(NOT_UTF8)))
    }
}

/// `code_page` is used only if the bytes are not Unicode.
pub fn decode<'a>(bytes: &'a [u8], code_page: Option<&'static Encoding>) -> Result<Text<'a>, Problem> {
    let mut guessed = false;
    let text = match bytes {
        [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            let message = "this is a workbook of the old kind, or one with a password; save it as xlsx or CSV";
            return Err(Position::START.problem(message));
        }
        [b'`', b'`', b'`', ..] => return Err(Position::START.problem("remove the lines of ``` around the text")),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(Position::START.problem("the file is UTF-32; save it as UTF-8"));
        }
        [0xef, 0xbb, 0xbf, rest @ ..] => utf8(rest)?.into(),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?.into(),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?.into(),
        // Both formats begin with an ASCII character, so a zero byte beside it can only be UTF-16.
        [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?.into(),
        [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?.into(),
        _ if let Ok(text) = str::from_utf8(bytes) => text.into(),
        _ => {
            guessed = code_page.is_none();
            legacy(bytes, code_page.unwrap_or(WINDOWS_1252))?.into()
        }
    };
    let mut text = with_lf(text);
    // DOS marks the end of a file, and files that were joined keep their byte-order marks.
    if text.contains('\u{feff}') || text.ends_with('\u{1a}') {
        text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').replace("\n\u{feff}", "\n").into();
    }
    Ok(Text { text, guessed })
}

fn legacy(bytes: &[u8], code_page: &'static Encoding) -> Result<String, Problem> {
    let (text, malformed) = code_page.decode_without_bom_handling(bytes);
    if malformed {
        let good = text.split(char::REPLACEMENT_CHARACTER).next().unwrap_or_default();
        return Err(end_of(good.to_owned()).problem(format!("this character is not {}", code_page.name())));
    }
    Ok(text.into_owned())
}

fn with_lf(mut text: Cow<'_, str>) -> Cow<'_, str> {
    for line_end in ["\r\n", "\r"] {
        if text.contains(line_end) {
            text = text.replace(line_end, "\n").into();
        }
    }
    text
}

fn utf8(bytes: &[u8]) -> Result<&str, Problem> {
    str::from_utf8(bytes).map_err(|error| {
        let good = String::from_utf8_lossy(&bytes[..error.valid_up_to()]).into_owned();
        end_of(good).problem("this character is not UTF-8; save the file as UTF-8")
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Problem> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let Ok(character) = character else { return Err(end_of(text).problem("this character is not UTF-16")) };
        text.push(character);
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(end_of(text).problem("the file ends inside a UTF-16 character")) }
}

/// The position just after `text`.
fn end_of(text: String) -> Position {
    Position::START.after(&with_lf(text.into()))
}
