//! Finds the S-CSCF for a REGISTER by a UAR, and another if that one fails (TS 24.229 §5.3.1).

use std::sync::Arc;

use ims_cscf::{Cscf, Protection, Registrant, Unanswered};
use ims_cx::{Cx, ResultCode, UserAuthorizationAnswer, UserAuthorizationRequest, UserAuthorizationType};
use ims_runtime::directory::{Pool, selection};
use ims_sip::{Contact, Endpoint, Request, Response, Scheme, Status, Uri, proxy};

use crate::pools::{MAX_POOLS, Pools, has_other};
use crate::refusal::Refusal;
use crate::thig::Thig;

/// The result of offering a REGISTER to one S-CSCF.
enum OfferResult {
    Answered(Response),
    /// By 3xx or 480.
    Declined,
    Silent,
}

pub struct RegisterProxy {
    pub cscf: Cscf,
    pub hss: Arc<dyn Cx>,
    pub endpoint: Endpoint,
    pub pools: Arc<Pools>,
    pub thig: Arc<Thig>,
}

impl RegisterProxy {
    pub async fn route(&self, request: &Request) -> Result<Response, Refusal> {
        let registrant = Registrant::of(request, &self.cscf.domain)?;
        let kind = match is_deregistration(request) {
            true => UserAuthorizationType::DeRegistration,
            false => UserAuthorizationType::Registration,
        };
        let mut answer = self.authorize(request, &registrant, kind).await?;
        let may_reselect = self.cscf.settings.restoration || is_unprotected(&registrant);
        let directory = self.cscf.current_directory();
        let mut tried = Vec::new();
        let mut failure = Refusal::NoCapableScscf;

        let mut seed = self.cscf.context.entropy.u64();
        if !answer.server_name.is_empty() {
            match directory.pool(&answer.server_name) {
                Some(assigned) if may_reselect && self.pools.has_better(&directory, assigned).await => {
                    failure = Refusal::ScscfSilent;
                    tried.push(assigned);
                }
                Some(assigned) => {
                    match self.offer(request, assigned, may_reselect).await? {
                        OfferResult::Answered(response) => return Ok(response),
                        OfferResult::Declined => {}
                        OfferResult::Silent => failure = Refusal::ScscfSilent,
                    }
                    tried.push(assigned);
                }
                // A name that has left the directory is an S-CSCF that will never answer.
                None if may_reselect => {}
                None => return Err(Refusal::ScscfSilent),
            }
            answer = self.authorize(request, &registrant, UserAuthorizationType::RegistrationAndCapabilities).await?;
            seed = selection::hash_of(registrant.impu.as_str());
        }

        let wanted = answer.server_capabilities.as_ref();
        while tried.len() < MAX_POOLS {
            let Some(chosen) = self.pools.choose(&directory, wanted, &tried, seed).await else { break };
            match self.offer(request, chosen, may_reselect).await? {
                OfferResult::Answered(response) => return Ok(response),
                OfferResult::Declined => {}
                OfferResult::Silent => failure = Refusal::ScscfSilent,
            }
            tried.push(chosen);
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
            private_identity: registrant.impi.as_str().into(),
            public_identity: registrant.impu.as_str().into(),
            visited_network: Registrant::visited_network(request).into_owned(),
            r#type: kind.into(),
            private_identity_derived: registrant.impi_is_derived,
            emergency: ims_cscf::is_emergency(request),
        };
        let answer = self.hss.user_authorization(uar).await.map_err(|error| {
            tracing::debug!(%error, "no answer to a UAR");
            Refusal::HssUnavailable
        })?;
        let name = &answer.server_name;
        if !name.is_empty() && !Uri::parse(name).is_ok_and(|name| name.scheme() == Scheme::Sip) {
            tracing::warn!(name, "the HSS gave an S-CSCF name that is no SIP URI");
            return Err(Refusal::HssUnavailable);
        }
        match answer.result() {
            ResultCode::Success | ResultCode::FirstRegistration | ResultCode::SubsequentRegistration => Ok(answer),
            // Our own HSS adds the name if the user has just left, so that the S-CSCF can repeat its answer.
            ResultCode::IdentityNotRegistered if !name.is_empty() => Ok(answer),
            ResultCode::RoamingNotAllowed => Err(Refusal::RoamingNotAllowed),
            ResultCode::UnableToComply => Err(Refusal::HssUnavailable),
            // TS 29.228 §6.1.1.1 gives a UAA none of these, so they are no decision about the user.
            foreign @ (ResultCode::Unspecified
            | ResultCode::UnregisteredService
            | ResultCode::SuccessServerNameNotStored
            | ResultCode::IdentityAlreadyRegistered
            | ResultCode::AuthSchemeNotSupported
            | ResultCode::ErrorInAssignmentType
            | ResultCode::Overtaken) => {
                tracing::warn!(peer = "HSS", result = foreign.name(), "a UAA has a result that is not one of a UAA");
                Err(Refusal::HssUnavailable)
            }
            refused @ (ResultCode::UserUnknown
            | ResultCode::IdentitiesDontMatch
            | ResultCode::IdentityNotRegistered
            | ResultCode::AuthorizationRejected) => {
                tracing::debug!(impi = %registrant.impi, result = refused.name(), "the HSS refused a UAR");
                Err(Refusal::NotAuthorized(refused))
            }
        }
    }

    /// Without `may_reselect`, any response is relayed and silence is a refusal.
    async fn offer(&self, request: &Request, pool: &Pool, may_reselect: bool) -> Result<OfferResult, Refusal> {
        let Ok(name) = Uri::parse(&pool.name) else { return Ok(OfferResult::Declined) };
        let is_replaceable = may_reselect && has_other(&self.cscf.current_directory(), pool);
        let mut copy = proxy::forward(request);
        proxy::remove_own_route(&mut copy, |uri| self.endpoint.is_named_by(uri));
        copy.set_uri(name);
        if self.thig.is_enabled {
            self.thig.add_path(&mut copy);
        }
        let declines = |status: Status| status.code() / 100 == 3 || status == Status::TEMPORARILY_UNAVAILABLE;
        match self.pools.send(copy, pool, is_replaceable).await {
            Ok(response) if may_reselect && declines(response.status()) => Ok(OfferResult::Declined),
            Ok(mut response) => {
                if self.thig.is_enabled {
                    self.thig.hide_registration(&mut response);
                }
                Ok(OfferResult::Answered(proxy::relay(request, response)))
            }
            Err(Unanswered::Silent) if may_reselect => Ok(OfferResult::Silent),
            Err(failure) => Err(failure.into()),
        }
    }
}

/// Whether any S-CSCF would challenge the request anew. One with no credentials may be a GIBA or NASS refresh, which is
/// not challenged.
fn is_unprotected(registrant: &Registrant<'_>) -> bool {
    registrant.credentials.is_some()
        && registrant.param(Protection::PARAMETER).is_none_or(|it| it.eq_ignore_ascii_case(Protection::No.as_str()))
}

/// Whether the request has contacts, and removes them all.
fn is_deregistration(request: &Request) -> bool {
    let expiry = |contact: Contact<'_>| contact.address().and_then(|it| it.expires()).or(request.expires());
    request.contacts().map(|contact| expiry(contact) == Some(0)).reduce(|all, next| all && next).unwrap_or(false)
}
