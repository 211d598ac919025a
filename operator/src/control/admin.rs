//! Requests to the admin API of a core's HSS.

use std::net::SocketAddr;

use ims_runtime::directory::Address;
use reqwest::StatusCode;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::watch;

use super::core::Core;
use super::publish::LatestDirectory;
use super::secrets;
use crate::names::{Key, Role};
use crate::port;

const LONGEST_ANSWER: u64 = 4096;

/// The texts name no replica, so that a status which quotes one stays the same.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the admin token cannot be read")]
    NoToken,
    #[error("the HSS's admin API cannot be reached; networkPolicy.adminFrom must let the operator in")]
    Unreachable,
    #[error("the HSS answered {0}")]
    Status(StatusCode),
    #[error("the HSS's answer cannot be read")]
    Unreadable,
}

/// Without proxies and redirects, so that the admin token goes only to the HSS.
pub fn client() -> reqwest::Result<reqwest::Client> {
    let builder = reqwest::Client::builder().connect_timeout(std::time::Duration::from_secs(2));
    builder.no_proxy().redirect(reqwest::redirect::Policy::none()).build()
}

/// Waits for a ready replica, and picks one round-robin. `None` if the directory loop has ended.
pub async fn ready_hss(
    core: &Core,
    directory: &mut watch::Receiver<LatestDirectory>,
    round: usize,
) -> Option<SocketAddr> {
    let choose = |latest: &LatestDirectory| {
        let listing = &latest.as_ref()?.as_ref().ok()?.listing;
        let replicas = &listing.directory.hss;
        match replicas.get(round.checked_rem(replicas.len())?)? {
            Address::Ip(cx) if !listing.unready.contains(&Role::Hss.name(&core.owner)) => {
                Some(SocketAddr::new(cx.ip(), port::ADMIN))
            }
            _ => None,
        }
    };
    choose(&*directory.wait_for(|latest| choose(latest).is_some()).await.ok()?)
}

/// A POST if there is a body, or else a GET.
pub async fn ask<T: DeserializeOwned>(
    core: &Core,
    hss: SocketAddr,
    path: &str,
    body: Option<Value>,
) -> Result<T, Error> {
    let token = secrets::value(core, &Key::ADMIN_TOKEN.of(&core.owner)).await.ok().flatten().ok_or(Error::NoToken)?;
    let url = format!("http://{hss}{path}");
    let request = match &body {
        Some(body) => core.shared.http.post(url).json(body),
        None => core.shared.http.get(url),
    };
    let answer = request.bearer_auth(token).send().await.map_err(|error| {
        tracing::debug!(%hss, ?error, "no answer");
        Error::Unreachable
    })?;
    if !answer.status().is_success() {
        return Err(Error::Status(answer.status()));
    }
    if answer.content_length().is_none_or(|length| length > LONGEST_ANSWER) {
        return Err(Error::Unreadable);
    }
    answer.json().await.map_err(|_| Error::Unreadable)
}
