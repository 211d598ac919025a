//! What follows a change once its answer has left: telling watchers and application servers, and releasing calls.
//!
//! A notice is stored with its change, and struck out once delivered. The replica that stored it has a lease on the
//! outbox; if it dies, the record's timer hands the notice to another, so a watcher may hear of a change twice.

use std::sync::Arc;
use std::time::Duration;

use ims_identity::Impi;
use ims_runtime::Entropy;
use ims_runtime::trace::{self, Parent};
use tokio::sync::OwnedSemaphorePermit;

use crate::Scscf;
use crate::draft::Draft;
use crate::procedure::Rules;
use crate::record::{Binding, ContactEvent, Notice, Registration, ThirdParty, User};
use crate::refusal::Refusal;

/// Longer than one notice can take.
const LEASE: Duration = Duration::from_secs(20);
/// Pieces of work that follow answers, at one replica.
pub const MAX_BACKGROUND: usize = 10_000;
/// Beyond it a notice takes the place of the last that waits for the same set, so that each set's latest is kept.
const MAX_NOTICES: usize = 8;
/// Of the contacts that a merged notice reports as ended. Watchers see from the full state that others have gone.
const MAX_ENDED: usize = 16;

/// What has happened to an implicit set.
#[derive(Default)]
pub struct News<'a> {
    pub ended: Vec<Binding>,
    /// The binding that a REGISTER has refreshed, as it was.
    pub refreshed: Option<Binding>,
    /// The [implied subscription](Binding::implied_subscription) of that REGISTER, which learns all from the 200.
    pub seen_at: Option<&'a str>,
    /// The network has changed the identities or shortened the bindings.
    pub is_altered: bool,
    pub sharers: Vec<Impi>,
    pub third_party: Option<ThirdParty>,
}

impl Rules<'_> {
    /// `None` if there is nobody to tell, and no contact has gone that may have had calls.
    pub(crate) fn notice(&self, user: &User, set: &Registration, news: News<'_>) -> Option<Notice> {
        let News { mut ended, refreshed, seen_at, is_altered, sharers, third_party } = news;
        ended.retain(|binding| !binding.is_emergency);
        // The P-CSCF's entry expires by itself.
        let gone = ended.iter().filter(|it| it.event() != ContactEvent::Expired).cloned();
        let gone = gone.chain(refreshed.map(|it| it.ended_by(ContactEvent::Unregistered)));
        let is_unseen = |it: &Binding| it.implied_subscription().is_some_and(|place| Some(place) != seen_at);
        let ended_unseen: Vec<_> = gone.filter(is_unseen).collect();

        let is_shared = set.is_shared || !sharers.is_empty();
        let is_watched = is_shared || user.watch(set.key()).is_some();
        let has_ended = !ended.is_empty() || !ended_unseen.is_empty();
        (is_watched || is_altered || has_ended || third_party.is_some()).then(|| Notice {
            id: self.cscf.context.entropy.u64(),
            set: set.key().into(),
            identities: set.profile.identities().cloned().collect(),
            sharers: sharers.into_iter().map(String::from).collect(),
            is_watched,
            is_shared,
            is_altered,
            ended,
            ended_unseen,
            third_party,
            ..Notice::default()
        })
    }
}

impl Draft {
    pub fn post(&mut self, mut notice: Notice) {
        let outbox = &mut self.user.outbox;
        let waiting = outbox.iter().rposition(|it| it.set == notice.set).filter(|at| *at > 0);
        if let Some(merged) = waiting.filter(|_| outbox.len() >= MAX_NOTICES).map(|at| outbox.remove(at)) {
            notice.absorb(merged);
        }
        outbox.push(notice);
        self.effects.has_notice = true;
    }

    /// Has the user taken out of the index under these keys.
    pub fn post_unindexed(&mut self, keys: Vec<String>, entropy: &Entropy) {
        match self.user.outbox.last_mut().filter(|_| self.effects.has_notice) {
            _ if keys.is_empty() => {}
            Some(notice) => notice.unindexed.extend(keys),
            None => self.post(Notice { id: entropy.u64(), unindexed: keys, ..Notice::default() }),
        }
    }

    fn strike(&mut self, id: u64) {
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

impl Notice {
    /// Takes over the work of an earlier notice for the same set.
    fn absorb(&mut self, earlier: Self) {
        for (own, more) in [(&mut self.ended, earlier.ended), (&mut self.ended_unseen, earlier.ended_unseen)] {
            own.extend(more);
            own.truncate(MAX_ENDED);
        }
        self.third_party = self.third_party.take().or(earlier.third_party);
        self.is_watched |= earlier.is_watched;
        self.is_shared |= earlier.is_shared;
        self.is_altered |= earlier.is_altered;
        self.is_reminder &= earlier.is_reminder;
        if self.identities.is_empty() {
            self.identities = earlier.identities;
        }
        self.unindexed.extend(earlier.unindexed);
        self.unindexed.sort();
        self.unindexed.dedup();
    }
}

impl Scscf {
    pub(crate) fn deliver_in_background(self: &Arc<Self>, impi: Impi, notice: Notice) {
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

    async fn deliver(self: &Arc<Self>, impi: &Impi, notice: &Notice) -> Result<(), Refusal> {
        let releasing = async { if notice.ended.is_empty() { Ok(()) } else { self.release_deregistered(impi).await } };
        let (released, notified, implied, registered, unindexed) = tokio::join!(
            releasing,
            self.notify_of(impi, notice),
            self.notify_pcscfs(impi, notice),
            self.register_third_party(impi, notice),
            self.remove_from_index(impi, &notice.unindexed),
        );
        released.and(notified).and(implied).and(registered).and(unindexed)?;
        let strike = |draft: &mut Draft| {
            draft.strike(notice.id);
            Ok(())
        };
        self.edit(impi, strike).await
    }
}
