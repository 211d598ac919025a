//! The user location query (LIR): finds the S-CSCF for a request outside a dialog (TS 24.229 §5.3.2.1, §5.3.2.1A).

use std::sync::Arc;

use ims_cscf::{Cscf, DEVICE, Location, ORIGINATING, header};
use ims_cx::{Cx, CxError, LocationInfoRequest, UserAuthorizationType};
use ims_identity::Impu;
use ims_sip::{NameAddr, Request, Uri};

use crate::refusal::Refusal;
use crate::route::{OwnNames, routes};

/// RFC 3325 §9.1: a SIP URI and a tel URI.
const MAX_ASSERTED: usize = 2;

pub struct Located {
    /// The user, and the HSS's answer about them. `None` if the HSS gave no decision.
    pub user: Option<(Impu, Location)>,
    /// The parameters of the S-CSCF's entry in Route. They are empty for a callee.
    pub params: String,
}

/// Whether an application server sends this on a user's behalf, or a P-CSCF that could not follow the Service-Route.
pub fn is_originating(request: &Request) -> bool {
    routes(request).next().is_some_and(|top| ims_cscf::is_originating(&top))
}

pub struct Locator {
    pub cscf: Cscf,
    pub hss: Arc<dyn Cx>,
    pub names: OwnNames,
}

impl Locator {
    /// Locates the user that the Request-URI means, and writes that identity into `copy`.
    pub async fn locate_callee(&self, copy: &mut Request, is_from_trunk: bool) -> Result<Located, Refusal> {
        if let Some(at_home) = self.at_home(&copy.uri(), is_from_trunk) {
            copy.set_uri(Uri::parse(&at_home).map_err(|_| Refusal::UnknownUser)?);
        }
        let uri = copy.uri();
        let Ok(found) = self.query(&uri, false).await else { return Ok(Located { user: None, params: String::new() }) };
        let (impu, location) = found.ok_or(Refusal::UnknownUser)?;
        let is_gruu = uri.param("gr").is_some() || self.cscf.open_temporary_gruu(&uri).is_some();
        if !is_gruu && !is_written_as(&uri, &impu) {
            let canonical = ims_cscf::uri_for_identity(&uri, &impu);
            copy.set_uri(Uri::parse(&canonical).map_err(|_| Refusal::UnknownUser)?);
        }
        Ok(Located { user: Some((impu, location)), params: String::new() })
    }

    /// Locates the served user of an originating request.
    pub async fn locate_served_user(&self, copy: &mut Request) -> Result<Located, Refusal> {
        let device = routes(copy).next().and_then(|top| top.param(DEVICE)).map(|it| format!(";{DEVICE}={it}"));
        let params = format!(";{ORIGINATING}{}", device.unwrap_or_default());
        let headers = copy.headers();
        let (name, most) = match headers.contains(header::P_SERVED_USER) {
            true => (header::P_SERVED_USER, 1),
            false => (header::P_ASSERTED_IDENTITY, MAX_ASSERTED),
        };
        let users: Vec<_> = headers.list(name).take(most).map(String::from).collect();
        let mut refusal = Refusal::NoServedUser;
        for (index, user) in users.iter().enumerate() {
            let Ok(user) = NameAddr::parse(user) else { continue };
            let Ok(found) = self.query(&user.uri(), true).await else { return Ok(Located { user: None, params }) };
            let Some((impu, location)) = found else {
                refusal = Refusal::UnknownUser;
                continue;
            };
            // The S-CSCF must serve the identity that it was chosen for.
            if index > 0 || !is_written_as(&user.uri(), &impu) {
                copy.headers_mut().set(header::P_SERVED_USER, format_args!("<{impu}>{}", user.params()));
            }
            return Ok(Located { user: Some((impu, location)), params });
        }
        Err(refusal)
    }

    /// The URI in our domain, if it has our address as its host, as gateways write it, or is a global number.
    fn at_home(&self, uri: &Uri<'_>, is_from_trunk: bool) -> Option<String> {
        let user = uri.unescaped_user().filter(|_| uri.host().is_some() && !self.cscf.numbering().is_home(uri))?;
        let is_global = user.starts_with('+') && uri.param("user").is_some_and(|it| it.eq_ignore_ascii_case("phone"));
        // Behind a load balancer, that address is not one that we know as ours.
        let is_ours = self.names.matches(uri) || (is_from_trunk && uri.ip().is_some());
        ims_cscf::at_home(uri, &self.cscf.domain).filter(|_| is_global || is_ours)
    }

    /// The first identity that `uri` may mean and the HSS knows.
    async fn query(&self, uri: &Uri<'_>, originating: bool) -> Result<Option<(Impu, Location)>, CxError> {
        let found = self.cscf.locate(&*self.hss, uri, originating).await.inspect_err(log_undecided)?;
        found.map(|(impu, answer)| Ok((impu, Location::of(&answer)?))).transpose()
    }

    /// One LIR, for exactly this identity.
    pub async fn location_of(&self, impu: &Impu, kind: UserAuthorizationType) -> Result<Location, CxError> {
        let lir = LocationInfoRequest { public_identity: impu.to_string(), r#type: kind.into(), originating: false };
        self.hss.location_info(lir).await.and_then(|answer| Location::of(&answer)).inspect_err(log_undecided)
    }
}

fn log_undecided(error: &CxError) {
    tracing::debug!(%error, "a LIR got no decision");
}

fn is_written_as(uri: &Uri<'_>, impu: &Impu) -> bool {
    Impu::parse(uri.as_str()).is_ok_and(|own| own == *impu)
}
