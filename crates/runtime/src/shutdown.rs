//! Graceful shutdown: fail the readiness probe, go on serving until peers notice, then finish the work in progress.

use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

#[derive(Clone, Default)]
pub struct Shutdown {
    draining: CancellationToken,
    stopping: CancellationToken,
    work: TaskTracker,
}

impl Shutdown {
    /// Runs work that a drain waits for.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.work.spawn(work);
    }

    pub fn is_draining(&self) -> bool {
        self.draining.is_cancelled()
    }

    /// Whether new work must be refused.
    pub fn is_stopping(&self) -> bool {
        self.stopping.is_cancelled()
    }

    /// Completes once new work must be refused.
    pub async fn stopping(&self) {
        self.stopping.cancelled().await;
    }

    /// Serves for `delay` more, then waits up to `timeout` for the work in progress. Returns whether all of it
    /// finished.
    pub async fn drain(&self, delay: Duration, timeout: Duration) -> bool {
        self.draining.cancel();
        tokio::time::sleep(delay).await;
        self.stopping.cancel();
        self.work.close();
        tokio::time::timeout(timeout, self.work.wait()).await.is_ok()
    }
}

/// Listens for SIGTERM and SIGINT from this call on; the future completes at the first.
pub fn termination() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[tokio::test(start_paused = true)]
    async fn a_drain_waits_for_work_but_not_for_ever() {
        for (work, finishes) in [(3 * SECOND, true), (60 * SECOND, false)] {
            let shutdown = Shutdown::default();
            shutdown.spawn(tokio::time::sleep(work));
            assert_eq!(shutdown.drain(SECOND, 5 * SECOND).await, finishes);
        }
    }
}
