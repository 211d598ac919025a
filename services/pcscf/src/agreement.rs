//! Agreeing with a phone on how its signalling is protected (RFC 3329, TS 33.203 §7.2 and §O.2.2).

use ims_auth::{Algorithm, Ck, Ik};
use ims_cscf::{Registrant, header};
use ims_ipsec::{ListError, Mode, NoAgreement, Offer, SecurityList};
use ims_sip::{AuthParams, HeaderName, Request, Response, Status};

use crate::flow::digest;
use crate::ipsec::{Challenged, Holder, Ipsec, Protected, Stage};
use crate::phone::{Intent, Phone, Security};
use crate::refusal::Refusal;
use crate::{Pcscf, SecAgree};

pub const SEC_AGREE: &str = "sec-agree";
/// Our Security-Server for TLS. It never varies, so nothing is stored to check its mirror.
const TLS: &str = "tls;q=0.1";

/// What a REGISTER offers that we would take. Which applies shows in the challenge: only AKA gives keys for IPsec.
#[derive(Default)]
pub struct Proposal {
    pub ipsec: Option<(SecurityList, Offer)>,
    tls: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum Disagreement {
    #[error("Bad {0} header: {1}")]
    Malformed(HeaderName, ListError),
    #[error("IPsec is off: start the P-CSCF with --ipsec, or turn it off in the phone")]
    Off,
    #[error("This network requires IPsec of a phone with a SIM")]
    Required,
    #[error("IPsec cannot be agreed: {cause}. The phone offers [{offered}] and the network allows [{allowed}]")]
    NoAlgorithm { cause: NoAgreement, offered: String, allowed: String },
    #[error("The phone is behind NAT, which ESP cannot pass without UDP encapsulation, and {0}")]
    Nat(&'static str),
    #[error("The P-CSCF has no --ipsec-address of the phone's address family")]
    Family,
    #[error("Security-Client is not the one that was challenged")]
    ClientChanged,
    #[error("Security-Verify does not mirror Security-Server")]
    VerifyMismatch,
    #[error("The security association belongs to another private identity")]
    OtherIdentity,
    #[error("The answer to a challenge must come over the security association that the challenge made")]
    OldSet,
}

impl Disagreement {
    pub fn label(&self) -> &'static str {
        match self {
            Self::Malformed(..) => "malformed",
            Self::Off => "ipsec_off",
            Self::Required => "required",
            Self::NoAlgorithm { .. } => "no_algorithm",
            Self::Nat(_) => "nat",
            Self::Family => "address_family",
            Self::ClientChanged => "client_changed",
            Self::VerifyMismatch => "verify_mismatch",
            Self::OtherIdentity => "other_identity",
            Self::OldSet => "old_set",
        }
    }
}

impl Pcscf {
    /// Checks the sec-agree headers of a REGISTER against the way that it came.
    pub(crate) fn agree(
        &self,
        request: &Request,
        phone: &Phone,
        who: &Registrant<'_>,
    ) -> Result<Proposal, Disagreement> {
        if self.access.ipsec.is_none() && self.access.tls.is_none() {
            return Ok(Proposal::default());
        }
        let client = list(request, header::SECURITY_CLIENT)?;
        let tls = self.access.tls.is_some() && client.mechanisms().iter().any(|it| it.is("tls"));
        let offers_ipsec = client.mechanisms().iter().any(|it| it.is("ipsec-3gpp"));
        match &phone.security {
            Security::Ipsec(over) => check_protected(request, who, over, &client)?,
            Security::Tls(_) => {
                let verify = list(request, header::SECURITY_VERIFY)?;
                let is_own = |own: &str| own.parse().is_ok_and(|own| verify.same_as(&own));
                let mirrors = verify.is_empty() || is_own(TLS) || is_own(&self.capabilities());
                return if mirrors { Ok(Proposal { ipsec: None, tls }) } else { Err(Disagreement::VerifyMismatch) };
            }
            Security::None => {}
        }
        // TS 24.229 §5.2.2.2: a protected REGISTER brings the parameters for the set that a challenge would make.
        let insists = requires_sec_agree(request) || phone.protected().is_some();
        let choice = match &self.access.ipsec {
            Some(ipsec) if offers_ipsec || insists => choose(ipsec, request, phone, &client).map(Some),
            None if insists => Err(Disagreement::Off),
            _ => Ok(None),
        };
        match choice {
            Ok(offer) => Ok(Proposal { ipsec: offer.map(|offer| (client, offer)), tls }),
            Err(_) if tls => Ok(Proposal { ipsec: None, tls }),
            Err(cause) => Err(cause),
        }
    }

    /// Under `required`, a challenge that was fetched with an offer of IPsec cannot be answered without one.
    pub(crate) fn check_required(&self, proposal: &Proposal, who: &Registrant<'_>) -> Result<(), Disagreement> {
        let is_bare = proposal.ipsec.is_none() && is_answer(who) && names_aka(who) == Some(true);
        if is_bare && self.settings.ipsec.sec_agree == SecAgree::Required {
            Err(Disagreement::Required)
        } else {
            Ok(())
        }
    }

    /// Sets up what a 401 calls for, and says so in it.
    pub(crate) async fn secure_challenge(
        &self,
        challenge: &mut Response,
        proposal: &Proposal,
        phone: &Phone,
        who: &Registrant<'_>,
        holder: Holder,
    ) -> Result<(), Refusal> {
        let server = match (self.access.ipsec.as_ref(), &proposal.ipsec, aka_keys(challenge)) {
            (Some(ipsec), Some((client, chosen)), Some((nonce, keys))) => {
                let (impi, over) = (&who.impi, phone.protected().filter(|it| it.holder == holder).map(|it| it.channel));
                let challenged = Challenged { holder, impi, over, client, chosen: *chosen, nonce: &nonce, keys };
                ipsec.challenge(challenged).await?.to_string()
            }
            (_, None, Some(_)) if self.settings.ipsec.sec_agree == SecAgree::Required => {
                return Err(Disagreement::Required.into());
            }
            _ if proposal.tls => TLS.into(),
            _ => return Ok(()),
        };
        challenge.headers_mut().set(header::SECURITY_SERVER, server);
        Ok(())
    }

    /// RFC 3329 §2.3.1 and §2.3.2.
    pub(crate) fn disagree(&self, request: &Request, cause: &Disagreement) -> Response {
        let knows = requires_sec_agree(request) || request.headers().has_token(HeaderName::SUPPORTED, SEC_AGREE);
        let status = match cause {
            Disagreement::Malformed(..) => {
                return self.cscf.refuse(request, Status::BAD_REQUEST, cause).with_reason(cause);
            }
            Disagreement::Off => {
                let refusal = self.cscf.refuse(request, Status::BAD_EXTENSION, cause);
                let refusal = refusal.with_reason(format_args!("Bad Extension ({cause})"));
                return refusal.with_header(HeaderName::UNSUPPORTED, SEC_AGREE);
            }
            Disagreement::Nat(_) | Disagreement::Family | Disagreement::OtherIdentity | Disagreement::OldSet => {
                return self.cscf.refuse(request, Status::FORBIDDEN, cause);
            }
            Disagreement::Required if !knows => Status::EXTENSION_REQUIRED,
            Disagreement::Required
            | Disagreement::NoAlgorithm { .. }
            | Disagreement::ClientChanged
            | Disagreement::VerifyMismatch => Status::SECURITY_AGREEMENT_REQUIRED,
        };
        let refusal = self.cscf.refuse(request, status, cause).with_header(HeaderName::REQUIRE, SEC_AGREE);
        refusal.with_header(header::SECURITY_SERVER, self.capabilities())
    }

    /// The Security-Server of a refusal. It too never varies.
    fn capabilities(&self) -> String {
        let ipsec = self.access.ipsec.as_ref().and_then(|ipsec| ipsec.capabilities()).map(|list| list.to_string());
        let all: Vec<_> = ipsec.as_deref().into_iter().chain(self.access.tls.as_ref().map(|_| TLS)).collect();
        all.join(",")
    }
}

/// RFC 3329 §2.3.1 addresses `sec-agree` to the first hop, in both headers.
pub fn requires_sec_agree(request: &Request) -> bool {
    [HeaderName::REQUIRE, HeaderName::PROXY_REQUIRE].iter().any(|&it| request.headers().has_token(it, SEC_AGREE))
}

/// Whose sets a REGISTER concerns.
pub fn holder(phone: &Phone, who: &Registrant<'_>, intent: Intent) -> Holder {
    let is_emergency = intent.is_emergency;
    match phone.protected() {
        Some(over) if over.stage == Stage::Temporary || !intent.binds => over.holder,
        Some(over) => Holder { is_emergency, ..over.holder },
        None => Holder { ip: phone.flow.remote.ip(), user: digest(who.impi.as_str()), is_emergency },
    }
}

/// Whether a REGISTER answers a challenge, and does not refuse one.
pub fn is_answer(who: &Registrant<'_>) -> bool {
    who.param("response").is_some() && who.param("auts").is_none()
}

/// A phone may offer IPsec and then be challenged for a password, which gives no keys.
pub fn is_digest_answer(who: &Registrant<'_>) -> bool {
    is_answer(who) && names_aka(who) == Some(false)
}

pub fn names_aka(who: &Registrant<'_>) -> Option<bool> {
    who.param("algorithm").map(|name| name.parse() == Ok(Algorithm::AkaV1Md5))
}

fn list(request: &Request, name: HeaderName) -> Result<SecurityList, Disagreement> {
    SecurityList::parse(request.headers().all(name)).map_err(|fault| Disagreement::Malformed(name, fault))
}

/// TS 33.203 §7.2 and §7.4.2a.
fn check_protected(
    request: &Request,
    who: &Registrant<'_>,
    over: &Protected,
    client: &SecurityList,
) -> Result<(), Disagreement> {
    if who.impi != over.impi {
        return Err(Disagreement::OtherIdentity);
    }
    let Some(terms) = &over.terms else { return Ok(()) };
    if over.stage != Stage::Temporary {
        let answers = is_answer(who) && who.param("nonce").as_deref() == Some(&terms.nonce);
        return if answers { Err(Disagreement::OldSet) } else { Ok(()) };
    }
    if terms.server != list(request, header::SECURITY_VERIFY)?.fingerprint().0 {
        return Err(Disagreement::VerifyMismatch);
    }
    if terms.client != client.fingerprint().0 { Err(Disagreement::ClientChanged) } else { Ok(()) }
}

/// TS 33.203 §7.2, and §M.7.2 behind NAT.
fn choose(ipsec: &Ipsec, request: &Request, phone: &Phone, client: &SecurityList) -> Result<Offer, Disagreement> {
    let source = phone.flow.remote.ip();
    // Inside a tunnel the phone's Via has its public address, so the set says whether there is a NAT.
    let is_behind_nat = match phone.protected() {
        Some(over) => over.is_encapsulated,
        None => request.top_via().ip().is_some_and(|own| own != source),
    };
    if is_behind_nat && !ipsec.can_encapsulate() {
        return Err(Disagreement::Nat("the P-CSCF has no --ipsec-nat-port"));
    }
    if !ipsec.serves(source) {
        return Err(Disagreement::Family);
    }
    let mode = if is_behind_nat { Mode::UdpEncapsulatedTunnel } else { Mode::Transport };
    ipsec.policy.choose_as_server(client, mode).map_err(|cause| match cause {
        NoAgreement::Mode(Mode::UdpEncapsulatedTunnel) => Disagreement::Nat("does not offer mod=UDP-enc-tun"),
        cause => {
            let offered = names(client.offers().filter(|offer| offer.mode == mode).map(|offer| offer.suite));
            Disagreement::NoAlgorithm { cause, offered, allowed: names(ipsec.policy.allowed().iter().copied()) }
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
