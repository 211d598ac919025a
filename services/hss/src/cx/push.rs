//! Sends the HSS's own requests, RTR and PPR (TS 29.228 §6.1.3, §6.2.2), down the stream that an S-CSCF has opened.
//!
//! A notice in a subscriber's outbox becomes a request only when a replica of its pool is connected. It is removed once
//! that request has been answered.

use std::time::Duration;

use futures_util::future::join_all;
use ims_cx::push::Request;
use ims_cx::{CxError, MAX_PUSHES, PushReceiver};
use ims_provisioning::hss::Unavailable;
use ims_runtime::Shutdown;
use ims_store::Due;
use tokio::time::{sleep, timeout};

use super::{ppr, rtr};
use crate::outbox::queue::LEASE;
use crate::record::notice::Kind;
use crate::record::{Notice, WorkItem};
use crate::subscribers::Subscribers;

/// How soon a change made through another replica is noticed.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Longer than the retry delay plus the poll interval, so that a healthy replica of the pool gets the request that this
/// one failed to take.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(3);
/// The time limit for delivering one subscriber's notices. It ends well before the lease does.
const DELIVERY_TIME: Duration = LEASE.saturating_sub(Duration::from_secs(5));

/// Delivers the notices for `pool` to one of its replicas, until the process stops.
pub async fn serve(subscribers: &Subscribers, pool: &str, receiver: &dyn PushReceiver, shutdown: &Shutdown) {
    let queue = &subscribers.queue;
    while !shutdown.is_stopping() {
        let enqueued = queue.enqueued();
        // The store itself reports an outage.
        let due = queue.due(pool, MAX_PUSHES).await.unwrap_or_default();
        let delivered = join_all(due.into_iter().map(|due| process(subscribers, pool, due, receiver))).await;
        if delivered.contains(&true) {
            continue;
        }
        tokio::select! {
            biased;
            () = shutdown.stopping() => {}
            () = enqueued, if delivered.is_empty() => {}
            () = sleep(if delivered.is_empty() { POLL_INTERVAL } else { PAUSE_AFTER_FAILURE }) => {}
        }
    }
}

/// Returns whether the item needs no retry.
async fn process(subscribers: &Subscribers, pool: &str, due: Due<WorkItem>, receiver: &dyn PushReceiver) -> bool {
    let delivery = async {
        let result = timeout(DELIVERY_TIME, deliver(subscribers, pool, &due.id, receiver)).await;
        let result = result.unwrap_or_else(|_| Err(CxError::new("the S-CSCF took too long")));
        if let Err(CxError(cause)) = &result {
            tracing::warn!(subscriber = due.id, peer = pool, cause, "a request to an S-CSCF will be sent again");
        }
        result.is_ok()
    };
    subscribers.queue.with_lease(pool, &due, delivery).await.unwrap_or(false)
}

/// Sends the subscriber's requests one at a time, in the order of the changes.
async fn deliver(subscribers: &Subscribers, pool: &str, id: &str, receiver: &dyn PushReceiver) -> Result<(), CxError> {
    while let Some((notice, request)) = next_request(subscribers, pool, id).await.map_err(CxError::new)? {
        if let Some(request) = request {
            let (command, result) = match request {
                Request::RegistrationTermination(rtr) => ("RTR", receiver.registration_termination(rtr).await?),
                Request::PushProfile(ppr) => ("PPR", receiver.push_profile(ppr).await?),
            };
            tracing::info!(impi = notice.impi, pool, command, result = result.name(), "the S-CSCF answered");
        }
        subscribers.remove_notice(id, &notice).await.map_err(CxError::new)?;
    }
    Ok(())
}

/// The oldest notice for `pool`, and its request unless a later change has made that unnecessary.
async fn next_request(
    subscribers: &Subscribers,
    pool: &str,
    id: &str,
) -> Result<Option<(Notice, Option<Request>)>, Unavailable> {
    let attempt = || async {
        let Some(notice) = subscribers.outbox(id).await?.first_for(pool).cloned() else {
            return Ok(Some(None));
        };
        // The private identity may since have been deleted, or given to another subscriber.
        let stored = subscribers.find(&notice.impi).await?;
        let served =
            stored.as_ref().map(|stored| &stored.subscription).filter(|it| it.server_name == notice.server_name);
        let (request, next) = match &notice.kind {
            Some(Kind::Termination(termination)) => rtr::decide(&notice.impi, termination, served),
            Some(Kind::Update(update)) => (served.and_then(|served| ppr::decide(&notice.impi, *update, served)), None),
            None => (None, None),
        };
        if let (Some(stored), Some(next)) = (stored, next)
            && !subscribers.replace(&stored, next, stored.version.outbox.clone()).await?
        {
            return Ok(None);
        }
        Ok(Some(Some((notice, request))))
    };
    subscribers.until_stored(attempt).await
}
