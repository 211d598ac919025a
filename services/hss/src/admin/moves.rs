//! `/v1/moves`: emptying an S-CSCF pool. The caller keeps the cursor and sets the pace.

use axum::Json;
use axum::extract::State;
use axum::extract::rejection::JsonRejection;
use axum::http::StatusCode;
use futures_util::future::try_join_all;
use ims_cx::MAX_SERVER_NAME;
use ims_runtime::directory::{Pool, selection};

use super::error::ApiError;
use super::lookup;
use crate::wire::{Destination, Move, Moved, PageQuery, Unreadable};
use crate::{Hss, Unavailable};

/// Moves under way at once, so that Cx is not kept waiting.
const BATCH: usize = 32;

enum Outcome {
    Moved,
    Unfit,
    Gone,
}

/// Move users to other pools
///
/// The old pool is told to forget them, and the new one to restore their registrations. The request can be repeated.
#[utoipa::path(post, path = "/v1/moves", request_body = Move,
    responses((status = OK, description = "What became of the pool's users in this page", body = Moved)))]
pub async fn move_users(
    State(hss): State<Hss>,
    order: Result<Json<Move>, JsonRejection>,
) -> Result<Json<Moved>, ApiError> {
    let Json(Move { from, to, cursor, limit }) = order?;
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

    let mut page = lookup::page(&hss, &PageQuery { cursor, limit }, &mut Unreadable::default()).await?;
    page.items.retain(|subscription| subscription.server_name.eq_ignore_ascii_case(&from));
    let mut counts = Moved { next: page.next, ..Moved::default() };
    for batch in page.items.chunks(BATCH) {
        let moves: Vec<_> = batch.iter().map(|it| move_user(&hss, it.id(), &from, &pools)).collect();
        for outcome in try_join_all(moves).await? {
            match outcome {
                Outcome::Moved => counts.moved += 1,
                Outcome::Unfit => counts.unfit += 1,
                Outcome::Gone => {}
            }
        }
    }
    Ok(Json(counts))
}

async fn move_user(hss: &Hss, id: &str, from: &str, pools: &[Pool]) -> Result<Outcome, Unavailable> {
    let attempt = || async {
        let held = hss.subscribers.find(id).await?.filter(|it| it.subscription.server_name.eq_ignore_ascii_case(from));
        let Some(held) = held else { return Ok(Some(Outcome::Gone)) };
        let wanted = held.subscription.capabilities.clone().unwrap_or_default();
        let chosen = selection::choose(pools.iter(), (&wanted.mandatory, &wanted.optional), selection::dice_of(id));
        let Some(pool) = chosen else { return Ok(Some(Outcome::Unfit)) };
        let mut next = held.subscription.clone();
        next.assign(&pool.name);
        let outbox = hss.subscribers.outbox_with(&held, |notifier| notifier.moved(&pool.name, None));
        if hss.subscribers.replace_with_outbox(&held, next, outbox).await? {
            return Ok(Some(Outcome::Moved));
        }
        Ok(None)
    };
    hss.subscribers.until_stored(attempt).await
}
