//! `/v1/overview`: the health of the core, and how its REGISTERs have ended lately.

use std::fmt::Display;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use ims_history::activity::Activity;
use serde::Serialize;
use tokio::time::timeout;
use utoipa::ToSchema;

use crate::AdminApi;
use crate::wire::Status;

const STORE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Serialize, ToSchema)]
pub struct Overview {
    /// The home domain.
    domain: String,
    /// The version of the replica that answers.
    version: String,
    /// Null if the subscriber store cannot be read.
    status: Option<Status>,
    /// Why not.
    error: Option<String>,
    /// Null if the state store cannot be read.
    activity: Option<Activity>,
    /// Why not.
    state_store_error: Option<String>,
}

/// Show the health of each role and store, and the outcomes of the last ten minutes
///
/// While the subscriber store is unreachable the status is 503, and the body still has all that is known.
#[utoipa::path(get, path = "/v1/overview", responses(
    (status = OK, description = "The overview", body = Overview),
    (status = SERVICE_UNAVAILABLE, description = "The overview without the counts", body = Overview),
))]
pub async fn overview(State(api): State<AdminApi>) -> (StatusCode, Json<Overview>) {
    let activity = async {
        let unshared = "this HSS cannot read the CSCFs' reports: give it the --redis that they have";
        in_time("state", ims_history::read_activity(api.state.as_ref().ok_or(unshared)?, api.clock.now())).await
    };
    let (status, activity) = tokio::join!(in_time("subscribers", api.hss.status()), activity);
    let code = if status.is_ok() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    let overview = Overview {
        domain: api.home.domain.to_string(),
        version: env!("CARGO_PKG_VERSION").into(),
        error: status.as_ref().err().cloned(),
        status: status.ok(),
        state_store_error: activity.as_ref().err().cloned(),
        activity: activity.ok(),
    };
    (code, Json(overview))
}

async fn in_time<T, E: Display>(store: &str, read: impl Future<Output = Result<T, E>>) -> Result<T, String> {
    let late = |_| format!("the {store} store did not answer in {} s", STORE_TIMEOUT.as_secs());
    timeout(STORE_TIMEOUT, read).await.map_err(late)?.map_err(|error| error.to_string())
}
