//! Header names, which have no case and may have a compact form (RFC 3261 §7.3.3).

use std::fmt;

use crate::view::text::TOKEN;

#[derive(Clone, Copy, Debug)]
pub struct HeaderName {
    text: &'static str,
    pub(super) key: u64,
}

impl HeaderName {
    pub const ACCEPT: Self = Self::new("Accept");
    pub const ACCEPT_ENCODING: Self = Self::new("Accept-Encoding");
    pub const ACCEPT_LANGUAGE: Self = Self::new("Accept-Language");
    pub const ALERT_INFO: Self = Self::new("Alert-Info");
    pub const ALLOW: Self = Self::new("Allow");
    pub const AUTHENTICATION_INFO: Self = Self::new("Authentication-Info");
    pub const AUTHORIZATION: Self = Self::new("Authorization");
    pub const CALL_ID: Self = Self::new("Call-ID");
    pub const CALL_INFO: Self = Self::new("Call-Info");
    pub const CONTACT: Self = Self::new("Contact");
    pub const CONTENT_DISPOSITION: Self = Self::new("Content-Disposition");
    pub const CONTENT_ENCODING: Self = Self::new("Content-Encoding");
    pub const CONTENT_LANGUAGE: Self = Self::new("Content-Language");
    pub const CONTENT_LENGTH: Self = Self::new("Content-Length");
    pub const CONTENT_TYPE: Self = Self::new("Content-Type");
    pub const CSEQ: Self = Self::new("CSeq");
    pub const DATE: Self = Self::new("Date");
    pub const ERROR_INFO: Self = Self::new("Error-Info");
    pub const EXPIRES: Self = Self::new("Expires");
    pub const FROM: Self = Self::new("From");
    pub const IN_REPLY_TO: Self = Self::new("In-Reply-To");
    pub const MAX_FORWARDS: Self = Self::new("Max-Forwards");
    pub const MIME_VERSION: Self = Self::new("MIME-Version");
    pub const MIN_EXPIRES: Self = Self::new("Min-Expires");
    pub const ORGANIZATION: Self = Self::new("Organization");
    pub const PRIORITY: Self = Self::new("Priority");
    pub const PROXY_AUTHENTICATE: Self = Self::new("Proxy-Authenticate");
    pub const PROXY_AUTHORIZATION: Self = Self::new("Proxy-Authorization");
    pub const PROXY_REQUIRE: Self = Self::new("Proxy-Require");
    pub const REASON: Self = Self::new("Reason");
    pub const RECORD_ROUTE: Self = Self::new("Record-Route");
    pub const REPLY_TO: Self = Self::new("Reply-To");
    pub const REQUIRE: Self = Self::new("Require");
    pub const RETRY_AFTER: Self = Self::new("Retry-After");
    pub const ROUTE: Self = Self::new("Route");
    pub const SERVER: Self = Self::new("Server");
    pub const SUBJECT: Self = Self::new("Subject");
    pub const SUPPORTED: Self = Self::new("Supported");
    pub const TIMESTAMP: Self = Self::new("Timestamp");
    pub const TO: Self = Self::new("To");
    pub const UNSUPPORTED: Self = Self::new("Unsupported");
    pub const USER_AGENT: Self = Self::new("User-Agent");
    pub const VIA: Self = Self::new("Via");
    pub const WARNING: Self = Self::new("Warning");
    pub const WWW_AUTHENTICATE: Self = Self::new("WWW-Authenticate");

    /// Names an extension header. Meant for a `const`, where a name that is not a token fails the build.
    pub const fn new(name: &'static str) -> Self {
        assert!(!name.is_empty(), "a header name is a token");
        let mut at = 0;
        while at < name.len() {
            assert!(TOKEN.has(name.as_bytes()[at]), "a header name is a token");
            at += 1;
        }
        Self { text: long_form(name), key: key_of(name) }
    }

    pub const fn as_str(&self) -> &'static str {
        self.text
    }

    /// Whether `written` is any spelling of this name.
    pub(crate) fn is(&self, written: &str) -> bool {
        written == self.text || long_form(written).eq_ignore_ascii_case(self.text)
    }
}

/// Marks a key that several names may share, so the text must be compared too.
pub(super) const INEXACT: u64 = 1 << 63;

/// A key that is equal for all spellings of a name. It is unique for names of up to twelve letters and hyphens.
pub(super) const fn key_of(name: &str) -> u64 {
    let name = long_form(name).as_bytes();
    let (mut key, mut at) = (0, 0);
    while at < name.len() && name.len() <= 12 {
        key = match name[at] {
            letter if letter.is_ascii_alphabetic() => key << 5 | (letter & 31) as u64,
            b'-' => key << 5 | 27,
            _ => break,
        };
        at += 1;
    }
    match name {
        [first, .., last] | [first @ last] if at < name.len() => {
            INEXACT
                | (name.len() as u64) << 16
                | (first.to_ascii_lowercase() as u64) << 8
                | last.to_ascii_lowercase() as u64
        }
        _ => key,
    }
}

/// Expands the compact forms in the IANA registry of SIP header fields.
pub(super) const fn long_form(name: &str) -> &str {
    let [letter] = name.as_bytes() else { return name };
    match letter.to_ascii_lowercase() {
        b'a' => "Accept-Contact",
        b'b' => "Referred-By",
        b'c' => "Content-Type",
        b'd' => "Request-Disposition",
        b'e' => "Content-Encoding",
        b'f' => "From",
        b'i' => "Call-ID",
        b'j' => "Reject-Contact",
        b'k' => "Supported",
        b'l' => "Content-Length",
        b'm' => "Contact",
        b'n' => "Identity-Info",
        b'o' => "Event",
        b'r' => "Refer-To",
        b's' => "Subject",
        b't' => "To",
        b'u' => "Allow-Events",
        b'v' => "Via",
        b'x' => "Session-Expires",
        b'y' => "Identity",
        _ => name,
    }
}

impl PartialEq for HeaderName {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key && self.is(other.text)
    }
}

impl Eq for HeaderName {}

impl fmt::Display for HeaderName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_spellings_of_one_name_share_an_exact_key() {
        let letters = ["", "a", "A", "z", "-", "1", "!", "{", "aaaaaaaaaaa"];
        let names: Vec<_> = letters.iter().flat_map(|a| letters.map(|b| format!("g{a}{b}"))).collect();
        for (one, other) in names.iter().flat_map(|one| names.iter().map(move |other| (one, other))) {
            let (is_same, key) = (one.eq_ignore_ascii_case(other), key_of(one));
            assert!(is_same == (key == key_of(other)) || !is_same && key & INEXACT != 0, "{one} {other}");
        }
    }
}
