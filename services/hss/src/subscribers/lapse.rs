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

/// Far longer than any reg-await-auth. A flag that goes too early only costs the phone another challenge.
const LONGEST_PENDING: Duration = Duration::from_secs(3600);

/// How often waiting notices are queued again, since a damaged entry of the queue is set aside.
const RING_INTERVAL: Duration = Duration::from_secs(300);

impl Registration {
    /// An S-CSCF that sends no copy of its bindings has sole charge of their end.
    pub fn lapses_at(&self) -> Option<UnixTime> {
        let last = self.restoration_info.as_ref()?.bindings.iter().map(|binding| binding.expires_at).max()?;
        Some(UnixTime::from_millis(last) + GRACE)
    }
}

impl Subscription {
    /// Gives each new pending flag an end, in case the S-CSCF never stores the challenge and its timer.
    pub fn limit_pending(&mut self, now: UnixTime) {
        let registrations = self.implicit_sets.iter_mut().flat_map(|set| &mut set.registrations);
        for registration in registrations.filter(|it| it.authentication_pending && it.pending_until == 0) {
            registration.pending_until = (now + LONGEST_PENDING).as_millis();
        }
    }

    pub(super) fn next_lapse(&self) -> Option<UnixTime> {
        let registrations = self.implicit_sets.iter().flat_map(|set| &set.registrations);
        let pending =
            registrations.clone().filter(|it| it.pending_until > 0).map(|it| UnixTime::from_millis(it.pending_until));
        registrations.filter_map(Registration::lapses_at).chain(pending).min()
    }

    fn without_lapsed(&self, now: UnixTime) -> Self {
        let mut next = self.clone();
        for set in &mut next.implicit_sets {
            set.registrations.retain(|registration| registration.lapses_at().is_none_or(|end| end > now));
            let overdue = set.registrations.iter().filter(|it| (1..=now.as_millis()).contains(&it.pending_until));
            for impi in overdue.map(|it| it.impi.clone()).collect::<Vec<_>>() {
                set.change_registration(&impi, |registration| registration.authentication_pending = false);
            }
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
        let stamp = Stamp { revision, outbox: record.outbox.unwrap_or_default(), ..Stamp::absent() };
        let mut outbox = stamp.outbox.clone();
        for notice in outbox.notices.extract_if(.., |notice| notice.expires_at <= now.as_millis()) {
            tracing::warn!(impi = notice.impi, pool = notice.server_name, "gave up a request that no S-CSCF has taken");
        }
        if !outbox.notices.is_empty() && outbox.ring_at <= now.as_millis() {
            self.ring(&id, &outbox).await?;
            outbox.ring_at = (now + RING_INTERVAL).as_millis();
        }
        let Some(Kind::Subscription(before)) = &record.kind else {
            return self.swap(&id, &stamp, Next::new(record.kind, outbox)).await.map(drop);
        };
        let after = if before.next_lapse().is_some_and(|lapse| lapse <= now) {
            tracing::info!(subscriber = id, "a registration or a challenge has run out with no word from the S-CSCF");
            before.without_lapsed(now)
        } else {
            before.clone()
        };
        self.write(&id, &stamp, Some(before), Some(after), outbox).await.map(drop)
    }
}
