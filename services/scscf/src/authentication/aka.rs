//! The answer to an AKA challenge (TS 24.229 §5.4.1.2.2 and §5.4.1.2.3A, RFC 3310).

use ims_auth::{Algorithm, Auts, Ha1};
use ims_cscf::Protection;
use ims_cx::{AkaVector, AuthenticationScheme, Resynchronisation};
use ims_history::Cause;
use ims_identity::Domain;

use super::credentials::Credentials;
use super::verdict::{Basis, Proof, Verdict, cause_of};
use crate::record::Challenge;
use crate::register_request::Register;

/// A phone answers no more than two invalid challenges in a row.
const MAX_RESYNCHRONISATIONS: u32 = 2;

pub fn judge(register: &Register<'_>, home: &Domain, vector: &AkaVector, challenge: &Challenge) -> Verdict {
    let param = |name| register.registrant.param(name);
    // With AUTS the response does not count.
    if let Some(auts) = param("auts") {
        return match Auts::decode(&auts) {
            Ok(_) if challenge.resynchronisations >= MAX_RESYNCHRONISATIONS => {
                Verdict::Failed(Cause::RepeatedResync, "too many resynchronisations")
            }
            Ok(auts) => {
                Verdict::Resynchronise(Resynchronisation { rand: vector.rand.clone(), auts: auts.as_bytes().into() })
            }
            Err(_) => Verdict::Failed(Cause::WrongAuts, "the AUTS is malformed"),
        };
    }
    if param("response").is_none() {
        return Verdict::Failed(Cause::MacFailure, "the phone found the MAC of the challenge wrong");
    }
    // With ealg=null the answer can be read in transit, so a replay outside IPsec must not authenticate.
    let is_outside = challenge.is_for_ipsec && register.registrant.protection() != Some(Protection::Yes);
    if !register.is_protected() || is_outside {
        return Verdict::Challenge;
    }
    let algorithm = Algorithm::AkaV1Md5;
    if param("algorithm").is_none_or(|named| named.parse() != Ok(algorithm)) {
        return Verdict::Failed(Cause::BadCredentials, "the algorithm is not AKAv1-MD5");
    }
    let (username, realm) = (param("username").unwrap_or_default(), home.as_str());
    match Credentials::of(register, home).check(algorithm, realm, &Ha1::new(algorithm, &username, realm, &vector.xres))
    {
        Ok(rspauth) => {
            Verdict::Authenticated(Proof { rspauth, ..Proof::new(AuthenticationScheme::Aka, Basis::Challenge) })
        }
        Err(fault) => Verdict::Failed(cause_of(fault, Cause::WrongRes), fault),
    }
}
