//! What can be wrong with a key, number or token given as text or bytes.

/// A value of the wrong form. It names the field and never repeats the value, which may be a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ValueError {
    #[error("{name} must be hexadecimal")]
    NotHex { name: &'static str },
    #[error("{name} must be base64")]
    NotBase64 { name: &'static str },
    #[error("{name} must be {expected} hex digits, not {found}")]
    Digits { name: &'static str, expected: usize, found: usize },
    #[error("{name} must be {expected} bytes, not {found}")]
    Length { name: &'static str, expected: &'static str, found: usize },
    #[error("{name} must be at most {max}")]
    TooLarge { name: &'static str, max: u64 },
}

pub(crate) fn check_hex(name: &'static str, text: &str) -> Result<(), ValueError> {
    if text.bytes().all(|byte| byte.is_ascii_hexdigit()) { Ok(()) } else { Err(ValueError::NotHex { name }) }
}

/// Reads exactly `N` bytes of hex, in either case.
pub(crate) fn from_hex<const N: usize>(name: &'static str, text: &str) -> Result<[u8; N], ValueError> {
    check_hex(name, text)?;
    let mut bytes = [0; N];
    hex::decode_to_slice(text, &mut bytes).map_err(|_| ValueError::Digits {
        name,
        expected: 2 * N,
        found: text.len(),
    })?;
    Ok(bytes)
}
