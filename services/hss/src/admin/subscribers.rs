//! `/v1/subscribers`: one subscriber at a time.

use axum::Json;
use axum::body::Bytes;
use axum::extract::rejection::{BytesRejection, PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode};
use ims_identity::Impi;

use super::Id;
use super::error::ApiError;
use super::lookup::{self, LookupError, Search};
use crate::file::{self, Home, Problems};
use crate::model::{PrivateIdentity, Subscription};
use crate::wire::{
    Added, DiscardQuery, Discarded, NewAddress, NewPassword, NewSubscriber, Page, PageQuery, Subscriber,
    SubscriberPage, SubscriberQuery, Unreadable,
};
use crate::{Hss, Unavailable, view};

/// List or search for subscribers
///
/// Records that cannot be read are left out, and named in the header `ims-unreadable`.
#[utoipa::path(get, path = "/v1/subscribers", params(SubscriberQuery),
    responses((status = OK, description = "A page of subscribers", body = SubscriberPage)))]
pub async fn list_subscribers(
    State(hss): State<Hss>,
    query: Result<Query<SubscriberQuery>, QueryRejection>,
) -> Result<(HeaderMap, Json<SubscriberPage>), ApiError> {
    let mut skipped = Unreadable::default();
    let Query(SubscriberQuery { cursor, limit, search }) = query?;
    let Page { items, next } = lookup::page(&hss, &PageQuery { cursor, limit }, &mut skipped).await?;
    let search = search.map(|text| Search::new(&hss, &text));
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
    State(hss): State<Hss>,
    body: Result<Bytes, BytesRejection>,
) -> Result<(StatusCode, Json<Added>), ApiError> {
    let mut problems = Problems::default();
    let home = Home { domain: &hss.domain, numbering: &hss.numbering };
    let draft = file::read_json(&untyped(&body?)?, home, &mut problems);
    let Some(draft) = draft.filter(|_| problems.count() == 0) else { return Err(problems.into()) };
    for (kind, warning) in hss.subscribers.create(&draft).await?.warnings {
        problems.warn(kind, warning);
    }
    tracing::info!(subscriber = draft.id(), "created a subscriber");
    let (held, _) = lookup::subscriber(&hss, draft.id()).await?;
    let added = Added { subscriber: view::subscriber(&held.subscription), warnings: problems.into_warnings() };
    Ok((StatusCode::CREATED, Json(added)))
}

/// Show a subscriber
#[utoipa::path(get, path = "/v1/subscribers/{id}", params(Id),
    responses((status = OK, description = "The subscriber, without secrets", body = Subscriber)))]
pub async fn get_subscriber(
    State(hss): State<Hss>,
    id: Result<Path<Id>, PathRejection>,
) -> Result<Json<Subscriber>, ApiError> {
    let (held, _) = lookup::subscriber(&hss, &id?.id).await?;
    Ok(Json(view::subscriber(&held.subscription)))
}

/// Delete a subscriber, with all its identities
///
/// Its registrations end, and the S-CSCF is told. Of a subscriber that cannot be read, only the record under its
/// IMPI is deleted, and nobody is told.
#[utoipa::path(delete, path = "/v1/subscribers/{id}", params(Id),
    responses((status = NO_CONTENT, description = "Deleted")))]
pub async fn delete_subscriber(
    State(hss): State<Hss>,
    id: Result<Path<Id>, PathRejection>,
) -> Result<StatusCode, ApiError> {
    let Path(Id { id }) = id?;
    let attempt = || async {
        let found = lookup::subscriber(&hss, &id).await;
        if let Err(LookupError::Unavailable(Unavailable::Unreadable { id: key, .. })) = &found
            && !lookup::names_a_readable_subscriber(&hss, &id).await?
            && hss.subscribers.delete_unreadable(key).await?
        {
            tracing::warn!(subscriber = key, "deleted a subscriber that could not be read");
            return Ok(Some(StatusCode::NO_CONTENT));
        }
        let (held, _) = found?;
        if hss.subscribers.delete(&held).await? {
            tracing::info!(subscriber = held.subscription.id(), "deleted a subscriber");
            return Ok(Some(StatusCode::NO_CONTENT));
        }
        Ok(None)
    };
    hss.subscribers.until_stored(attempt).await
}

/// Delete every record that cannot be read
///
/// These are the damaged ones, and all that were sealed with another key than this HSS has. It cannot be undone.
#[utoipa::path(delete, path = "/v1/unreadable", params(DiscardQuery),
    responses((status = OK, description = "What was deleted, or in a dry run would be", body = Discarded)))]
pub async fn delete_unreadable(
    State(hss): State<Hss>,
    query: Result<Query<DiscardQuery>, QueryRejection>,
) -> Result<Json<Discarded>, ApiError> {
    let Query(DiscardQuery { dry_run }) = query?;
    let discarded = hss.subscribers.delete_all_unreadable(dry_run).await?;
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
    State(hss): State<Hss>,
    id: Result<Path<Id>, PathRejection>,
    body: Result<Bytes, BytesRejection>,
) -> Result<StatusCode, ApiError> {
    let Path(Id { id }) = id?;
    let password = file::read_password(&untyped(&body?)?)?;
    change_credentials(&hss, &id, "set a password", |next, index| {
        let impi = Impi::parse(&next.private_identities[index].impi)
            .map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
        next.set_password(index, &impi, &hss.domain, &password);
        Ok(())
    })
    .await
}

/// Set the GIBA address
///
/// A GIBA registration from another address ends. A private identity that does not use GIBA gives 409.
#[utoipa::path(put, path = "/v1/subscribers/{id}/address", params(Id), request_body = NewAddress,
    responses((status = NO_CONTENT, description = "Stored")))]
pub async fn set_address(
    State(hss): State<Hss>,
    id: Result<Path<Id>, PathRejection>,
    body: Result<Bytes, BytesRejection>,
) -> Result<StatusCode, ApiError> {
    let Path(Id { id }) = id?;
    let address = file::read_address(&untyped(&body?)?)?;
    change_credentials(&hss, &id, "set an address", |next, index| bind(&mut next.private_identities[index], &address))
        .await
}

/// Clear the GIBA address
///
/// A GIBA registration ends, and none succeeds until an address is set.
#[utoipa::path(delete, path = "/v1/subscribers/{id}/address", params(Id),
    responses((status = NO_CONTENT, description = "Cleared")))]
pub async fn clear_address(
    State(hss): State<Hss>,
    id: Result<Path<Id>, PathRejection>,
) -> Result<StatusCode, ApiError> {
    change_credentials(&hss, &id?.id, "cleared an address", |next, index| bind(&mut next.private_identities[index], ""))
        .await
}

/// A packet core reports the bearers of all its phones. That must not open a weaker scheme to those that have a key.
fn bind(private: &mut PrivateIdentity, address: &str) -> Result<(), ApiError> {
    if !private.has_giba() {
        let cause = format!("{} does not use GIBA; import it with the ip `dynamic` first", private.impi);
        return Err(ApiError::new(StatusCode::CONFLICT, cause));
    }
    (private.giba_address, private.giba_dynamic) = (address.to_owned(), true);
    Ok(())
}

/// Changes one private identity, ends the registrations that rested on what it has lost, and tells the S-CSCF.
async fn change_credentials(
    hss: &Hss,
    id: &str,
    done: &str,
    change: impl Fn(&mut Subscription, usize) -> Result<(), ApiError>,
) -> Result<StatusCode, ApiError> {
    let attempt = || async {
        let (held, identity) = lookup::subscriber(hss, id).await?;
        let (mut next, index) = (held.subscription.clone(), private_index(&held.subscription, &identity)?);
        change(&mut next, index)?;
        let (before, after) = (&held.subscription.private_identities[index], &next.private_identities[index]);
        for set in &mut next.implicit_sets {
            set.registrations.retain(|each| each.impi != before.impi || !each.is_revoked(before, after));
        }
        next.release_idle_server();
        let outbox = hss.subscribers.outbox_with(&held, |notifier| notifier.provisioned(Some(&next)));
        if hss.subscribers.replace_with_outbox(&held, next, outbox).await? {
            tracing::info!(impi = before.impi, "{done}");
            return Ok(Some(StatusCode::NO_CONTENT));
        }
        Ok(None)
    };
    hss.subscribers.until_stored(attempt).await
}

/// The errors of untyped JSON give a position and quote nothing. Those of axum's `Json` quote the keys on the way.
fn untyped(body: &[u8]) -> Result<serde_json::Value, ApiError> {
    serde_json::from_slice(body)
        .map_err(|error| ApiError::new(StatusCode::BAD_REQUEST, format!("the body is not JSON: {error}")))
}

/// The private identity that `identity` is, or the only one that may register it.
fn private_index(subscription: &Subscription, identity: &str) -> Result<usize, ApiError> {
    let index = match subscription.set_of(identity) {
        Some(set) => subscription.only_private_identity(set),
        None => subscription.private_index(identity),
    };
    index.ok_or_else(|| {
        ApiError::new(StatusCode::CONFLICT, format!("several private identities share {identity}; give one of them"))
    })
}
