//! `/v1/subscribers`: one subscriber at a time.

use axum::Json;
use axum::body::Bytes;
use axum::extract::rejection::{BytesRejection, QueryRejection};
use axum::extract::{Query, State};
use axum::http::{HeaderMap, StatusCode};
use ims_provisioning::hss::{Operation, ProvisionMode, Unavailable};
use ims_provisioning::subscription::Subscription;
use ims_provisioning::{Problems, file, lower_case, view};

use crate::AdminApi;
use crate::error::ApiError;
use crate::lookup::{self, Id, LookupError, Search};
use crate::wire::{
    Added, DiscardQuery, Discarded, NewAddress, NewPassword, NewSubscriber, Page, PageQuery, Subscriber,
    SubscriberPage, SubscriberQuery, Unreadable,
};

/// List or search for subscribers
///
/// Records that cannot be read are left out, and named in the header `ims-unreadable`.
#[utoipa::path(get, path = "/v1/subscribers", params(SubscriberQuery),
    responses((status = OK, description = "A page of subscribers", body = SubscriberPage)))]
pub async fn list_subscribers(
    State(api): State<AdminApi>,
    query: Result<Query<SubscriberQuery>, QueryRejection>,
) -> Result<(HeaderMap, Json<SubscriberPage>), ApiError> {
    let mut skipped = Unreadable::default();
    let Query(SubscriberQuery { cursor, limit, search }) = query?;
    let Page { items, next } = lookup::page(&api, &PageQuery { cursor, limit }, &mut skipped).await?;
    let search = search.map(|text| Search::new(&api, &text));
    let found = items.iter().filter(|subscription| search.as_ref().is_none_or(|search| search.finds(subscription)));
    let page = Page { items: found.map(view::subscriber).collect(), next };
    Ok((lookup::skipped_header(&skipped), Json(SubscriberPage { page, searched: search.map(|_| items.len()) })))
}

/// Create a subscriber
///
/// The body may also have the other keys of a subscriber in a YAML file. An identity that is taken gives 409.
#[utoipa::path(post, path = "/v1/subscribers", request_body = NewSubscriber,
    responses((status = CREATED, description = "The new subscriber, and any warnings", body = Added)))]
pub async fn create_subscriber(
    State(api): State<AdminApi>,
    body: Result<Bytes, BytesRejection>,
) -> Result<(StatusCode, Json<Added>), ApiError> {
    let mut problems = Problems::default();
    let spec = file::read_json(&untyped(&body?)?, &api.home, &mut problems);
    let Some(spec) = spec.filter(|_| problems.count() == 0) else { return Err(problems.into()) };
    for (kind, warning) in api.hss.provision(&spec, ProvisionMode::CreateOnly).await?.warnings {
        problems.warn(kind, warning);
    }
    tracing::info!(subscriber = spec.id(), "created a subscriber");
    let (subscription, _) = lookup::subscriber(&api, spec.id()).await?;
    let added = Added { subscriber: view::subscriber(&subscription), warnings: problems.into_warnings() };
    Ok((StatusCode::CREATED, Json(added)))
}

/// Show a subscriber
#[utoipa::path(get, path = "/v1/subscribers/{id}", params(Id),
    responses((status = OK, description = "The subscriber, without secrets", body = Subscriber)))]
pub async fn get_subscriber(State(api): State<AdminApi>, Id { id }: Id) -> Result<Json<Subscriber>, ApiError> {
    let (subscription, _) = lookup::subscriber(&api, &id).await?;
    Ok(Json(view::subscriber(&subscription)))
}

/// Delete a subscriber, with all its identities
///
/// Its registrations end, and the S-CSCF is told. Of a subscriber that cannot be read, only the record under its
/// IMPI is deleted, and nobody is told.
#[utoipa::path(delete, path = "/v1/subscribers/{id}", params(Id),
    responses((status = NO_CONTENT, description = "Deleted")))]
pub async fn delete_subscriber(State(api): State<AdminApi>, Id { id }: Id) -> Result<StatusCode, ApiError> {
    let found = lookup::subscriber(&api, &id).await;
    if let Err(LookupError::Unavailable(Unavailable::Unreadable { id: key, .. })) = &found
        && !lookup::names_a_readable_subscriber(&api, &id).await?
        && api.hss.delete_unreadable(key).await?
    {
        tracing::warn!(subscriber = key, "deleted a subscriber that could not be read");
        return Ok(StatusCode::NO_CONTENT);
    }
    let (subscription, identity) = found?;
    api.hss.apply(&identity, Operation::Delete).await?;
    tracing::info!(subscriber = subscription.id(), "deleted a subscriber");
    Ok(StatusCode::NO_CONTENT)
}

/// Delete every record that cannot be read
///
/// These are the damaged ones, and all that were sealed with another key than this HSS has. It cannot be undone.
#[utoipa::path(delete, path = "/v1/unreadable", params(DiscardQuery),
    responses((status = OK, description = "What was deleted, or in a dry run would be", body = Discarded)))]
pub async fn delete_unreadable(
    State(api): State<AdminApi>,
    query: Result<Query<DiscardQuery>, QueryRejection>,
) -> Result<Json<Discarded>, ApiError> {
    let Query(DiscardQuery { dry_run }) = query?;
    let discarded = api.hss.delete_all_unreadable(dry_run).await?;
    if !dry_run {
        tracing::warn!(discarded.records, "deleted the subscriber records that could not be read");
    }
    Ok(Json(discarded))
}

/// Set a SIP Digest password
///
/// If the ID is a public identity that several private ones share, the answer is 409.
#[utoipa::path(put, path = "/v1/subscribers/{id}/password", params(Id), request_body = NewPassword,
    responses((status = NO_CONTENT, description = "Stored, and on its way to the S-CSCF")))]
pub async fn set_password(
    State(api): State<AdminApi>,
    Id { id }: Id,
    body: Result<Bytes, BytesRejection>,
) -> Result<StatusCode, ApiError> {
    let password = file::read_password(&untyped(&body?)?)?;
    change_credentials(&api, &id, Operation::SetPassword(&password), "set a password").await
}

/// Set the GIBA address
///
/// A GIBA registration from another address ends. A private identity that does not use GIBA gives 409.
#[utoipa::path(put, path = "/v1/subscribers/{id}/address", params(Id), request_body = NewAddress,
    responses((status = NO_CONTENT, description = "Stored")))]
pub async fn set_address(
    State(api): State<AdminApi>,
    Id { id }: Id,
    body: Result<Bytes, BytesRejection>,
) -> Result<StatusCode, ApiError> {
    let address = file::read_address(&untyped(&body?)?)?;
    change_credentials(&api, &id, Operation::SetAddress(&address), "set an address").await
}

/// Clear the GIBA address
///
/// A GIBA registration ends, and none succeeds until an address is set.
#[utoipa::path(delete, path = "/v1/subscribers/{id}/address", params(Id),
    responses((status = NO_CONTENT, description = "Cleared")))]
pub async fn clear_address(State(api): State<AdminApi>, Id { id }: Id) -> Result<StatusCode, ApiError> {
    change_credentials(&api, &id, Operation::SetAddress(""), "cleared an address").await
}

/// Applies `operation` to the one private identity that `id` stands for, and logs `done`.
async fn change_credentials(
    api: &AdminApi,
    id: &str,
    operation: Operation<'_>,
    done: &str,
) -> Result<StatusCode, ApiError> {
    let (subscription, identity) = lookup::subscriber(api, id).await?;
    let impi = &subscription.private_identities[private_index(&subscription, &identity)?].impi;
    api.hss.apply(impi, operation).await?;
    tracing::info!(impi, "{done}");
    Ok(StatusCode::NO_CONTENT)
}

/// The errors of untyped JSON give a position and quote nothing. Those of axum's `Json` quote the keys on the way.
fn untyped(body: &[u8]) -> Result<serde_json::Value, ApiError> {
    serde_json::from_slice(body)
        .map_err(|error| ApiError::new(StatusCode::BAD_REQUEST, format!("the body is not JSON: {error}")))
}

/// The private identity that `identity` is, or the only one that may register it.
fn private_index(subscription: &Subscription, identity: &str) -> Result<usize, ApiError> {
    let index = match subscription.set_of(identity) {
        Some(set) => lower_case::only_private_identity(subscription, set),
        None => subscription.private_index(identity),
    };
    index.ok_or_else(|| {
        ApiError::new(StatusCode::CONFLICT, format!("several private identities share {identity}; give one of them"))
    })
}
