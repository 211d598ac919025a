//! A core of real processes in a network namespace, and the means to harm it.

mod clock;
mod core;
mod namespaces;
mod network;
mod process;
mod redis;
mod relay;

use std::time::Duration;

use anyhow::{Result, bail};
use tokio::time::{Instant, sleep};

pub use self::core::{Core, Role, Setup};
pub use self::namespaces::in_namespaces;
pub use self::network::Network;
pub use self::redis::{Mode, Store, Stores};

/// Long enough for a busy machine. It bounds waits, and is no measure of the core.
const PATIENCE: Duration = Duration::from_secs(90);

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> Result<bool>) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    while !holds().await? {
        if Instant::now() > deadline {
            bail!("waited {PATIENCE:?} in vain until {what}");
        }
        sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}
