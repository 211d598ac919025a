//! The header lines of one message, kept as positions in the text that arrived.
//!
//! An edit writes its line to a side buffer and repoints one entry, so all other lines leave byte for byte as they
//! came, and copies of a message share the text that arrived.

use std::fmt::{self, Write};
use std::ops::Range;
use std::sync::Arc;

use super::name::{HeaderName, INEXACT, key_of, long_form};
use crate::view::text::{list_elements, split_outside_quotes, trim};

/// Room for what one hop adds, in one allocation.
const SPARE_BYTES: usize = 512;
const SPARE_LINES: usize = 6;

/// A range of the received text followed by the side buffer, as if the two were one string.
#[derive(Clone, Copy)]
pub(super) struct Span {
    start: u32,
    end: u32,
}

impl From<Range<usize>> for Span {
    fn from(range: Range<usize>) -> Self {
        // The parser refuses a message whose positions would not fit.
        Self { start: range.start as u32, end: range.end as u32 }
    }
}

#[derive(Clone, Copy)]
struct Line {
    key: u64,
    /// The whole line with its CRLF, as it goes on the wire.
    wire: Span,
    name: Span,
    /// Trimmed and unfolded.
    value: Span,
}

/// What [`Headers::rewrite`] does with one line.
#[derive(Debug)]
pub enum Edit {
    Keep,
    Drop,
    Replace(String),
}

/// Values are read trimmed and unfolded. In a value being written, CR and LF become spaces, so it stays one line.
#[derive(Default)]
pub struct Headers {
    received: Arc<str>,
    written: String,
    lines: Vec<Line>,
    /// A filter with the [`bit_of`] each name that has ever had a line. It speeds up the many look-ups of absent
    /// headers.
    seen: u64,
}

/// A copy gets spare capacity, because most copies are edited next.
impl Clone for Headers {
    fn clone(&self) -> Self {
        self.with_lines(self.lines.iter().copied())
    }
}

impl Headers {
    /// The value of the first line so named.
    pub fn get(&self, name: HeaderName) -> Option<&str> {
        self.all(name).next()
    }

    /// The value of each line so named.
    pub fn all(&self, name: HeaderName) -> impl Iterator<Item = &str> {
        self.candidates(name).filter(move |line| self.is_named(line, name)).map(|line| self.text(line.value))
    }

    /// The elements of a comma list, over all its lines. Not for the authentication headers, which are not lists.
    pub fn list(&self, name: HeaderName) -> impl Iterator<Item = &str> {
        self.all(name).flat_map(list_elements).filter(|element| !element.is_empty())
    }

    /// Each line's name, in its long form, and value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.lines.iter().map(|line| (long_form(self.text(line.name)), self.text(line.value)))
    }

    pub fn contains(&self, name: HeaderName) -> bool {
        self.position(name).is_some()
    }

    /// Whether a list such as Supported holds `token`, in any case.
    pub fn has_token(&self, name: HeaderName, token: &str) -> bool {
        self.list(name).any(|element| element.eq_ignore_ascii_case(token))
    }

    /// Adds a line after all others. `format_args!` as the value needs no allocation of its own.
    pub fn append(&mut self, name: HeaderName, value: impl fmt::Display) {
        let line = self.write_line(name, value);
        self.lines.push(line);
    }

    /// Adds a line before the first one so named, or else before all others.
    pub fn prepend(&mut self, name: HeaderName, value: impl fmt::Display) {
        let line = self.write_line(name, value);
        self.lines.insert(self.position(name).unwrap_or(0), line);
    }

    /// Makes this the only line so named, in the place of the first.
    pub fn set(&mut self, name: HeaderName, value: impl fmt::Display) {
        let at = self.position(name).unwrap_or(self.lines.len());
        self.remove(name);
        let line = self.write_line(name, value);
        self.lines.insert(at, line);
    }

    /// Removes every line so named.
    pub fn remove(&mut self, name: HeaderName) {
        if !self.contains(name) {
            return;
        }
        let mut lines = std::mem::take(&mut self.lines);
        lines.retain(|line| !self.is_named(line, name));
        self.lines = lines;
    }

    /// Removes what [`list`](Self::list) yields first, and its line if nothing else is on it.
    pub fn remove_first_element(&mut self, name: HeaderName) {
        match self.first_element_line(name) {
            Some((at, "")) => drop(self.lines.remove(at)),
            Some((at, others)) => {
                let others = others.to_owned();
                self.lines[at] = self.write_line(name, others);
            }
            None => {}
        }
    }

    /// Keeps, drops or replaces each line so named, in place.
    pub fn rewrite(&mut self, name: HeaderName, mut edit: impl FnMut(&str) -> Edit) {
        let mut lines = std::mem::take(&mut self.lines);
        lines.retain_mut(|line| {
            if self.is_named(line, name) {
                match edit(self.text(line.value)) {
                    Edit::Keep => {}
                    Edit::Drop => return false,
                    Edit::Replace(value) => *line = self.write_line(name, value),
                }
            }
            true
        });
        self.lines = lines;
    }

    /// The line that holds the first element of a list, and the elements after it on that line.
    fn first_element_line(&self, name: HeaderName) -> Option<(usize, &str)> {
        let filler = [',', ' ', '\t'];
        self.lines.iter().enumerate().filter(|(_, line)| self.is_named(line, name)).find_map(|(at, line)| {
            let (first, others) = split_outside_quotes(self.text(line.value).trim_start_matches(filler), b',');
            (!first.is_empty()).then(|| (at, others.unwrap_or("").trim_start_matches(filler)))
        })
    }

    fn position(&self, name: HeaderName) -> Option<usize> {
        self.candidates(name).position(|line| self.is_named(line, name))
    }

    /// All lines, or none if none can be so named.
    fn candidates(&self, name: HeaderName) -> std::slice::Iter<'_, Line> {
        if self.seen & bit_of(name.key) == 0 { [].iter() } else { self.lines.iter() }
    }

    fn is_named(&self, line: &Line, name: HeaderName) -> bool {
        line.key == name.key && (name.key & INEXACT == 0 || name.is(self.text(line.name)))
    }

    fn write_line(&mut self, name: HeaderName, value: impl fmt::Display) -> Line {
        if self.written.capacity() == 0 {
            self.written.reserve(SPARE_BYTES);
        }
        self.seen |= bit_of(name.key);
        let name_span = self.store(name.as_str());
        self.written.push_str(": ");
        let start = self.written.len();
        write_on_one_line(&mut self.written, value);
        let value = trim(&self.written[start..]);
        if value.len() != self.written.len() - start {
            let value = value.to_owned();
            self.written.replace_range(start.., &value);
        }
        let value = Span::from(self.received.len() + start..self.end());
        self.written.push_str("\r\n");
        Line { key: name.key, wire: (name_span.start as usize..self.end()).into(), name: name_span, value }
    }

    fn end(&self) -> usize {
        self.received.len() + self.written.len()
    }
}

/// What the parser, the start line and the serialiser need.
impl Headers {
    pub(super) fn over(received: &str) -> Self {
        Self { received: received.into(), written: String::new(), lines: Vec::with_capacity(24), seen: 0 }
    }

    pub(super) fn push_received(&mut self, wire: Span, name: Span, value: Span) {
        let key = key_of(self.text(name));
        self.seen |= bit_of(key);
        self.lines.push(Line { key, wire, name, value });
    }

    pub(super) fn store(&mut self, text: &str) -> Span {
        let start = self.end();
        self.written.push_str(text);
        (start..self.end()).into()
    }

    #[inline]
    pub(super) fn text(&self, span: Span) -> &str {
        let (start, end) = (span.start as usize, span.end as usize);
        match start.checked_sub(self.received.len()) {
            Some(start) => &self.written[start..end - self.received.len()],
            None => &self.received[start..end],
        }
    }

    /// A copy with only the lines so named.
    pub(super) fn only(&self, names: &[HeaderName]) -> Self {
        self.with_lines(self.lines.iter().filter(|line| names.iter().any(|&name| self.is_named(line, name))).copied())
    }

    fn with_lines(&self, kept: impl Iterator<Item = Line>) -> Self {
        let mut written = String::with_capacity(self.written.len() + SPARE_BYTES);
        let mut lines = Vec::with_capacity(self.lines.len() + SPARE_LINES);
        written.push_str(&self.written);
        lines.extend(kept);
        Self { received: Arc::clone(&self.received), written, lines, seen: self.seen }
    }

    pub(crate) fn wire_len(&self) -> usize {
        self.lines.iter().map(|line| (line.wire.end - line.wire.start) as usize).sum()
    }

    /// The lines as they go on the wire. Adjacent lines are yielded as one slice.
    pub(super) fn wire(&self) -> impl Iterator<Item = &str> {
        let touch = |one: &Line, next: &Line| {
            one.wire.end == next.wire.start && next.wire.start as usize != self.received.len()
        };
        let runs = self.lines.chunk_by(touch);
        runs.map(|run| self.text(Span { start: run[0].wire.start, end: run[run.len() - 1].wire.end }))
    }
}

/// One of 64 bits, by Fibonacci hashing.
const fn bit_of(key: u64) -> u64 {
    1 << (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 58)
}

/// Names only: values can hold credentials and keys.
impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter().map(|(name, _)| name)).finish()
    }
}

/// Appends `value` with its line breaks turned into spaces.
pub(super) fn write_on_one_line(text: &mut String, value: impl fmt::Display) {
    let start = text.len();
    // Only the value's own `Display` can fail, and what it wrote until then will do.
    let _ = write!(text, "{value}");
    if memchr::memchr2(b'\r', b'\n', &text.as_bytes()[start..]).is_some() {
        let one_line = text[start..].replace(['\r', '\n'], " ");
        text.replace_range(start.., &one_line);
    }
}
