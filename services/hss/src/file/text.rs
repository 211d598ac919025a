//! Turns the bytes of a file into text with LF line ends, in the encoding that the file marks or makes plain.

use super::tree::Position;
use crate::wire::Problem;

pub fn decode(bytes: &[u8]) -> Result<String, Problem> {
    let text = match bytes {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            return Err(Position::START.problem("this is a workbook or an archive, not text; save it as CSV"));
        }
        [b'`', b'`', b'`', ..] => return Err(Position::START.problem("remove the lines of ``` around the text")),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(Position::START.problem("the file is UTF-32; save it as UTF-8"));
        }
        [0xef, 0xbb, 0xbf, rest @ ..] => utf8(rest)?,
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        // Both formats begin with an ASCII character, so a zero byte beside it can only be UTF-16.
        [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    Ok(with_lf(text))
}

fn with_lf(text: String) -> String {
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text }
}

/// A code page is not guessed: the wrong one would silently change a password.
fn utf8(bytes: &[u8]) -> Result<String, Problem> {
    let Some(chunk) = bytes.utf8_chunks().next() else { return Ok(String::new()) };
    let text = chunk.valid().to_owned();
    if chunk.invalid().is_empty() {
        Ok(text)
    } else {
        Err(end_of(text).problem("this character is not UTF-8; save the file as UTF-8"))
    }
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
    let text = with_lf(text);
    let last_line = text.rsplit('\n').next().unwrap_or_default();
    Position::new(text.matches('\n').count() + 1, last_line.chars().count() + 1)
}
