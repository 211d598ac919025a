//! Finding the S-CSCF for a request outside a dialog (TS 24.229 §5.3.2.1, §5.3.2.1A).

use std::hash::{DefaultHasher, Hash, Hasher};

use ims_cscf::{Hop, header};
use ims_cx::{LocationInfoAnswer, ResultCode};
use ims_identity::Impu;
use ims_sip::{HeaderName, Headers, NameAddr, Request, Uri};

use crate::refusal::Refusal;
use crate::{Icscf, routes, selection};

/// RFC 3325 §9.1: a SIP URI and a tel URI.
const MAX_ASSERTED: usize = 2;

/// Whether a server sends this on a user's behalf.
pub fn is_originating(request: &Request) -> bool {
    routes(request).next().is_some_and(|top| top.param("orig").is_some())
}

impl Icscf {
    /// Aims `copy` at the S-CSCF of the identity that its Request-URI means.
    pub(crate) async fn locate_callee(&self, copy: &mut Request, is_from_trunk: bool) -> Result<Hop, Refusal> {
        if let Some(at_home) = self.at_home(&copy.uri(), is_from_trunk) {
            copy.set_uri(Uri::parse(&at_home).map_err(|_| Refusal::UnknownUser)?);
        }
        let uri = copy.uri();
        let (impu, answer) = self.query(&uri, false).await?.ok_or(Refusal::UnknownUser)?;
        let is_gruu = uri.param("gr").is_some() || self.cscf.open_temporary_gruu(&uri).is_some();
        if !is_gruu && !is_spelt(&uri, &impu) {
            copy.set_uri(Uri::parse(impu.as_str()).map_err(|_| Refusal::UnknownUser)?);
        }
        self.aim(copy.headers_mut(), &impu, answer, "")
    }

    /// Aims `copy` at the S-CSCF of the user that a server sends it for.
    pub(crate) async fn locate_served_user(&self, copy: &mut Request) -> Result<Hop, Refusal> {
        let headers = copy.headers();
        let (name, most) = match headers.contains(header::P_SERVED_USER) {
            true => (header::P_SERVED_USER, 1),
            false => (header::P_ASSERTED_IDENTITY, MAX_ASSERTED),
        };
        let users: Vec<_> = headers.list(name).take(most).map(String::from).collect();
        let mut refusal = Refusal::NoServedUser;
        for (index, user) in users.iter().enumerate() {
            let Ok(user) = NameAddr::parse(user) else { continue };
            let Some((impu, answer)) = self.query(&user.uri(), true).await? else {
                refusal = Refusal::UnknownUser;
                continue;
            };
            // The S-CSCF must serve the identity that it was chosen for.
            if index > 0 || !is_spelt(&user.uri(), &impu) {
                copy.headers_mut().set(header::P_SERVED_USER, format_args!("<{impu}>{}", user.params()));
            }
            return self.aim(copy.headers_mut(), &impu, answer, ";orig");
        }
        Err(refusal)
    }

    /// A gateway writes the address that it sends to where our domain belongs, and a number is one at any host.
    fn at_home(&self, uri: &Uri<'_>, is_from_trunk: bool) -> Option<String> {
        let user = uri.user().filter(|_| uri.host().is_some() && !self.cscf.is_home(uri))?;
        let is_global = user.starts_with('+') && uri.param("user").is_some_and(|it| it.eq_ignore_ascii_case("phone"));
        // Behind a load balancer, that address is not one that we know as ours.
        let is_ours = self.is_named_by(uri) || (is_from_trunk && uri.ip().is_some());
        let params = uri.params().without(&["transport", "maddr"]);
        (is_global || is_ours).then(|| format!("sip:{user}@{}{params}", self.cscf.domain))
    }

    async fn query(&self, uri: &Uri<'_>, originating: bool) -> Result<Option<(Impu, LocationInfoAnswer)>, Refusal> {
        self.cscf.locate(&*self.hss, uri, originating).await.map_err(|error| {
            tracing::debug!(%error, "no answer to a LIR");
            Refusal::HssUnavailable
        })
    }

    /// Makes the pool that the HSS names, or one with the capabilities that it asks for, the whole route.
    fn aim(&self, headers: &mut Headers, impu: &Impu, lia: LocationInfoAnswer, params: &str) -> Result<Hop, Refusal> {
        let directory = self.cscf.current_directory();
        let pool = match lia.result() {
            ResultCode::Success | ResultCode::UnregisteredService if lia.server_name.is_empty() => {
                let wanted = lia.server_capabilities.unwrap_or_default();
                selection::choose(directory.scscf.iter(), &wanted, dice_of(impu)).ok_or(Refusal::NoScscfForServices)?
            }
            ResultCode::Success | ResultCode::UnregisteredService => {
                directory.pool(&lia.server_name).ok_or(Refusal::ScscfSilent)?
            }
            ResultCode::IdentityNotRegistered => return Err(Refusal::NotRegistered),
            _ => return Err(Refusal::HssUnavailable),
        };
        headers.set(HeaderName::ROUTE, format_args!("<{};lr{params}>", pool.name));
        // §5.3.2.1: every request in the core belongs to a charging record.
        if !headers.contains(header::P_CHARGING_VECTOR) {
            let icid = u128::from_be_bytes(self.cscf.context.entropy.bytes());
            headers.append(header::P_CHARGING_VECTOR, format_args!("icid-value={icid:032x}"));
        }
        Ok(Hop::Pool(pool.name.clone()))
    }
}

fn is_spelt(uri: &Uri<'_>, impu: &Impu) -> bool {
    Impu::parse(uri.as_str()).is_ok_and(|own| own == *impu)
}

/// The same at every replica, so that two first calls at once go to one pool. The HSS would refuse the second pool.
fn dice_of(impu: &Impu) -> u64 {
    let mut hasher = DefaultHasher::new();
    impu.as_str().hash(&mut hasher);
    hasher.finish()
}
