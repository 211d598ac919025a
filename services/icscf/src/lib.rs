//! The Interrogating CSCF (TS 24.229 §5.3): asks the HSS where a user belongs, and sends the REGISTER there.
//!
//! It stores nothing.

mod selection;

use std::sync::Arc;
use std::time::Duration;

use ims_cscf::{BadRegister, Cscf, Handler, Listener, Patience, Registrant, Replicas, Side, Unanswered};
use ims_cx::{Cx, ResultCode, UserAuthorizationAnswer, UserAuthorizationRequest, UserAuthorizationType};
use ims_runtime::directory::Pool;
use ims_sip::{Contact, Endpoint, Flow, Method, Request, Response, Status, Uri, proxy};

/// An S-CSCF answers within its 3 s for Cx, so a pool that is silent for longer is taken for dead.
const PATIENCE: Patience = Patience { per_replica: Duration::from_secs(1), in_all: Duration::from_secs(4) };
/// The most S-CSCFs that one REGISTER is offered to.
const MAX_POOLS: usize = 3;

/// Starts one replica.
pub fn start(cscf: &Cscf, listener: Listener, hss: Arc<dyn Cx>) {
    let endpoint = listener.0.clone();
    let scscfs = Replicas::new(&cscf.context, endpoint.clone(), PATIENCE);
    cscf.serve(Side::Core, listener, Icscf { cscf: cscf.clone(), endpoint, hss, scscfs });
}

struct Icscf {
    cscf: Cscf,
    endpoint: Endpoint,
    hss: Arc<dyn Cx>,
    scscfs: Replicas,
}

/// The abnormal cases of §5.3.1.3. The texts reach the phone, so they do not say whether a subscriber exists.
#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error(transparent)]
    Malformed(#[from] BadRegister),
    #[error("Roaming not allowed from this network")]
    RoamingNotAllowed,
    #[error("The HSS refused these identities")]
    NotAuthorized,
    #[error("The HSS is unavailable")]
    HssUnavailable,
    #[error("No S-CSCF has the mandatory capabilities")]
    NoCapableScscf,
    #[error("No S-CSCF answered")]
    ScscfSilent,
    #[error("The S-CSCF is unavailable")]
    ScscfUnavailable,
}

impl Handler for Icscf {
    async fn handle(&self, request: &Request, _: Flow) -> Response {
        if request.method() != Method::Register {
            return ims_cscf::other_method(request);
        }
        if let Err(refusal) = proxy::check(request, &[]) {
            return refusal;
        }
        self.register(request).await.unwrap_or_else(|refusal| self.refuse(request, refusal))
    }
}

impl Icscf {
    fn refuse(&self, request: &Request, refusal: Refusal) -> Response {
        match refusal {
            Refusal::Malformed(fault) => fault.response(request),
            Refusal::RoamingNotAllowed | Refusal::NotAuthorized => {
                self.cscf.refuse(request, Status::FORBIDDEN, refusal)
            }
            Refusal::HssUnavailable => self.cscf.defer(request, Status::TEMPORARILY_UNAVAILABLE, refusal),
            Refusal::NoCapableScscf => self.cscf.refuse(request, Status::BUSY_EVERYWHERE, refusal),
            Refusal::ScscfSilent => self.cscf.refuse(request, Status::SERVER_TIMEOUT, refusal),
            // RFC 3261 §16.7: a 503 would say that this I-CSCF is the one out of service.
            Refusal::ScscfUnavailable => self.cscf.defer(request, Status::SERVER_INTERNAL_ERROR, refusal),
        }
    }

    async fn register(&self, request: &Request) -> Result<Response, Refusal> {
        let registrant = Registrant::of(request, &self.cscf.domain)?;
        let kind = match is_deregistration(request) {
            true => UserAuthorizationType::DeRegistration,
            false => UserAuthorizationType::Registration,
        };
        let mut answer = self.authorize(request, &registrant, kind).await?;
        let directory = self.cscf.current_directory();
        let mut tried = Vec::new();
        let mut failure = Refusal::NoCapableScscf;

        if !answer.server_name.is_empty() {
            // A name that has left the directory is an S-CSCF that will never answer.
            if let Some(assigned) = directory.pool(&answer.server_name) {
                match self.offer(request, assigned).await? {
                    Some(response) => return Ok(response),
                    None => (tried, failure) = (vec![assigned], Refusal::ScscfSilent),
                }
            }
            answer = self.authorize(request, &registrant, UserAuthorizationType::RegistrationAndCapabilities).await?;
        }

        let wanted = answer.server_capabilities.unwrap_or_default();
        while tried.len() < MAX_POOLS {
            let untried = directory.scscf.iter().filter(|pool| !tried.contains(pool));
            let Some(chosen) = selection::choose(untried, &wanted, self.cscf.context.entropy.u64()) else { break };
            if let Some(response) = self.offer(request, chosen).await? {
                return Ok(response);
            }
            tried.push(chosen);
            failure = Refusal::ScscfSilent;
        }
        Err(failure)
    }

    /// The user registration status query (§5.3.1.2).
    async fn authorize(
        &self,
        request: &Request,
        registrant: &Registrant<'_>,
        kind: UserAuthorizationType,
    ) -> Result<UserAuthorizationAnswer, Refusal> {
        let uar = UserAuthorizationRequest {
            private_identity: registrant.impi.to_string(),
            public_identity: registrant.impu.to_string(),
            visited_network: Registrant::visited_network(request).into_owned(),
            r#type: kind.into(),
            private_identity_derived: registrant.impi_is_derived,
        };
        let answer = self.hss.user_authorization(uar).await.map_err(|error| {
            tracing::debug!(%error, "no answer to a UAR");
            Refusal::HssUnavailable
        })?;
        match answer.result() {
            ResultCode::Success | ResultCode::FirstRegistration | ResultCode::SubsequentRegistration => Ok(answer),
            ResultCode::RoamingNotAllowed => Err(Refusal::RoamingNotAllowed),
            ResultCode::Unspecified | ResultCode::UnableToComply => Err(Refusal::HssUnavailable),
            refused => {
                tracing::debug!(impi = %registrant.impi, result = refused.name(), "the HSS refused a UAR");
                Err(Refusal::NotAuthorized)
            }
        }
    }

    /// The answer to relay, or `None` if this S-CSCF is silent or declines the user, so that another is to be tried.
    async fn offer(&self, request: &Request, pool: &Pool) -> Result<Option<Response>, Refusal> {
        let Ok(name) = Uri::parse(&pool.name) else { return Ok(None) };
        let mut copy = proxy::forward(request);
        proxy::remove_own_route(&mut copy, |uri| self.endpoint.is_named_by(uri));
        copy.set_uri(name);
        let declines = |status: Status| status.code() / 100 == 3 || status == Status::TEMPORARILY_UNAVAILABLE;
        match self.scscfs.send(copy, &pool.replicas).await {
            Ok(response) if declines(response.status()) => Ok(None),
            Ok(response) => Ok(Some(proxy::relay(request, response))),
            Err(Unanswered::Silent) => Ok(None),
            Err(Unanswered::Unavailable) => Err(Refusal::ScscfUnavailable),
        }
    }
}

/// Whether the request has contacts, and removes them all.
fn is_deregistration(request: &Request) -> bool {
    let expiry = |contact: Contact<'_>| contact.address().and_then(|it| it.expires()).or(request.expires());
    request.contacts().next().is_some() && request.contacts().all(|contact| expiry(contact) == Some(0))
}
