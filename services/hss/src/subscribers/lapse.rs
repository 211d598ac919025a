//! An entry's timer. It ends the registrations that no S-CSCF will end, because it lost their record or never managed
//! to store it, and it looks after the outbox.

use std::time::Duration;

use ims_runtime::{Context, UnixTime};
use ims_store::Due;

use super::entry::{Next, Stamp};
use super::{Subscribers, Unavailable};
use crate::model::entry::Kind;
use crate::model::{Entry, Registration, Subscription};

/// How long after its last binding a registration is left to the S-CSCF, whose clock may differ from ours.
const GRACE: Duration = Duration::from_secs(300);

impl Registration {
    /// An S-CSCF that sends no copy of its bindings has sole charge of their end.
    pub fn lapses_at(&self) -> Option<UnixTime> {
        let last = self.restoration_info.as_ref()?.bindings.iter().map(|binding| binding.expires_at).max()?;
        Some(UnixTime::from_millis(last) + GRACE)
    }
}

impl Subscription {
    pub(super) fn next_lapse(&self) -> Option<UnixTime> {
        self.implicit_sets.iter().flat_map(|set| &set.registrations).filter_map(Registration::lapses_at).min()
    }

    fn without_lapsed(&self, now: UnixTime) -> Self {
        let mut next = self.clone();
        for set in &mut next.implicit_sets {
            set.registrations.retain(|registration| registration.lapses_at().is_none_or(|end| end > now));
        }
        next.release_idle_server();
        next
    }
}

impl Subscribers {
    pub async fn run_timers(self, context: Context) {
        self.table.run_timers(&context.shutdown, |due| self.clone().lapse(due, context.clock.now())).await;
    }

    /// A write by someone else sets the timer anew, so a lost race needs nothing more.
    async fn lapse(self, Due { id, record, revision }: Due<Entry>, now: UnixTime) -> Result<(), Unavailable> {
        let stamp = Stamp { revision, outbox: record.outbox.unwrap_or_default() };
        let mut outbox = stamp.outbox.clone();
        for notice in outbox.notices.extract_if(.., |notice| notice.expires_at <= now.as_millis()) {
            tracing::warn!(impi = notice.impi, pool = notice.server_name, "gave up a request that no S-CSCF has taken");
        }
        if std::mem::take(&mut outbox.ring_at) != 0 {
            self.ring(&id, &outbox).await?;
        }
        let Some(Kind::Subscription(before)) = &record.kind else {
            return self.swap(&id, &stamp, Next::new(record.kind, outbox)).await.map(drop);
        };
        let after = if before.next_lapse().is_some_and(|lapse| lapse <= now) {
            tracing::info!(subscriber = id, "a registration has outlived its bindings with no word from the S-CSCF");
            before.without_lapsed(now)
        } else {
            before.clone()
        };
        self.write(&id, &stamp, Some(before), Some(after), outbox).await.map(drop)
    }
}
