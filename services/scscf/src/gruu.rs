//! Globally routable user agent URIs (RFC 5627, TS 24.229 §5.4.7A).

use std::fmt::Write;

use ims_cscf::Cscf;
use ims_cx::UserData;
use ims_identity::Domain;
use ims_sip::{NameAddr, Uri, unquote};
use uuid::Uuid;

use crate::record::{Binding, INSTANCE};
use crate::stable_hash;
use crate::uri::unescaped;

/// The identity that a set's public GRUUs are made from: `wanted`, unless that is barred or no SIP URI.
pub fn owner<'a>(profile: &'a UserData, wanted: &str) -> Option<&'a str> {
    let fit = profile.identities().filter(|it| !it.barred && !it.wildcarded && it.identity.starts_with("sip"));
    fit.map(|public| public.identity.as_str()).min_by_key(|impu| *impu != wanted)
}

/// `None` for a contact that names no instance.
pub fn public(impu: &str, contact: &NameAddr<'_>, home: &Domain) -> Option<String> {
    Some(format!("{impu};gr={}", instance_in_gruu(contact, home)?))
}

fn instance_in_gruu(contact: &NameAddr<'_>, home: &Domain) -> Option<String> {
    let quoted = unquote(contact.params().get(INSTANCE)?);
    let instance = quoted.trim_start_matches('<').trim_end_matches('>');
    let mut gruu = String::new();
    if instance.to_ascii_lowercase().starts_with("urn:gsma:imei:") {
        // §5.4.7A.2: third parties see a GRUU, so it must not reveal the IMEI.
        let namespace = Uuid::new_v5(&Uuid::NAMESPACE_DNS, home.as_str().as_bytes());
        let imei = instance.split(';').next().unwrap_or(instance).to_ascii_lowercase();
        write!(gruu, "{}", Uuid::new_v5(&namespace, imei.as_bytes()).urn()).ok()?;
        return Some(gruu);
    }
    for byte in instance.bytes() {
        match byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte) {
            true => gruu.push(byte.into()),
            false => write!(gruu, "%{byte:02X}").ok()?,
        }
    }
    Some(gruu)
}

/// The user part of a new temporary GRUU. It is a sealed token that holds all that routing needs, so only the latest is
/// stored, and all stay valid while the instance keeps its Call-ID (RFC 5627 §5.1).
pub fn temporary(cscf: &Cscf, impu: &str, instance: &str, call_id: &str) -> String {
    cscf.temporary_gruu(stable_hash([instance, call_id]), impu)
}

/// Which of a user's contacts a Request-URI means.
#[derive(Clone, Copy)]
pub enum Wanted<'a> {
    All,
    /// By the value of `gr`.
    Public(&'a str),
    /// By the hash of its instance and Call-ID.
    Temporary(u64),
}

impl<'a> Wanted<'a> {
    pub fn of(cscf: &Cscf, target: &Uri<'a>) -> Self {
        match (cscf.open_temporary_gruu(target), target.param("gr")) {
            (Some((registration, _)), _) => Self::Temporary(registration),
            (None, Some(instance)) => Self::Public(instance),
            (None, None) => Self::All,
        }
    }

    pub fn is(self, binding: &Binding, home: &Domain) -> bool {
        let Some(contact) = binding.address() else { return false };
        match self {
            Self::All => true,
            Self::Public(wanted) => instance_in_gruu(&contact, home)
                .is_some_and(|own| unescaped(&own).eq_ignore_ascii_case(&unescaped(wanted))),
            Self::Temporary(wanted) => {
                contact.params().get(INSTANCE).is_some_and(|own| stable_hash([own, &binding.call_id]) == wanted)
            }
        }
    }
}
