//! The phones of a load test, from a subscriber file in CSV.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ims_auth::Sqn;
use ims_identity::Domain;
use ims_ue::{Credentials, Identity};

use super::register::identity;
use super::secret::keys;
use crate::input::read_file;

pub fn read(path: &Path, domain: &Domain) -> Result<Vec<(Identity, Credentials)>> {
    let (name, bytes) = read_file(path)?;
    parse(&bytes, domain).with_context(|| name)
}

fn parse(bytes: &[u8], domain: &Domain) -> Result<Vec<(Identity, Credentials)>> {
    let mut reader = csv::Reader::from_reader(bytes);
    let header: Vec<_> = reader.headers()?.iter().map(|name| name.trim().to_ascii_lowercase()).collect();
    let mut phones = Vec::new();
    for record in reader.records() {
        let record = record?;
        let cell =
            |name: &str| record.get(header.iter().position(|each| each == name)?).filter(|cell| !cell.is_empty());
        let line = record.position().map_or(0, csv::Position::line);
        phones.push(phone(cell, domain).map_err(|error| anyhow!("line {line}: {error:#}"))?);
    }
    ensure!(!phones.is_empty(), "it has no row below its header");
    Ok(phones)
}

/// With both keys and a password, the phone is a handset.
fn phone<'a>(cell: impl Fn(&str) -> Option<&'a str>, domain: &Domain) -> Result<(Identity, Credentials)> {
    let word = |name| cell(name).and_then(|text| text.split_whitespace().next());
    let number = word("msisdn").filter(|_| word("imsi").is_none());
    let number = number.map(|digits| format!("sip:+{}@{domain}", digits.trim_start_matches('+')));
    let identity = identity(domain, word("imsi"), word("impi"), word("impu").or(number.as_deref()), "")?;
    let credentials = match (word("k"), cell("password")) {
        (Some(k), _) => {
            let sqn = word("sqn").map_or(Ok(Sqn::ZERO), str::parse).context("sqn")?;
            Credentials::aka(keys(k, word("opc"), word("op"), "")?, sqn)
        }
        (None, Some(password)) => Credentials::digest(password),
        (None, None) => bail!("give k or password"),
    };
    Ok((identity, credentials))
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "000102030405060708090a0b0c0d0e0f";

    fn parsed(text: &str) -> Result<Vec<(Identity, Credentials)>> {
        parse(text.as_bytes(), &"ims.example".parse().unwrap())
    }

    #[test]
    fn a_row_decides_its_identities_and_its_scheme() {
        let text = format!(
            "\u{feff}IMSI,msisdn,impu,k,opc,password\n001010000000001,1555,,{KEY},{KEY},\n,1556,,,,x\n,,sip:a@ims.example tel:+1,,,y\n"
        );
        let phones = parsed(&text).unwrap();
        let seen: Vec<_> =
            phones.iter().map(|(who, secret)| (who.impu.as_str(), matches!(secret, Credentials::Aka(_)))).collect();
        assert_eq!(
            seen,
            [("sip:001010000000001@ims.example", true), ("sip:+1556@ims.example", false), ("sip:a@ims.example", false)]
        );
    }

    #[test]
    fn a_fault_names_its_line_and_never_the_key() {
        for (text, cause) in [
            (format!("imsi,k,opc\n001010000000001,{KEY}0,{KEY}\n"), "line 2: k: K must be 32 hex digits"),
            (format!("imsi,k\n001010000000001,{KEY}\n"), "line 2: k needs opc or op"),
            ("imsi\n001010000000001\n".to_owned(), "line 2: give k or password"),
            ("imsi,password\n".to_owned(), "no row"),
        ] {
            let error = format!("{:#}", parsed(&text).unwrap_err());
            assert!(error.contains(cause) && !error.contains(KEY), "{error}");
        }
    }
}
