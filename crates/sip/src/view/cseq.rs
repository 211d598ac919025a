//! The CSeq header (RFC 3261 §20.16).

use std::fmt;

use super::SyntaxError;
use super::text::{TOKEN, number, trim, trim_start};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CSeq<'a> {
    pub number: u32,
    pub method: &'a str,
}

impl<'a> CSeq<'a> {
    pub(crate) const EMPTY: Self = Self { number: 0, method: "" };

    pub fn parse(text: &'a str) -> Result<Self, SyntaxError> {
        let (digits, method) = TOKEN.take(trim(text));
        let (number, method) = (number(digits)?, trim_start(method));
        if !TOKEN.matches(method) {
            return Err(SyntaxError("malformed method"));
        }
        Ok(Self { number, method })
    }
}

impl fmt::Display for CSeq<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.number, self.method)
    }
}
