//! `/v1/registrations` and `/v1/status`: live state, as the S-CSCFs have reported it.

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};

use super::error::ApiError;
use super::{Id, lookup};
use crate::wire::{Page, PageQuery, Registration, RegistrationState, Status};
use crate::{Hss, view};

/// List what is registered
#[utoipa::path(get, path = "/v1/registrations", params(PageQuery),
    responses((status = OK, description = "The registrations of a page of subscribers", body = Page<Registration>)))]
pub async fn list_registrations(
    State(hss): State<Hss>,
    query: Result<Query<PageQuery>, QueryRejection>,
) -> Result<Json<Page<Registration>>, ApiError> {
    let Page { items, next } = lookup::page(&hss, &query?.0).await?;
    let now = hss.clock.now();
    let registered = items
        .iter()
        .flat_map(|subscription| view::registrations(subscription, now))
        .filter(|registration| registration.state == RegistrationState::Registered);
    Ok(Json(Page { items: registered.collect(), next }))
}

/// Show a subscriber's registration state
#[utoipa::path(get, path = "/v1/registrations/{id}", params(Id), responses((
    status = OK,
    description = "An entry for each implicit set and each private identity that may register it",
    body = Vec<Registration>,
)))]
pub async fn show_registration(
    State(hss): State<Hss>,
    id: Result<Path<Id>, PathRejection>,
) -> Result<Json<Vec<Registration>>, ApiError> {
    let (held, _) = lookup::subscriber(&hss, &id?.id).await?;
    Ok(Json(view::registrations(&held.subscription, hss.clock.now()).collect()))
}

/// Count subscribers
#[utoipa::path(get, path = "/v1/status", responses((status = OK, description = "The counts", body = Status)))]
pub async fn status(State(hss): State<Hss>) -> Result<Json<Status>, ApiError> {
    Ok(Json(hss.subscribers.status().await?))
}
