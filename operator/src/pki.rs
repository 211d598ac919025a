//! The certificates for mutual TLS on Cx, and when to renew them. The time is an argument.
//!
//! Pods see a changed Secret at different moments, so a new authority is trusted for a day before it signs, and an
//! old one is trusted until it expires. Whichever mix of old and new files two pods hold, they accept each other.

use std::collections::BTreeMap;

use ims_runtime::UnixTime;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use time::OffsetDateTime;
use x509_parser::certificate::X509Certificate;
use x509_parser::pem::parse_x509_pem;

const DAY: i64 = 86_400;
const AUTHORITY_LIFE: i64 = 5 * 365 * DAY;
const LEAF_LIFE: i64 = 90 * DAY;
const TRUSTED_BEFORE_USE: i64 = DAY;
/// A certificate starts this much in the past, for nodes whose clocks are behind.
const SKEW: i64 = 3600;

/// The content of a Secret.
pub type Files = BTreeMap<String, String>;

#[derive(Clone, Copy, Debug)]
pub enum Side {
    Server,
    Client,
}

/// A certificate with its key, both as PEM, and its validity in seconds since 1970.
struct Credential {
    certificate: String,
    key: String,
    start: i64,
    end: i64,
}

impl Credential {
    /// `None` unless both parse and belong together.
    fn read(certificate: &str, key: &str) -> Option<Self> {
        let pair = KeyPair::from_pem(key).ok()?;
        let (start, end) = inspect(certificate, |parsed| {
            let (validity, public) = (parsed.validity(), &parsed.public_key().subject_public_key);
            let seconds = (validity.not_before.timestamp(), validity.not_after.timestamp());
            (public.data == pair.public_key_raw()).then_some(seconds)
        })?;
        Some(Self { certificate: certificate.into(), key: key.into(), start, end })
    }

    /// Renewal is due when a third of the lifetime is left, so the operator may be down for that long.
    fn is_due(&self, now: i64) -> bool {
        now >= self.end - (self.end - self.start) / 3
    }

    fn is_signed_by(&self, issuer: &Self) -> bool {
        let verify = |own: &X509Certificate| {
            inspect(&issuer.certificate, |issuer| own.verify_signature(Some(issuer.public_key())).ok())
        };
        inspect(&self.certificate, verify).is_some()
    }
}

fn inspect<T>(pem: &str, look: impl FnOnce(&X509Certificate) -> Option<T>) -> Option<T> {
    let (_, pem) = parse_x509_pem(pem.as_bytes()).ok()?;
    look(&pem.parse_x509().ok()?)
}

/// A core's certificate authorities, from the oldest to the newest. There is at least one.
pub struct Authorities {
    all: Vec<Credential>,
    now: i64,
}

impl Authorities {
    /// Those in `stored` that are still valid, and a new one if the newest is due.
    pub fn renewed(stored: &Files, core: &str, now: UnixTime) -> Result<Self, rcgen::Error> {
        let now = i64::try_from(now.as_millis() / 1000).unwrap_or(i64::MAX);
        let read = |(name, certificate): (&String, &String)| {
            Credential::read(certificate, stored.get(&format!("{}.key", name.strip_suffix(".crt")?))?)
        };
        let mut all: Vec<_> = stored.iter().filter_map(read).filter(|authority| now < authority.end).collect();
        all.sort_by_key(|authority| authority.start);
        if all.last().is_none_or(|newest| newest.is_due(now)) {
            let mut params = parameters(&format!("{core} Cx authority {now}"), &[], now, now + AUTHORITY_LIFE)?;
            params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
            params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
            let key = KeyPair::generate()?;
            let (certificate, key) = (params.self_signed(&key)?.pem(), key.serialize_pem());
            all.push(Credential { certificate, key, start: now - SKEW, end: now + AUTHORITY_LIFE });
        }
        Ok(Self { all, now })
    }

    pub fn files(&self) -> Files {
        let files = self.all.iter().flat_map(|Credential { certificate, key, start, .. }| {
            [(format!("ca-{start}.crt"), certificate.clone()), (format!("ca-{start}.key"), key.clone())]
        });
        files.collect()
    }

    /// The files of one side: `stored`, unless its certificate is due or its list of authorities is out of date.
    pub fn leaf(&self, side: Side, stored: &Files) -> Result<Files, rcgen::Error> {
        let signer = self.signer();
        let current =
            stored.get("tls.crt").zip(stored.get("tls.key")).and_then(|(crt, key)| Credential::read(crt, key));
        let (certificate, key) = match current.filter(|leaf| !leaf.is_due(self.now) && leaf.is_signed_by(signer)) {
            Some(leaf) => (leaf.certificate, leaf.key),
            None => self.issue(side, signer)?,
        };
        let trusted = self.all.iter().map(|authority| authority.certificate.as_str()).collect();
        Ok([("ca.crt".into(), trusted), ("tls.crt".into(), certificate), ("tls.key".into(), key)].into())
    }

    /// The newest that every pod has had time to trust, or else the oldest.
    fn signer(&self) -> &Credential {
        let is_known = |authority: &&Credential| self.now >= authority.start + SKEW + TRUSTED_BEFORE_USE;
        self.all.iter().rfind(is_known).unwrap_or(&self.all[0])
    }

    fn issue(&self, side: Side, signer: &Credential) -> Result<(String, String), rcgen::Error> {
        // The CSCFs dial pod addresses, and check the server for the fixed name `hss`.
        let (name, purpose) = match side {
            Side::Server => ("hss", ExtendedKeyUsagePurpose::ServerAuth),
            Side::Client => ("cscf", ExtendedKeyUsagePurpose::ClientAuth),
        };
        let mut params = parameters(name, &[name.into()], self.now, self.now + LEAF_LIFE)?;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![purpose];
        params.use_authority_key_identifier_extension = true;
        let issuer = Issuer::from_ca_cert_pem(&signer.certificate, KeyPair::from_pem(&signer.key)?)?;
        let key = KeyPair::generate()?;
        Ok((params.signed_by(&key, &issuer)?.pem(), key.serialize_pem()))
    }
}

fn parameters(subject: &str, dns_names: &[String], now: i64, end: i64) -> Result<CertificateParams, rcgen::Error> {
    let time = |seconds| OffsetDateTime::from_unix_timestamp(seconds).map_err(|_| rcgen::Error::Time);
    let mut params = CertificateParams::new(dns_names)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, subject);
    (params.not_before, params.not_after) = (time(now - SKEW)?, time(end)?);
    Ok(params)
}

#[cfg(test)]
mod tests {
    use x509_parser::pem::Pem;

    use super::*;

    const START: i64 = 1_800_000_000;

    /// The three Secrets.
    #[derive(Clone, Default, PartialEq)]
    struct Secrets {
        authorities: Files,
        server: Files,
        client: Files,
    }

    impl Secrets {
        fn on_day(&self, day: i64) -> Self {
            let now = UnixTime::from_millis((START + day * DAY).unsigned_abs() * 1000);
            let authorities = Authorities::renewed(&self.authorities, "a", now).unwrap();
            Self {
                server: authorities.leaf(Side::Server, &self.server).unwrap(),
                client: authorities.leaf(Side::Client, &self.client).unwrap(),
                authorities: authorities.files(),
            }
        }
    }

    /// Whether a pod with the files `verifier` accepts the certificate of one with the files `peer`.
    fn accepts(verifier: &Files, peer: &Files, day: i64) -> bool {
        let now = x509_parser::time::ASN1Time::from_timestamp(START + day * DAY).unwrap();
        let (_, leaf) = parse_x509_pem(peer["tls.crt"].as_bytes()).unwrap();
        let leaf = leaf.parse_x509().unwrap();
        Pem::iter_from_buffer(verifier["ca.crt"].as_bytes()).any(|authority| {
            let authority = authority.unwrap();
            let authority = authority.parse_x509().unwrap();
            [&leaf, &authority].iter().all(|certificate| certificate.validity().is_valid_at(now))
                && leaf.issuer() == authority.subject()
                && leaf.verify_signature(Some(authority.public_key())).is_ok()
        })
    }

    #[test]
    fn each_side_gets_its_own_purpose_and_no_key_of_the_authority() {
        let secrets = Secrets::default().on_day(0);
        let purposes = |files: &Files| {
            inspect(&files["tls.crt"], |leaf| {
                let usage = leaf.extended_key_usage().unwrap().unwrap().value;
                let name = leaf.subject_alternative_name().unwrap().unwrap().value.general_names[0].to_string();
                Some((usage.server_auth, usage.client_auth, name))
            })
        };
        assert_eq!(purposes(&secrets.server), Some((true, false, "DNSName(hss)".into())));
        assert_eq!(purposes(&secrets.client), Some((false, true, "DNSName(cscf)".into())));
        assert!(!secrets.server["ca.crt"].contains("KEY"));
        assert!(!accepts(&secrets.server, &Secrets::default().on_day(0).client, 0), "another core's client");
    }

    #[test]
    fn nothing_changes_until_two_thirds_of_the_life_are_over() {
        let first = Secrets::default().on_day(0);
        assert!(first.on_day(0) == first && first.on_day(59) == first);
        let renewed = first.on_day(60);
        assert_ne!(renewed.server["tls.key"], first.server["tls.key"]);
        assert_eq!(renewed.authorities, first.authorities);
        assert!(accepts(&renewed.client, &renewed.server, 149) && !accepts(&renewed.client, &first.server, 91));
    }

    #[test]
    fn pods_with_old_and_new_files_accept_each_other_while_the_authority_changes() {
        let first = Secrets::default().on_day(0);
        let mut old = first.clone();
        for day in (25..2000).step_by(25) {
            let new = old.on_day(day);
            for (server, client) in [(&old, &new), (&new, &old), (&new, &new)] {
                let (server, client) = (&server.server, &client.client);
                assert!(accepts(server, client, day) && accepts(client, server, day), "day {day}");
            }
            old = new;
        }
        assert_eq!(old.authorities.len(), 2, "one certificate and its key");
        assert!(first.authorities.keys().all(|file| !old.authorities.contains_key(file)));
    }

    #[test]
    fn what_is_lost_damaged_or_expired_is_made_again() {
        let first = Secrets::default().on_day(0);
        let mut wrong_key = first.clone();
        wrong_key.server.insert("tls.key".into(), first.client["tls.key"].clone());
        let mut damaged = first.clone();
        damaged.server.insert("tls.crt".into(), "-----BEGIN".into());
        let no_authority = Secrets { authorities: Files::new(), ..first.clone() };
        for (secrets, day) in [(&wrong_key, 1), (&damaged, 1), (&no_authority, 1), (&first, 4000)] {
            let Secrets { server, client, .. } = secrets.on_day(day);
            assert_ne!(server["tls.crt"], first.server["tls.crt"]);
            assert!(accepts(&server, &client, day) && accepts(&client, &server, day));
        }
    }
}
