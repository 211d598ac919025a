//! The loop that asks the HSS how many users it has. Readiness does not depend on it.

use std::time::Duration;

use tokio::sync::watch;

use super::admin;
use super::core::{Core, send_if_changed};
use super::publish::LatestDirectory;
use crate::failure::Failure;
use crate::spec::Counts;

const EVERY: Duration = Duration::from_secs(5);
const PASS_LIMIT: Duration = Duration::from_secs(3);

pub async fn run(core: &Core, mut directory: watch::Receiver<LatestDirectory>, counts: watch::Sender<Option<Counts>>) {
    let mut was_failing = false;
    for round in (0..usize::MAX).cycle() {
        let Some(hss) = admin::ready_hss(core, &mut directory, round).await else { return };
        let ask = async {
            let answer = admin::ask(core, hss, "/v1/status", None).await;
            answer.map_err(|error| Failure::transient(format!("ask the HSS at {hss}"), error))
        };
        let outcome = core.pass("census", PASS_LIMIT, ask).await;
        match &outcome {
            Ok(answer) => send_if_changed(&counts, *answer),
            Err(failure) if !was_failing => tracing::warn!(%failure, "the counts in the status are not being updated"),
            Err(_) => {}
        }
        was_failing = outcome.is_err();
        tokio::time::sleep(EVERY).await;
    }
}
