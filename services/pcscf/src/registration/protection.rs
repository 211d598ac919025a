//! Chooses the `integrity-protected` parameter of a REGISTER (TS 24.229 §5.2.2.2 to §5.2.2.4). There is no I/O here.

use ims_cscf::{Protection, Registrant};

use crate::access::sec_agree;
use crate::access::sec_agree::SecurityOffer;
use crate::phone::{Phone, Security};
use crate::stored::SaStage;

/// Whether the S-CSCF's decision can depend on the sender being registered here. It cannot for an unprotected REGISTER
/// without nonce and response, which is always challenged, nor for an AKA response.
pub fn needs_table(phone: &Phone, who: &Registrant<'_>) -> bool {
    let follows_challenge = who.param("response").is_some() || who.param("nonce").is_some();
    match phone.is_plain() {
        true => follows_challenge && sec_agree::names_aka(who) != Some(true),
        false => who.credentials.is_some(),
    }
}

/// `is_known` is whether this user has authenticated over this flow, and is still registered.
pub fn integrity_protected(
    phone: &Phone,
    who: &Registrant<'_>,
    offered: &SecurityOffer,
    is_known: bool,
) -> Option<Protection> {
    let responds = who.param("response").is_some();
    match &phone.security {
        Security::Ipsec(over) => {
            // IPsec SAs outlive the registration. After it ends the SIM may be in another phone, so send `no`.
            let holds = if over.stage == SaStage::Temporary { sec_agree::is_answer(who) } else { is_known };
            Some(if holds { Protection::Yes } else { Protection::No })
        }
        Security::Tls(_) if is_known => Some(Protection::TlsYes),
        Security::Tls(_) => responds.then_some(Protection::TlsPending),
        Security::None if offered.ipsec.is_some() && !sec_agree::is_digest_answer(who) => Some(Protection::No),
        Security::None if is_known => Some(Protection::IpAssocYes),
        Security::None => responds.then_some(Protection::IpAssocPending),
    }
}
