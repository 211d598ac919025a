//! What follows a change once its answer has left: telling watchers and application servers, and releasing calls.
//!
//! A notice is stored with its change, and struck out once delivered. The replica that stored it has a lease on the
//! outbox; if it dies, the record's timer hands the notice to another, so a watcher may hear of a change twice.

use std::sync::Arc;
use std::time::Duration;

use ims_runtime::trace::{self, Parent};
use tokio::sync::OwnedSemaphorePermit;

use crate::Scscf;
use crate::draft::Draft;
use crate::hss::Sharers;
use crate::orders::Order;
use crate::record::{Binding, Notice, Registration, ThirdParty};
use crate::refusal::Refusal;

/// Longer than one notice can take.
const LEASE: Duration = Duration::from_secs(20);
/// Pieces of work that follow answers, at one replica.
pub const MAX_BACKGROUND: usize = 10_000;
/// Beyond it a notice takes the place of the last that waits for the same set, so that each set's latest is kept.
const MAX_NOTICES: usize = 8;
/// Of the contacts that a merged notice reports as ended. Watchers see from the full state that others have gone.
const MAX_ENDED: usize = 16;

impl Draft {
    pub fn post(&mut self, mut notice: Notice) {
        let outbox = &mut self.user.outbox;
        let waiting = outbox.iter().rposition(|it| it.set == notice.set).filter(|at| *at > 0);
        if let Some(merged) = waiting.filter(|_| outbox.len() >= MAX_NOTICES).map(|at| outbox.remove(at)) {
            notice.ended.extend(merged.ended);
            notice.ended.truncate(MAX_ENDED);
            notice.third_party = notice.third_party.or(merged.third_party);
        }
        outbox.push(notice);
    }

    pub fn strike(&mut self, id: u64) {
        if self.user.outbox.first().is_some_and(|notice| notice.id == id) {
            self.user.outbox.remove(0);
            self.user.outbox_leased_until = 0;
        }
    }

    /// The notice to deliver, unless another replica is at work on it.
    pub fn lease_outbox(&mut self) -> Option<Notice> {
        let notice = self.user.outbox.first().filter(|_| self.user.outbox_leased_until <= self.now.as_millis())?;
        self.user.outbox_leased_until = (self.now + LEASE).as_millis();
        Some(notice.clone())
    }
}

impl Scscf {
    /// `None` if there is nobody to tell, and no contact has gone that may have had calls.
    pub(crate) fn notice(
        &self,
        set: &Registration,
        mut ended: Vec<Binding>,
        sharers: Sharers,
        third_party: Option<ThirdParty>,
    ) -> Option<Notice> {
        ended.retain(|binding| !binding.is_emergency);
        (set.is_watched || third_party.is_some() || !ended.is_empty()).then(|| Notice {
            id: self.cscf.context.entropy.u64(),
            set: set.key().into(),
            is_watched: set.is_watched,
            identities: set.profile.identities().cloned().collect(),
            ended,
            sharers,
            third_party,
        })
    }

    pub(crate) fn deliver_in_background(self: &Arc<Self>, impi: String, notice: Notice) {
        let scscf = self.clone();
        self.in_background("notice", async move { scscf.deliver(&impi, &notice).await });
    }

    /// Runs work that follows an answer, in the trace of its request.
    pub(crate) fn in_background(
        &self,
        name: &'static str,
        work: impl Future<Output = Result<(), Refusal>> + Send + 'static,
    ) {
        // A notice or a first NOTIFY that finds no room is taken up by its record's timer.
        match self.place_in_background() {
            Some(place) => self.run_in(place, name, work),
            None => tracing::debug!(work = name, "no room for work that follows an answer"),
        }
    }

    pub(crate) fn place_in_background(&self) -> Option<OwnedSemaphorePermit> {
        self.background.clone().try_acquire_owned().ok()
    }

    pub(crate) fn run_in(
        &self,
        place: OwnedSemaphorePermit,
        name: &'static str,
        work: impl Future<Output = Result<(), Refusal>> + Send + 'static,
    ) {
        let (context, parent) = (&self.cscf.context, trace::traceparent());
        let traced = context.tracer.server(name, Parent::Peer(parent.as_deref()), Box::pin(work));
        context.shutdown.spawn(async move {
            if let Err(error) = traced.await {
                tracing::warn!(%error, work = name, "work that follows an answer was not finished");
            }
            drop(place);
        });
    }

    async fn deliver(self: &Arc<Self>, impi: &str, notice: &Notice) -> Result<(), Refusal> {
        let releasing = async { if notice.ended.is_empty() { Ok(()) } else { self.release_deregistered(impi).await } };
        let (released, notified, registered) =
            tokio::join!(releasing, self.notify_of(impi, notice), self.register_third_party(impi, notice));
        released.and(notified).and(registered)?;
        self.carry_out(impi, Order::Delivered(notice.id)).await
    }
}
