//! `/v1/registrations` and `/v1/status`: live state, as the S-CSCFs have reported it, and the orders that end it.

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode};
use ims_cx::DeregistrationReason;

use super::error::ApiError;
use super::{Id, lookup};
use crate::model::{Cause, ImplicitSet, Subscription, Update};
use crate::push::outbox::Notifier;
use crate::wire::{DeregisterQuery, Page, PageQuery, Registration, RegistrationState, Status, Unreadable};
use crate::{Hss, view};

/// List what is registered
///
/// Records that cannot be read are left out, and named in the header `ims-unreadable`.
#[utoipa::path(get, path = "/v1/registrations", params(PageQuery),
    responses((status = OK, description = "The registrations of a page of subscribers", body = Page<Registration>)))]
pub async fn list_registrations(
    State(hss): State<Hss>,
    query: Result<Query<PageQuery>, QueryRejection>,
) -> Result<(HeaderMap, Json<Page<Registration>>), ApiError> {
    let mut skipped = Unreadable::default();
    let Page { items, next } = lookup::page(&hss, &query?.0, &mut skipped).await?;
    let now = hss.clock.now();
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
    State(hss): State<Hss>,
    id: Result<Path<Id>, PathRejection>,
) -> Result<Json<Vec<Registration>>, ApiError> {
    let (held, _) = lookup::subscriber(&hss, &id?.id).await?;
    Ok(Json(view::registrations(&held.subscription, hss.clock.now()).collect()))
}

/// End registrations
///
/// A private identity names all its registrations, and a public one all those of its set. If there are none, the answer
/// is 409.
#[utoipa::path(post, path = "/v1/registrations/{id}/deregister", params(Id, DeregisterQuery),
    responses((status = NO_CONTENT, description = "Ended in the HSS, and on its way to the S-CSCF")))]
pub async fn deregister(
    State(hss): State<Hss>,
    id: Result<Path<Id>, PathRejection>,
    query: Result<Query<DeregisterQuery>, QueryRejection>,
) -> Result<StatusCode, ApiError> {
    let reason =
        if query?.come_back { DeregistrationReason::ServerChange } else { DeregistrationReason::PermanentTermination };
    order(&hss, &id?.id, "ordered a deregistration", |identity, next, notifier| {
        for (set, next) in notifier.before.implicit_sets.iter().zip(&mut next.implicit_sets) {
            for impi in named(set, identity) {
                notifier.terminate(impi, set, reason, Cause::Order);
                next.registrations.retain(|each| each.impi != impi);
            }
            let is_private = notifier.before.private_identity(identity).is_some();
            if lists(set, identity) || is_private && set.admits(identity) {
                notifier.release(set, Cause::Order);
                next.unregistered = false;
            }
        }
        next.release_idle_server();
    })
    .await
}

/// Make phones authenticate again
///
/// The S-CSCF shortens the registration, and ends it if the phone does not come back. If the ID has none, the answer is
/// 409.
#[utoipa::path(post, path = "/v1/registrations/{id}/reauthenticate", params(Id),
    responses((status = NO_CONTENT, description = "On its way to the S-CSCF")))]
pub async fn reauthenticate(
    State(hss): State<Hss>,
    id: Result<Path<Id>, PathRejection>,
) -> Result<StatusCode, ApiError> {
    order(&hss, &id?.id, "ordered a reauthentication", |identity, _, notifier| {
        for impi in notifier.before.implicit_sets.iter().flat_map(|set| named(set, identity)) {
            notifier.update(impi, Update { password: false, reauthenticate: true });
        }
    })
    .await
}

/// `decide` is given the identity that `id` stands for and the subscription to change. Unless it leaves a notice,
/// there was nothing to act on.
async fn order(
    hss: &Hss,
    id: &str,
    done: &str,
    decide: impl Fn(&str, &mut Subscription, &mut Notifier),
) -> Result<StatusCode, ApiError> {
    let attempt = || async {
        let (held, identity) = lookup::subscriber(hss, id).await?;
        let mut next = held.subscription.clone();
        let outbox = hss.subscribers.outbox_with(&held, |notifier| decide(&identity, &mut next, notifier));
        if outbox == *held.outbox() {
            return Err(ApiError::new(StatusCode::CONFLICT, format!("{identity} is not registered")));
        }
        if hss.subscribers.replace_with_outbox(&held, next, outbox).await? {
            tracing::info!(identity, "{done}");
            return Ok(Some(StatusCode::NO_CONTENT));
        }
        Ok(None)
    };
    hss.subscribers.until_stored(attempt).await
}

/// The private identities whose registrations of `set` are meant by `identity`.
fn named<'a>(set: &'a ImplicitSet, identity: &'a str) -> impl Iterator<Item = &'a str> {
    set.registered_by().filter(move |impi| *impi == identity || lists(set, identity))
}

fn lists(set: &ImplicitSet, impu: &str) -> bool {
    set.impus().any(|each| each == impu)
}

/// Count subscribers
#[utoipa::path(get, path = "/v1/status", responses((status = OK, description = "The counts", body = Status)))]
pub async fn status(State(hss): State<Hss>) -> Result<Json<Status>, ApiError> {
    Ok(Json(hss.subscribers.status().await?))
}
