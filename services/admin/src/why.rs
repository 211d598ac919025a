//! `/v1/why`, behind `ims why`: combines the P-CSCF's registration log for a phone with its state in the HSS.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use ims_history::SubscriberState;
use ims_history::wire::Why;
use ims_identity::{Domain, Impi, Impu};
use ims_provisioning::hss::Unavailable;
use ims_provisioning::subscription::{ImplicitSet, Subscription};
use ims_store::StoreError;

use crate::error::ApiError;
use crate::lookup::{self, Id, LookupError};
use crate::wire::RegistrationState;
use crate::{AdminApi, registrations};

/// Say why a phone is registered, or is not
///
/// An ID that is no subscriber's gets an answer too, and so does any while Redis is unreachable.
#[utoipa::path(get, path = "/v1/why/{id}", params(Id),
    responses((status = OK, description = "A sentence, what to do next, and the last attempts", body = Why)))]
pub async fn why(State(api): State<AdminApi>, Id { id }: Id) -> Result<Json<Why>, ApiError> {
    let (id, now) = (id.as_str(), api.clock.now());
    let Some(state) = &api.state else {
        let cause = "this HSS cannot read the phones' attempts: give it the --redis that the CSCFs have";
        return Err(ApiError::new(StatusCode::NOT_IMPLEMENTED, cause));
    };
    let (hss_state, impis) = match lookup::subscriber(&api, id).await {
        Ok((subscription, identity)) => {
            let impis = names_of(&subscription, &identity, &api.home.domain);
            let is_registered = registrations::of_subscription(&subscription, now).any(|it| {
                it.state == RegistrationState::Registered && impis.iter().any(|impi| impi.as_str() == it.impi)
            });
            (if is_registered { SubscriberState::Registered } else { SubscriberState::Provisioned }, impis)
        }
        Err(LookupError::Unknown { .. }) => {
            let derived = Impu::parse(id).and_then(|impu| Impi::derived_from(&impu, &api.home.domain));
            (SubscriberState::Unknown, derived.or_else(|_| Impi::in_domain(id, &api.home.domain)).into_iter().collect())
        }
        Err(LookupError::Unavailable(Unavailable::Store(outage @ StoreError::Unavailable { .. }))) => {
            return Ok(Json(ims_history::explain_outage(false, outage)));
        }
        Err(error) => return Err(error.into()),
    };
    match ims_history::read(state, &impis, now).await {
        Ok(entries) => Ok(Json(ims_history::explain(id, hss_state, &entries, now, api.trace_url.as_deref()))),
        Err(error @ StoreError::Unavailable { .. }) => {
            Ok(Json(ims_history::explain_outage(hss_state == SubscriberState::Registered, error)))
        }
        Err(error) => Err(ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error)),
    }
}

/// The private identities that the CSCFs may know `identity` by. A REGISTER without credentials has one that is made
/// from its public identity.
fn names_of(subscription: &Subscription, identity: &str, home: &Domain) -> Vec<Impi> {
    let is_private = subscription.private_identity(identity).is_some();
    let is_named = |set: &&ImplicitSet| match is_private {
        true => set.admits(identity),
        false => set.lists(identity),
    };
    let sets: Vec<_> = subscription.implicit_sets.iter().filter(is_named).collect();
    let privates = subscription.private_identities.iter().map(|private| private.impi.as_str());
    let is_meant = |impi: &&str| if is_private { *impi == identity } else { sets.iter().any(|set| set.admits(impi)) };
    let mut names: Vec<_> = privates.filter(is_meant).flat_map(Impi::parse).collect();
    for impu in sets.iter().flat_map(|set| set.impus()).flat_map(Impu::parse) {
        // If the derived name is another private identity of the subscription, its log is that of another phone.
        let is_new = |name: &Impi| !names.contains(name) && subscription.private_identity(name.as_str()).is_none();
        let derived = Impi::derived_from(&impu, home).ok().filter(is_new);
        names.extend(derived);
    }
    names
}
