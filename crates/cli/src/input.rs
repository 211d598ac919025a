//! What commands read besides their arguments: subscriber files, keys and passwords.

use std::fs::File;
use std::io::{self, BufRead, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use ims_admin::wire::MAX_FILE_SIZE;
use ims_auth::Op;

use crate::output::printable;

/// More than the HSS accepts, so that it refuses a longer password rather than storing a part of it.
const MAX_PASSWORD_LINE: u64 = 4096;

/// What to call the file, and its bytes.
pub fn read_file(path: &Path) -> Result<(String, Vec<u8>)> {
    let (name, source): (_, io::Result<Box<dyn Read>>) = if path == Path::new("-") {
        ("standard input".to_owned(), Ok(Box::new(io::stdin())))
    } else {
        (printable(&path.to_string_lossy()), File::open(path).map(|file| Box::new(file) as _))
    };
    let mut bytes = Vec::new();
    source
        .and_then(|source| source.take(MAX_FILE_SIZE as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {name}"))?;
    ensure!(bytes.len() <= MAX_FILE_SIZE, "{name} is over {} MiB; split it", MAX_FILE_SIZE >> 20);
    Ok((name, bytes))
}

/// The argument itself, or for `-` the first line of standard input.
pub fn read_password(argument: String) -> Result<String> {
    read_secret(argument, "the password")
}

/// The same for OP, in any form that it may have in a file.
pub fn read_op(argument: String) -> Result<Op> {
    ims_provisioning::file::parse_hex(&read_secret(argument, "OP")?).map_err(|cause| anyhow!("--op: {cause}"))
}

fn read_secret(argument: String, what: &str) -> Result<String> {
    let mut secret = argument;
    if secret == "-" {
        secret.clear();
        let mut stdin = io::stdin().lock().take(MAX_PASSWORD_LINE);
        stdin.read_line(&mut secret).with_context(|| format!("cannot read {what} from standard input"))?;
        secret.truncate(secret.trim_end_matches(['\r', '\n']).len());
    }
    ensure!(!secret.is_empty(), "{what} is empty");
    Ok(secret)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn op_takes_the_forms_of_a_file_and_is_never_repeated() {
        let read = |text: &str| read_op(text.to_owned()).map(|op| op.to_hex()).map_err(|error| error.to_string());
        for text in ["AB:".repeat(15) + "AB", "0xab ".repeat(16), format!("'0X{}", "ab".repeat(16))] {
            assert_eq!(read(&text), Ok("ab".repeat(16)), "{text}");
        }
        assert_eq!(read("abab").unwrap_err(), "--op: OP must be 32 hex digits, not 4");
        assert!(read("1.01E+31").unwrap_err().contains("a spreadsheet has rounded it"));
    }
}
