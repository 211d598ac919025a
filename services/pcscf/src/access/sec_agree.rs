//! sec-agree: agreeing with a phone on IPsec or TLS for its signalling (RFC 3329, TS 33.203 §7.2 and §O.2.2).

use ims_auth::{Algorithm, Ck, Ik};
use ims_cscf::{Protection, Registrant, header};
use ims_ipsec::{Mode, NoAgreement, Offer, SecurityList};
use ims_sip::{AuthParams, HeaderName, Request, Response};

use super::endpoints::AccessSide;
use super::ipsec::{AkaChallenge, Ipsec, SecAgree};
use crate::phone::{Phone, ReceivingSaSet, RegisterIntent, SaOwner, Security, digest};
use crate::refusal::{Refusal, SEC_AGREE, SecAgreeError, requires_sec_agree};
use crate::stored::SaStage;

/// Our Security-Server for TLS. It never varies, so Security-Verify is checked without stored state.
const TLS: &str = "tls;q=0.1";

/// The acceptable mechanisms that a REGISTER offers. The challenge decides between them: only AKA gives IPsec keys.
#[derive(Default)]
pub struct SecurityOffer {
    ipsec: Option<(SecurityList, Offer)>,
    tls: bool,
}

/// Checks the sec-agree headers of a REGISTER against the protection that it arrived with.
pub fn agree(
    access: &AccessSide,
    request: &Request,
    phone: &Phone,
    who: &Registrant<'_>,
) -> Result<SecurityOffer, SecAgreeError> {
    if access.ipsec.is_none() && access.tls.is_none() {
        return Ok(SecurityOffer::default());
    }
    let client = list(request, header::SECURITY_CLIENT)?;
    let tls = access.tls.is_some() && client.mechanisms().iter().any(|it| it.is("tls"));
    let offers_ipsec = client.mechanisms().iter().any(|it| it.is("ipsec-3gpp"));
    match &phone.security {
        Security::Ipsec(over) => check_protected(request, who, over, &client)?,
        Security::Tls(_) => {
            let verify = list(request, header::SECURITY_VERIFY)?;
            let is_own = |own: &str| own.parse().is_ok_and(|own| verify.same_as(&own));
            let mirrors = verify.is_empty() || is_own(TLS) || is_own(&capabilities(access));
            return mirrors.then_some(SecurityOffer { ipsec: None, tls }).ok_or(SecAgreeError::VerifyMismatch);
        }
        Security::None => {}
    }
    // TS 24.229 §5.2.2.2: a protected REGISTER brings the parameters for the set that a challenge would make.
    let insists = requires_sec_agree(request) || phone.protected().is_some();
    let choice = match &access.ipsec {
        Some(ipsec) if offers_ipsec || insists => choose(ipsec, request, phone, &client).map(Some),
        None if insists => Err(SecAgreeError::Off),
        _ => Ok(None),
    };
    match choice {
        Ok(offer) => Ok(SecurityOffer { ipsec: offer.map(|offer| (client, offer)), tls }),
        Err(_) if tls => Ok(SecurityOffer { ipsec: None, tls }),
        Err(cause) => Err(cause),
    }
}

/// Under `required`, a challenge that was fetched with an offer of IPsec cannot be answered without one.
pub fn check_required(access: &AccessSide, offered: &SecurityOffer, who: &Registrant<'_>) -> Result<(), SecAgreeError> {
    let is_bare = offered.ipsec.is_none() && is_answer(who) && names_aka(who) == Some(true);
    if is_bare && access.sec_agree == SecAgree::Required { Err(SecAgreeError::Required) } else { Ok(()) }
}

/// Adds Security-Server to a 401, and for IPsec creates the temporary SA set.
pub async fn secure_challenge(
    access: &AccessSide,
    challenge: &mut Response,
    offered: &SecurityOffer,
    phone: &Phone,
    who: &Registrant<'_>,
    owner: SaOwner,
) -> Result<(), Refusal> {
    let server = match (access.ipsec.as_ref(), &offered.ipsec, aka_keys(challenge)) {
        (Some(ipsec), Some((client, chosen)), Some((nonce, keys))) => {
            let (impi, over) = (&who.impi, phone.protected().filter(|it| it.owner == owner).map(|it| it.channel));
            let challenged = AkaChallenge { owner, impi, over, client, chosen: *chosen, nonce: &nonce, keys };
            ipsec.challenge(challenged).await?.to_string()
        }
        (_, None, Some(_)) if access.sec_agree == SecAgree::Required => {
            return Err(SecAgreeError::Required.into());
        }
        _ if offered.tls => TLS.into(),
        _ => return Ok(()),
    };
    challenge.headers_mut().set(header::SECURITY_SERVER, server);
    Ok(())
}

/// RFC 3329 §2.3.1: a refusal of ours that requires sec-agree lists our mechanisms.
pub fn list_mechanisms(access: &AccessSide, refusal: &mut Response) {
    if refusal.headers().has_token(HeaderName::REQUIRE, SEC_AGREE) {
        refusal.headers_mut().append(header::SECURITY_SERVER, capabilities(access));
    }
}

/// The Security-Server of a refusal, which never varies.
fn capabilities(access: &AccessSide) -> String {
    let ipsec = access.ipsec.as_ref().and_then(|ipsec| ipsec.capabilities()).map(|list| list.to_string());
    let all: Vec<_> = ipsec.as_deref().into_iter().chain(access.tls.as_ref().map(|_| TLS)).collect();
    all.join(",")
}

/// The owner of the SA sets that a REGISTER concerns.
pub fn owner(phone: &Phone, who: &Registrant<'_>, intent: RegisterIntent) -> SaOwner {
    let is_emergency = intent.is_emergency;
    match phone.protected() {
        Some(over) if over.stage == SaStage::Temporary || !intent.binds => over.owner,
        Some(over) => SaOwner { is_emergency, ..over.owner },
        None => SaOwner { ip: phone.flow.remote.ip(), user: digest(who.impi.as_str()), is_emergency },
    }
}

/// Whether the S-CSCF's decision can depend on the sender being registered here. It cannot for an unprotected REGISTER
/// without nonce and response, which is always challenged, nor for an AKA response.
pub fn needs_table(phone: &Phone, who: &Registrant<'_>) -> bool {
    let follows_challenge = who.param("response").is_some() || who.param("nonce").is_some();
    match phone.is_plain() {
        true => follows_challenge && names_aka(who) != Some(true),
        false => who.credentials.is_some(),
    }
}

/// The `integrity-protected` parameter of a REGISTER (TS 24.229 §5.2.2.2 to §5.2.2.4). `is_known` is whether this user
/// has authenticated over this flow, and is still registered.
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
            let holds = if over.stage == SaStage::Temporary { is_answer(who) } else { is_known };
            Some(if holds { Protection::Yes } else { Protection::No })
        }
        Security::Tls(_) if is_known => Some(Protection::TlsYes),
        Security::Tls(_) => responds.then_some(Protection::TlsPending),
        Security::None if offered.ipsec.is_some() && !is_digest_answer(who) => Some(Protection::No),
        Security::None if is_known => Some(Protection::IpAssocYes),
        Security::None => responds.then_some(Protection::IpAssocPending),
    }
}

/// Whether a REGISTER has a response to a challenge, and does not ask for resynchronisation.
fn is_answer(who: &Registrant<'_>) -> bool {
    who.param("response").is_some() && who.param("auts").is_none()
}

/// A phone may offer IPsec and then be challenged for a password, which gives no keys.
fn is_digest_answer(who: &Registrant<'_>) -> bool {
    is_answer(who) && names_aka(who) == Some(false)
}

fn names_aka(who: &Registrant<'_>) -> Option<bool> {
    who.param("algorithm").map(|name| name.parse() == Ok(Algorithm::AkaV1Md5))
}

fn list(request: &Request, name: HeaderName) -> Result<SecurityList, SecAgreeError> {
    SecurityList::parse(request.headers().all(name)).map_err(|fault| SecAgreeError::Malformed(name, fault))
}

/// TS 33.203 §7.2 and §7.4.2a.
fn check_protected(
    request: &Request,
    who: &Registrant<'_>,
    over: &ReceivingSaSet,
    client: &SecurityList,
) -> Result<(), SecAgreeError> {
    if who.impi != over.impi {
        return Err(SecAgreeError::OtherIdentity);
    }
    let Some(terms) = &over.terms else { return Ok(()) };
    if over.stage != SaStage::Temporary {
        let answers = is_answer(who) && who.param("nonce").as_deref() == Some(&terms.nonce);
        return if answers { Err(SecAgreeError::OldSet) } else { Ok(()) };
    }
    if terms.server != list(request, header::SECURITY_VERIFY)?.fingerprint().0 {
        return Err(SecAgreeError::VerifyMismatch);
    }
    if terms.client != client.fingerprint().0 { Err(SecAgreeError::ClientChanged) } else { Ok(()) }
}

/// TS 33.203 §7.2, and §M.7.2 behind NAT.
fn choose(ipsec: &Ipsec, request: &Request, phone: &Phone, client: &SecurityList) -> Result<Offer, SecAgreeError> {
    let source = phone.flow.remote.ip();
    // Inside a tunnel the phone's Via has its public address, so the SA set says whether there is a NAT.
    let is_behind_nat = match phone.protected() {
        Some(over) => over.is_encapsulated,
        None => request.top_via().ip().is_some_and(|own| own != source),
    };
    if is_behind_nat && !ipsec.can_encapsulate() {
        return Err(SecAgreeError::Nat("the P-CSCF has no --ipsec-nat-port"));
    }
    if !ipsec.serves(source) {
        return Err(SecAgreeError::Family);
    }
    let mode = if is_behind_nat { Mode::UdpEncapsulatedTunnel } else { Mode::Transport };
    ipsec.policy.choose_as_server(client, mode).map_err(|cause| match cause {
        NoAgreement::Mode(Mode::UdpEncapsulatedTunnel) => SecAgreeError::Nat("does not offer mod=UDP-enc-tun"),
        cause => {
            let offered = names(client.offers().filter(|offer| offer.mode == mode).map(|offer| offer.suite));
            SecAgreeError::NoAlgorithm { cause, offered, allowed: names(ipsec.policy.allowed().iter().copied()) }
        }
    })
}

fn names(suites: impl Iterator<Item = ims_ipsec::Suite>) -> String {
    suites.take(ims_ipsec::Suite::ALL.len()).map(|suite| suite.to_string()).collect::<Vec<_>>().join(" ")
}

/// The nonce of an AKA challenge, and the keys that the S-CSCF put beside it (TS 24.229 §7.2A.1).
fn aka_keys(challenge: &Response) -> Option<(String, (Ck, Ik))> {
    challenge.headers().all(HeaderName::WWW_AUTHENTICATE).find_map(|value| {
        let params = AuthParams::parse(value).ok()?;
        Some((params.get("nonce")?.into(), (params.get("ck")?.parse().ok()?, params.get("ik")?.parse().ok()?)))
    })
}
