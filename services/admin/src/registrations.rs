//! `/v1/registrations` and `/v1/status`: the state that the S-CSCFs have reported, and network-initiated deregistration
//! and reauthentication.

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode};
use ims_cx::DeregistrationReason;
use ims_provisioning::hss::Operation;

use crate::error::ApiError;
use crate::lookup::{self, Id};
use crate::wire::{DeregisterQuery, Page, PageQuery, Registration, RegistrationState, Status, Unreadable};
use crate::{AdminApi, view};

/// List what is registered
///
/// Records that cannot be read are left out, and named in the header `ims-unreadable`.
#[utoipa::path(get, path = "/v1/registrations", params(PageQuery),
    responses((status = OK, description = "The registrations of a page of subscribers", body = Page<Registration>)))]
pub async fn list_registrations(
    State(api): State<AdminApi>,
    query: Result<Query<PageQuery>, QueryRejection>,
) -> Result<(HeaderMap, Json<Page<Registration>>), ApiError> {
    let mut skipped = Unreadable::default();
    let Page { items, next } = lookup::page(&api, &query?.0, &mut skipped).await?;
    let now = api.clock.now();
    let registered = items
        .iter()
        .flat_map(|subscription| view::registrations(subscription, now))
        .filter(|registration| registration.state == RegistrationState::Registered);
    Ok((lookup::skipped_header(&skipped), Json(Page { items: registered.collect(), next })))
}

/// Show a subscriber's registration state
#[utoipa::path(get, path = "/v1/registrations/{id}", params(Id), responses((
    status = OK,
    description = "An entry for each implicit set and each private identity that may register it",
    body = Vec<Registration>,
)))]
pub async fn show_registration(
    State(api): State<AdminApi>,
    id: Result<Path<Id>, PathRejection>,
) -> Result<Json<Vec<Registration>>, ApiError> {
    let (subscription, _) = lookup::subscriber(&api, &id?.id).await?;
    Ok(Json(view::registrations(&subscription, api.clock.now()).collect()))
}

/// End registrations
///
/// A private identity names all its registrations, and a public one all those of its set. If there are none, the answer
/// is 409.
#[utoipa::path(post, path = "/v1/registrations/{id}/deregister", params(Id, DeregisterQuery),
    responses((status = NO_CONTENT, description = "Ended in the HSS, and on its way to the S-CSCF")))]
pub async fn deregister(
    State(api): State<AdminApi>,
    id: Result<Path<Id>, PathRejection>,
    query: Result<Query<DeregisterQuery>, QueryRejection>,
) -> Result<StatusCode, ApiError> {
    let reason =
        if query?.come_back { DeregistrationReason::ServerChange } else { DeregistrationReason::PermanentTermination };
    initiate(&api, &id?.id, Operation::Deregister(reason), "ordered a deregistration").await
}

/// Make phones authenticate again
///
/// The S-CSCF shortens the registration, and ends it if the phone does not come back. If the ID has none, the answer is
/// 409.
#[utoipa::path(post, path = "/v1/registrations/{id}/reauthenticate", params(Id),
    responses((status = NO_CONTENT, description = "On its way to the S-CSCF")))]
pub async fn reauthenticate(
    State(api): State<AdminApi>,
    id: Result<Path<Id>, PathRejection>,
) -> Result<StatusCode, ApiError> {
    initiate(&api, &id?.id, Operation::Reauthenticate, "ordered a reauthentication").await
}

/// Starts a network-initiated procedure, and logs `done`.
async fn initiate(api: &AdminApi, id: &str, operation: Operation<'_>, done: &str) -> Result<StatusCode, ApiError> {
    let (_, identity) = lookup::subscriber(api, id).await?;
    api.hss.apply(&identity, operation).await?;
    tracing::info!(identity, "{done}");
    Ok(StatusCode::NO_CONTENT)
}

/// Count subscribers
#[utoipa::path(get, path = "/v1/status", responses((status = OK, description = "The counts", body = Status)))]
pub async fn status(State(api): State<AdminApi>) -> Result<Json<Status>, ApiError> {
    Ok(Json(api.hss.status().await?))
}
