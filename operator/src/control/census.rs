//! The loop that asks the HSS how many users it has. Readiness does not depend on it.

use std::net::SocketAddr;
use std::time::Duration;

use ims_runtime::directory::Address;
use tokio::sync::watch;

use super::publish::News;
use super::{Core, announce, secrets};
use crate::failure::Failure;
use crate::names::{Key, Role, port};
use crate::spec::Counts;

const EVERY: Duration = Duration::from_secs(5);
const PASS_LIMIT: Duration = Duration::from_secs(3);
const LONGEST_ANSWER: u64 = 4096;

/// The token goes to the HSS and nowhere else.
pub fn client() -> reqwest::Result<reqwest::Client> {
    reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none()).build()
}

pub async fn run(core: &Core, mut directory: watch::Receiver<News>, counts: watch::Sender<Option<Counts>>) {
    let mut was_failing = false;
    for turn in (0..usize::MAX).cycle() {
        let ready = directory.wait_for(|news| ready_hss(core, news, turn).is_some()).await;
        let Some(hss) = ready.ok().and_then(|news| ready_hss(core, &news, turn)) else { return };
        let outcome = core.pass("census", PASS_LIMIT, ask(core, hss)).await;
        match &outcome {
            Ok(answer) => drop(announce(&counts, *answer)),
            Err(failure) if !was_failing => tracing::warn!(%failure, "the counts in the status are not being updated"),
            Err(_) => {}
        }
        was_failing = outcome.is_err();
        tokio::time::sleep(EVERY).await;
    }
}

/// The admin API of the ready replica whose turn it is.
fn ready_hss(core: &Core, news: &News, turn: usize) -> Option<SocketAddr> {
    let listing = &news.as_ref()?.as_ref().ok()?.listing;
    let replicas = &listing.directory.hss;
    match replicas.get(turn.checked_rem(replicas.len())?)? {
        Address::Ip(cx) if !listing.unready.contains(&Role::Hss.name(&core.owner)) => {
            Some(SocketAddr::new(cx.ip(), port::ADMIN))
        }
        _ => None,
    }
}

async fn ask(core: &Core, hss: SocketAddr) -> Result<Counts, Failure> {
    let failed = |cause: String| Failure::transient(format!("ask the HSS at {hss}"), cause);
    let token = secrets::value(core, &Key::ADMIN_TOKEN.of(&core.owner)).await?;
    let token = token.ok_or_else(|| failed("there is no admin token".into()))?;
    let request = core.operator.http.get(format!("http://{hss}/v1/status")).bearer_auth(token);
    let answer = request.send().await.and_then(reqwest::Response::error_for_status);
    let answer = answer.map_err(|error| failed(error.to_string()))?;
    if answer.content_length().is_none_or(|length| length > LONGEST_ANSWER) {
        return Err(failed("the answer is too long".into()));
    }
    answer.json().await.map_err(|error| failed(error.to_string()))
}
