//! Who a REGISTER says it is from. All three CSCFs must read this alike, or they could act for different users.

use std::borrow::Cow;

use ims_identity::{Domain, IdentityError, Impi, Impu};
use ims_sip::{AuthParams, Contact, HeaderName, Params, Request, Response, Status, SyntaxError, unquote};

use crate::header;

pub struct Registrant<'a> {
    /// From To.
    pub impu: Impu,
    /// From the credentials, or else derived from the public identity (TS 24.229 §5.3.1.2).
    pub impi: Impi,
    pub impi_is_derived: bool,
    /// The Digest Authorization for the home realm, or else the first.
    pub credentials: Option<AuthParams<'a>>,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum BadRegister {
    #[error("Bad To header: {0}")]
    PublicIdentity(IdentityError),
    #[error("Bad Authorization header: {0}")]
    Authorization(SyntaxError),
    #[error("Bad private identity: {0}")]
    PrivateIdentity(IdentityError),
}

impl BadRegister {
    /// The reason phrase names the fault (RFC 3261 §21.4.1).
    pub fn response(&self, request: &Request) -> Response {
        request.refusal(Status::BAD_REQUEST, self).with_reason(self)
    }
}

impl<'a> Registrant<'a> {
    pub fn of(request: &'a Request, home: &Domain) -> Result<Self, BadRegister> {
        let impu = Impu::parse(request.to().uri().as_str()).map_err(BadRegister::PublicIdentity)?;
        let credentials = credentials(request, home).map_err(BadRegister::Authorization)?;
        let username = credentials.as_ref().and_then(|it| it.get("username")).filter(|name| !name.is_empty());
        let impi = match &username {
            Some(username) => Impi::in_domain(username, home),
            None => Impi::derived_from(&impu, home),
        };
        let impi = impi.map_err(BadRegister::PrivateIdentity)?;
        Ok(Self { impu, impi, impi_is_derived: username.is_none(), credentials })
    }

    /// A parameter of the credentials, unless it is absent or empty.
    pub fn param(&self, name: &str) -> Option<Cow<'a, str>> {
        self.credentials.as_ref()?.get(name).filter(|value| !value.is_empty())
    }

    /// The P-CSCF's `integrity-protected` parameter. An unknown value counts as none.
    pub fn protection(&self) -> Option<Protection> {
        let value = self.param(Protection::PARAMETER)?;
        Protection::ALL.into_iter().find(|known| value.eq_ignore_ascii_case(known.as_str()))
    }

    /// The network of the P-CSCF (RFC 7315 §4.3), or nothing.
    pub fn visited_network(request: &Request) -> Cow<'_, str> {
        let value = request.headers().list(header::P_VISITED_NETWORK_ID).next().unwrap_or_default();
        unquote(Params::split(value).map_or(value, |(network, _)| network))
    }
}

/// TS 24.229 §7.2A.13.
pub fn is_emergency_contact(uri: &ims_sip::Uri<'_>) -> bool {
    uri.param("sos").is_some()
}

/// Whether a REGISTER is for an emergency contact.
pub fn is_emergency(request: &Request) -> bool {
    // Every contact must have `sos`. Otherwise one would exempt the others from roaming and barring checks.
    let is_sos = |contact: Contact<'_>| contact.address().is_some_and(|it| is_emergency_contact(&it.uri()));
    request.contacts().map(is_sos).reduce(|all, next| all && next).unwrap_or(false)
}

fn credentials<'a>(request: &'a Request, home: &Domain) -> Result<Option<AuthParams<'a>>, SyntaxError> {
    let is_home = |it: &AuthParams<'_>| it.get("realm").is_some_and(|realm| realm.eq_ignore_ascii_case(home.as_str()));
    let mut chosen = None;
    for value in request.headers().all(HeaderName::AUTHORIZATION) {
        let next = AuthParams::parse(value)?;
        if next.is_digest() && chosen.as_ref().is_none_or(|chosen| !is_home(chosen) && is_home(&next)) {
            chosen = Some(next);
        }
    }
    Ok(chosen)
}

/// The `integrity-protected` parameter (TS 24.229 §7.2A.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protection {
    /// The phone asks for IPsec, and the request came outside it.
    No,
    /// The request came inside a security association.
    Yes,
    TlsPending,
    TlsYes,
    /// The request answers a challenge, from an address that is not yet this user's.
    IpAssocPending,
    /// The request came from the address at which this user is registered.
    IpAssocYes,
}

impl Protection {
    pub const PARAMETER: &str = "integrity-protected";
    const ALL: [Self; 6] =
        [Self::No, Self::Yes, Self::TlsPending, Self::TlsYes, Self::IpAssocPending, Self::IpAssocYes];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::No => "no",
            Self::Yes => "yes",
            Self::TlsPending => "tls-pending",
            Self::TlsYes => "tls-yes",
            Self::IpAssocPending => "ip-assoc-pending",
            Self::IpAssocYes => "ip-assoc-yes",
        }
    }
}
