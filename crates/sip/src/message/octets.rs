//! Header bytes that are not UTF-8, such as a Latin-1 display name, which a proxy must pass on unchanged.
//!
//! Inside a message each such byte is one character of a private-use block, and on the wire it is the byte again. So a
//! value stays a `str`, and is still exact after it has been copied to another message or stored.

use std::borrow::Cow;

/// The bytes 0x80 to 0xFF are U+10FE80 to U+10FEFF. No character stands for an ASCII byte, so none can hide a line
/// break or a quote.
const BASE: u32 = 0x10_FE00;
/// The first byte of each of those characters in UTF-8.
const LEAD: u8 = 0xF4;

fn stand_in(byte: u8) -> char {
    char::from_u32(BASE + u32::from(byte)).unwrap_or(char::REPLACEMENT_CHARACTER)
}

fn byte_of(character: char) -> Option<u8> {
    u8::try_from(u32::from(character).checked_sub(BASE)?).ok().filter(|byte| !byte.is_ascii())
}

pub(super) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes)
        && memchr::memchr(LEAD, bytes).is_none()
    {
        return Cow::Borrowed(text);
    }
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match byte_of(character) {
                // If the sender used a character of this block, each of its four bytes gets a stand-in.
                Some(_) => text.extend(character.encode_utf8(&mut [0; 4]).bytes().map(stand_in)),
                None => text.push(character),
            }
        }
        text.extend(chunk.invalid().iter().copied().map(stand_in));
    }
    Cow::Owned(text)
}

/// Undoes [`decode`] in `head`, which is UTF-8.
pub(super) fn encode(head: &mut Vec<u8>) {
    if memchr::memchr(LEAD, head).is_none() {
        return;
    }
    let text = std::mem::take(head);
    for character in String::from_utf8_lossy(&text).chars() {
        match byte_of(character) {
            Some(byte) => head.push(byte),
            None => head.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
}
