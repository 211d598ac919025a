//! `/v1/registrations` and `/v1/status`: the state that the S-CSCFs have reported, and network-initiated deregistration
//! and reauthentication.

use std::time::{Duration, UNIX_EPOCH};

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, StatusCode};
use ims_cx::{Binding, DeregistrationReason};
use ims_provisioning::hss::Operation;
use ims_provisioning::subscription::{PrivateIdentity, Subscription};
use ims_provisioning::{lower_case, view};
use ims_runtime::UnixTime;

use crate::AdminApi;
use crate::error::ApiError;
use crate::lookup::{self, Id};
use crate::wire::{Contact, DeregisterQuery, Page, PageQuery, Registration, RegistrationState, Status, Unreadable};

/// The last second that RFC 3339 can write.
const END_OF_9999: u64 = 253_402_300_799;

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
        .flat_map(|subscription| of_subscription(subscription, now))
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
    Id { id }: Id,
) -> Result<Json<Vec<Registration>>, ApiError> {
    let (subscription, _) = lookup::subscriber(&api, &id).await?;
    Ok(Json(of_subscription(&subscription, api.clock.now()).collect()))
}

/// End registrations
///
/// A private identity names all its registrations, and a public one all those of its set. If there are none, the answer
/// is 409.
#[utoipa::path(post, path = "/v1/registrations/{id}/deregister", params(Id, DeregisterQuery),
    responses((status = NO_CONTENT, description = "Ended in the HSS, and on its way to the S-CSCF")))]
pub async fn deregister(
    State(api): State<AdminApi>,
    Id { id }: Id,
    query: Result<Query<DeregisterQuery>, QueryRejection>,
) -> Result<StatusCode, ApiError> {
    let reason =
        if query?.come_back { DeregistrationReason::ServerChange } else { DeregistrationReason::PermanentTermination };
    initiate(&api, &id, Operation::Deregister(reason), "ordered a deregistration").await
}

/// Make phones authenticate again
///
/// The S-CSCF shortens the registration, and ends it if the phone does not come back. If the ID has none, the answer is
/// 409.
#[utoipa::path(post, path = "/v1/registrations/{id}/reauthenticate", params(Id),
    responses((status = NO_CONTENT, description = "On its way to the S-CSCF")))]
pub async fn reauthenticate(State(api): State<AdminApi>, Id { id }: Id) -> Result<StatusCode, ApiError> {
    initiate(&api, &id, Operation::Reauthenticate, "ordered a reauthentication").await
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

/// One entry for each implicit set and each private identity that may register it. A name and its spelling in lower
/// case have one between them, unless both are in use.
pub fn of_subscription(subscription: &Subscription, now: UnixTime) -> impl Iterator<Item = Registration> {
    subscription.implicit_sets.iter().flat_map(move |set| {
        let is_one_user = lower_case::has_login(subscription);
        let is_shown = move |private: &&PrivateIdentity| match is_one_user {
            true if set.registrations.is_empty() => private.impi == subscription.id(),
            true => set.registration(&private.impi).is_some(),
            false => set.admits(&private.impi),
        };
        subscription.private_identities.iter().filter(is_shown).map(move |private| {
            let registration = set.registration(&private.impi);
            let info = registration.and_then(|registration| registration.restoration_info.as_ref());
            Registration {
                impi: private.impi.clone(),
                impus: set.impus().map(str::to_owned).collect(),
                state: match set.state() {
                    RegistrationState::Registered if set.registered_by().all(|impi| impi != private.impi) => {
                        RegistrationState::NotRegistered
                    }
                    state => state,
                },
                scscf: Some(subscription.server_name.clone()).filter(|name| !name.is_empty()),
                authentication_pending: registration.is_some_and(|registration| registration.authentication_pending),
                scheme: info.and_then(|info| view::scheme(info.scheme())),
                contacts: info.iter().flat_map(|info| &info.bindings).map(|binding| contact(binding, now)).collect(),
            }
        })
    })
}

fn contact(binding: &Binding, now: UnixTime) -> Contact {
    let expires_at = UNIX_EPOCH + Duration::from_secs((binding.expires_at / 1000).min(END_OF_9999));
    Contact {
        contact: binding.contact.clone(),
        path: binding.path.clone(),
        expires_at: humantime::format_rfc3339_seconds(expires_at).to_string(),
        expires_in: UnixTime::from_millis(binding.expires_at).since(now).as_secs(),
    }
}
