//! The loop that has the HSS move users off the pools that must be empty. `pools` decides which, and when.

use std::net::SocketAddr;
use std::time::Duration;

use ims_runtime::metrics;
use reqwest::StatusCode;
use serde_json::json;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::admin;
use super::core::Core;
use super::publish::{LatestDirectory, SharedPools};
use crate::failure::Failure;
use crate::pools::{Batch, MoveError, MoveResponse};

const PASS_LIMIT: Duration = Duration::from_secs(20);

pub async fn run(core: &Core, mut directory: watch::Receiver<LatestDirectory>, pools: &SharedPools) {
    let mut round = 0_usize;
    loop {
        let Some(hss) = admin::ready_hss(core, &mut directory, round).await else { return };
        let next = pools.tracker.lock().as_ref().and_then(|tracker| tracker.next_batch(&core.resource().spec));
        match next {
            Some((due, batch)) if due <= Instant::now() => {
                let outcome = send(core, hss, &batch).await;
                if let Some(tracker) = pools.tracker.lock().as_mut() {
                    tracker.record(&batch, outcome, Instant::now());
                }
                pools.wake_publisher.send_replace(());
                round = round.wrapping_add(1);
            }
            Some((due, _)) => tokio::select! {
                () = sleep_until(due) => {}
                () = pools.wake_mover.notified() => {}
            },
            None => pools.wake_mover.notified().await,
        }
    }
}

async fn send(core: &Core, hss: SocketAddr, batch: &Batch) -> Result<MoveResponse, MoveError> {
    let mut failure = MoveError { cause: "the HSS did not answer in time".into(), is_refusal: false };
    let ask = async {
        admin::ask::<MoveResponse>(core, hss, "/v1/moves", Some(json!(batch.request))).await.map_err(|error| {
            let is_refusal =
                matches!(error, admin::Error::Status(StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY));
            failure = MoveError { cause: error.to_string(), is_refusal };
            Failure::transient("move users", error)
        })
    };
    let answer = core.pass("moves", PASS_LIMIT, ask).await.map_err(|_| failure)?;
    let moved = core.shared.context.metrics.series(metrics::OPERATOR_USERS_MOVED, []);
    moved.inc_by(answer.moved.into());
    Ok(answer)
}
