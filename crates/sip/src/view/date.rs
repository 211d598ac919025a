//! The one date format that SIP allows (RFC 3261 §20.17).

use super::SyntaxError;

const DAYS: [&str; 7] = ["Mon,", "Tue,", "Wed,", "Thu,", "Fri,", "Sat,", "Sun,"];
const MONTHS: [&str; 12] = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

pub(crate) fn check(text: &str) -> Result<(), SyntaxError> {
    let mut words = text.split_ascii_whitespace();
    let [weekday, day, month, year, time, zone, rest] = std::array::from_fn(|_| words.next().unwrap_or(""));
    let among = |word: &str, names: &[&str]| names.iter().any(|name| word.eq_ignore_ascii_case(name));
    let shaped =
        |word: &str, shape: &str| word.bytes().map(|b| if b.is_ascii_digit() { b'0' } else { b }).eq(shape.bytes());
    let well_formed = among(weekday, &DAYS)
        && shaped(day, "00")
        && among(month, &MONTHS)
        && shaped(year, "0000")
        && shaped(time, "00:00:00")
        && rest.is_empty();
    match (well_formed, among(zone, &["GMT"])) {
        (false, _) => Err(SyntaxError("malformed date")),
        (true, false) => Err(SyntaxError("time zone is not GMT")),
        (true, true) => Ok(()),
    }
}
