//! `/v1/moves`: emptying an S-CSCF pool. The caller keeps the cursor and sets the pace.

use axum::Json;
use axum::extract::State;
use axum::extract::rejection::JsonRejection;
use axum::http::StatusCode;
use futures_util::future::join_all;
use ims_cx::MAX_SERVER_NAME;
use ims_provisioning::hss::{Operation, OperationError};
use ims_runtime::directory::Pool;

use crate::error::ApiError;
use crate::wire::{Destination, Move, Moved, PageQuery, Unreadable};
use crate::{AdminApi, lookup};

/// Moves under way at once, so that Cx is not kept waiting.
const BATCH: usize = 32;

/// Move users to other pools
///
/// The old pool is told to forget them, and the new one to restore their registrations. The request can be repeated.
#[utoipa::path(post, path = "/v1/moves", request_body = Move,
    responses((status = OK, description = "What became of the pool's users in this page", body = Moved)))]
pub async fn move_users(
    State(api): State<AdminApi>,
    body: Result<Json<Move>, JsonRejection>,
) -> Result<Json<Moved>, ApiError> {
    let Json(Move { from, to, cursor, limit }) = body?;
    let is_name = |name: &&String| name.starts_with("sip:") && name.len() <= MAX_SERVER_NAME;
    if let Some(name) = to.iter().map(|pool| &pool.name).chain([&from]).find(|name| !is_name(name)) {
        return Err(ApiError::new(StatusCode::BAD_REQUEST, format!("{name:?} is not the SIP URI of a pool")));
    }
    // An S-CSCF gives its name in lower case.
    let pool = |Destination { name, capabilities, weight }| Pool {
        name: name.to_ascii_lowercase(),
        capabilities,
        weight,
        replicas: Vec::new(),
        failed: false,
    };
    let pools: Vec<_> = to.into_iter().filter(|it| !it.name.eq_ignore_ascii_case(&from)).map(pool).collect();

    let mut page = lookup::page(&api, &PageQuery { cursor, limit }, &mut Unreadable::default()).await?;
    page.items.retain(|subscription| subscription.server_name.eq_ignore_ascii_case(&from));
    let mut counts = Moved { next: page.next, ..Moved::default() };
    let operation = Operation::Move { from: &from, to: &pools };
    for batch in page.items.chunks(BATCH) {
        let moves: Vec<_> = batch.iter().map(|it| api.hss.apply(it.id(), operation)).collect();
        for result in join_all(moves).await {
            match result {
                Ok(()) => counts.moved += 1,
                Err(OperationError::NoSuitablePool) => counts.unfit += 1,
                // The user has left the pool since the page was read.
                Err(OperationError::UnknownIdentity(_) | OperationError::NotRegistered(_)) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
    Ok(Json(counts))
}
