//! The phones of a load test, from a subscriber file. The importer's reader reads it.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ims_auth::Sqn;
use ims_identity::{Domain, Impu};
use ims_provisioning::file::{self, HomeNetwork, Options};
use ims_provisioning::{Password, Problem, Problems, SubscriberSpec};
use ims_ue::{Credentials, Identity};

use crate::input::read_file;

pub fn read(path: &Path, domain: &Domain) -> Result<Vec<(Identity, Credentials)>> {
    let (name, bytes) = read_file(path)?;
    parse(&bytes, domain).with_context(|| name)
}

fn parse(bytes: &[u8], domain: &Domain) -> Result<Vec<(Identity, Credentials)>> {
    let home = HomeNetwork { domain: domain.clone(), numbering: Default::default() };
    let options = Options { lacks_op_flag: true, ..Options::default() };
    let (mut phones, mut problems) = (Vec::new(), Problems::default());
    file::read(bytes, &home, &options, &mut problems, |spec, _| {
        phones.push(phone(&spec).map_err(|error| anyhow!("line {}: {error:#}", spec.line())));
    });
    if let Some(Problem { line, field, message, .. }) = problems.into_sorted().first() {
        // A message in lower case continues a sentence that the field's name begins.
        let separator = if message.starts_with(char::is_lowercase) { " " } else { ": " };
        bail!("line {line}: {}{message}", field.as_ref().map_or(String::new(), |field| format!("{field}{separator}")));
    }
    ensure!(!phones.is_empty(), "it has no row below its header");
    phones.into_iter().collect()
}

/// A subscriber with both keys and a password uses AKA.
fn phone(spec: &SubscriberSpec) -> Result<(Identity, Credentials)> {
    let private = &spec.private_identities[0];
    let credentials = match (&private.keys, &private.password) {
        (Some(keys), _) => Credentials::aka(keys.clone(), private.sqn.map_or(Sqn::ZERO, |(sqn, _)| sqn)),
        (None, Some(Password::Clear(password))) => Credentials::digest(password),
        (None, _) => bail!("give k or password"),
    };
    let impu = Impu::parse(&spec.registering_identity().context("no public identity")?)?;
    Ok((Identity { impi: private.impi.clone(), impu, domain: spec.home.clone() }, credentials))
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
