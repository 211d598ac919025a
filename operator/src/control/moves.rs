//! The loop that has the HSS move users off the pools that must be empty. `pools` decides which, and when.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::StatusCode;
use serde_json::json;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep_until};

use super::publish::News;
use super::{Core, admin};
use crate::failure::Failure;
use crate::pools::{Batch, Ledger, Moved, Setback};

const PASS_LIMIT: Duration = Duration::from_secs(20);

/// What this loop shares with `publish`.
#[derive(Default)]
pub struct Pools {
    /// `None` until `publish` has read the directory of the last leader.
    pub ledger: Mutex<Option<Ledger>>,
    pub wake_publisher: Arc<Notify>,
    pub wake_mover: Notify,
}

pub async fn run(core: &Core, mut directory: watch::Receiver<News>, pools: &Pools) {
    let mut turn = 0_usize;
    loop {
        let Some(hss) = admin::ready_hss(core, &mut directory, turn).await else { return };
        let next = pools.ledger.lock().as_ref().and_then(|ledger| ledger.next_batch(&core.resource().spec));
        match next {
            Some((due, batch)) if due <= Instant::now() => {
                let outcome = send(core, hss, &batch).await;
                if let Some(ledger) = pools.ledger.lock().as_mut() {
                    ledger.record(&batch, outcome, Instant::now());
                }
                pools.wake_publisher.notify_one();
                turn = turn.wrapping_add(1);
            }
            Some((due, _)) => tokio::select! {
                () = sleep_until(due) => {}
                () = pools.wake_mover.notified() => {}
            },
            None => pools.wake_mover.notified().await,
        }
    }
}

async fn send(core: &Core, hss: SocketAddr, batch: &Batch) -> Result<Moved, Setback> {
    let mut setback = Setback { cause: "the HSS did not answer in time".into(), is_refusal: false };
    let ask = async {
        admin::ask::<Moved>(core, hss, "/v1/moves", Some(json!(batch.request))).await.map_err(|error| {
            let is_refusal =
                matches!(error, admin::Error::Status(StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY));
            setback = Setback { cause: error.to_string(), is_refusal };
            Failure::transient("move users", error)
        })
    };
    let answer = core.pass("moves", PASS_LIMIT, ask).await.map_err(|_| setback)?;
    let moved = core.operator.context.metrics.counter("operator_users_moved", "Users moved to another pool", &[]);
    moved.inc_by(answer.moved.into());
    Ok(answer)
}
