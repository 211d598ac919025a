//! The HSS's own requests, RTR and PPR (TS 29.228 §6.1.3, §6.2.2).
//!
//! A change and the notices that it owes an S-CSCF are stored in one swap, in the subscriber's [`outbox`], so no crash
//! can part them. Each pool has a [`queue`] that says whose outbox to look into. A notice becomes a [`request`] only
//! when a replica of the pool is there to take it, and leaves the outbox when that has been answered.

pub mod outbox;
pub mod queue;
mod request;

use std::time::Duration;

use futures_util::future::join_all;
use ims_cx::push::Request;
use ims_cx::{CxError, MAX_PUSHES, PushReceiver};
use ims_runtime::Shutdown;
use ims_store::Due;
use tokio::time::{sleep, timeout};

use self::queue::LEASE;
use crate::Hss;
use crate::model::{Bell, Notice};
use crate::subscribers::Unavailable;

/// How soon a change made through another replica is noticed.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Longer than a retry and a poll together, so that a healthy replica of the pool gets what a failing one did not take.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(3);
/// For one subscriber's notices. It ends well before another replica may take them over.
const DELIVERY_TIME: Duration = LEASE.saturating_sub(Duration::from_secs(5));

impl Hss {
    pub(crate) async fn push_to(&self, pool: &str, receiver: &dyn PushReceiver, shutdown: &Shutdown) {
        let queues = self.subscribers.queues();
        while !shutdown.is_stopping() {
            let rung = queues.rung();
            // The store itself reports an outage.
            let due = queues.due(pool, MAX_PUSHES).await.unwrap_or_default();
            let delivered = join_all(due.into_iter().map(|due| self.answer_bell(pool, due, receiver))).await;
            if delivered.contains(&true) {
                continue;
            }
            tokio::select! {
                biased;
                () = shutdown.stopping() => {}
                () = rung, if delivered.is_empty() => {}
                () = sleep(if delivered.is_empty() { POLL_INTERVAL } else { PAUSE_AFTER_FAILURE }) => {}
            }
        }
    }

    /// Returns whether all went well.
    async fn answer_bell(&self, pool: &str, due: Due<Bell>, receiver: &dyn PushReceiver) -> bool {
        let queues = self.subscribers.queues();
        let answering = async {
            let Some(turn) = queues.take(pool, &due).await? else { return Ok(true) };
            let outcome = timeout(DELIVERY_TIME, self.deliver(pool, &due.id, receiver)).await;
            let outcome = outcome.unwrap_or_else(|_| Err(CxError::new("the S-CSCF took too long")));
            if let Err(CxError(cause)) = &outcome {
                tracing::warn!(subscriber = due.id, peer = pool, cause, "a request to an S-CSCF will be sent again");
            }
            queues.give_back(pool, &due.id, turn, outcome.is_ok()).await.map(|()| outcome.is_ok())
        };
        answering.await.unwrap_or(false)
    }

    /// One at a time, in the order of the changes.
    async fn deliver(&self, pool: &str, id: &str, receiver: &dyn PushReceiver) -> Result<(), CxError> {
        while let Some((notice, request)) = self.next_request(pool, id).await.map_err(CxError::new)? {
            if let Some(request) = request {
                let (command, result) = match request {
                    Request::RegistrationTermination(rtr) => ("RTR", receiver.registration_termination(rtr).await?),
                    Request::PushProfile(ppr) => ("PPR", receiver.push_profile(ppr).await?),
                };
                tracing::info!(impi = notice.impi, pool, command, result = result.name(), "the S-CSCF answered");
            }
            self.subscribers.settle(id, &notice).await.map_err(CxError::new)?;
        }
        Ok(())
    }

    /// The oldest notice for `pool`, and its request unless events have overtaken it.
    async fn next_request(&self, pool: &str, id: &str) -> Result<Option<(Notice, Option<Request>)>, Unavailable> {
        let attempt = || async {
            let Some(notice) = self.subscribers.outbox(id).await?.first_for(pool).cloned() else {
                return Ok(Some(None));
            };
            // The private identity may since have been deleted, or given to another subscriber.
            let held = self.subscribers.find(&notice.impi).await?;
            let (request, next) = request::decide(&notice, held.as_ref().map(|held| &held.subscription));
            if let (Some(held), Some(next)) = (held, next)
                && !self.subscribers.replace(&held, next).await?
            {
                return Ok(None);
            }
            Ok(Some(Some((notice, request))))
        };
        self.subscribers.until_stored(attempt).await
    }
}
