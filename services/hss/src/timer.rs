//! The timer of a subscriber record. It ends what has expired, and puts undelivered notices on the work queue again.

use std::time::Duration;

use ims_provisioning::hss::Unavailable;
use ims_runtime::Shutdown;
use ims_store::Due;

use crate::expiry;
use crate::record::subscriber_record::Kind;
use crate::record::{RecordVersion, RecordWrite, SubscriberRecord};
use crate::subscribers::Subscribers;

/// How often waiting notices are enqueued again, since the store discards a damaged work item.
const ENQUEUE_INTERVAL: Duration = Duration::from_secs(300);

pub async fn run(subscribers: Subscribers, shutdown: Shutdown) {
    subscribers.table.run_timers(&shutdown, |due| fire(subscribers.clone(), due)).await;
}

/// A write by someone else sets the timer anew, so a lost race needs nothing more.
async fn fire(
    subscribers: Subscribers,
    Due { id, record, revision }: Due<SubscriberRecord>,
) -> Result<(), Unavailable> {
    let now = subscribers.clock.now();
    let version = RecordVersion { revision, outbox: record.outbox.unwrap_or_default(), ..RecordVersion::absent() };
    let mut outbox = version.outbox.clone();
    for notice in outbox.notices.extract_if(.., |notice| notice.expires_at <= now.as_millis()) {
        tracing::warn!(impi = notice.impi, pool = notice.server_name, "gave up a request that no S-CSCF has taken");
    }
    if !outbox.notices.is_empty() && outbox.enqueue_at <= now.as_millis() {
        subscribers.enqueue(&id, &outbox).await?;
        outbox.enqueue_at = (now + ENQUEUE_INTERVAL).as_millis();
    }
    let Some(Kind::Subscription(before)) = &record.kind else {
        return subscribers.swap(&id, &version, RecordWrite::new(record.kind, outbox)).await.map(drop);
    };
    let after = if expiry::next(before).is_some_and(|at| at <= now) {
        tracing::info!(subscriber = id, "a registration or a challenge has run out with no word from the S-CSCF");
        expiry::without_expired(before, now)
    } else {
        before.clone()
    };
    subscribers.write(&id, &version, Some(before), Some(after), outbox).await.map(drop)
}
