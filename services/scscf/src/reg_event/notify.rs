//! NOTIFY (TS 24.229 §5.4.2.1.2). Each has the full state, read after its number was taken.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use ims_cscf::header::{EVENT, SUBSCRIPTION_STATE};
use ims_identity::Impi;
use ims_runtime::trace::{self, Parent};
use ims_sip::{HeaderName, Method, Request, Status, Uri};

use super::CONTENT_TYPE;
use super::reginfo::State;
use crate::Scscf;
use crate::draft::Draft;
use crate::record::{Notice, Subscription, Watcher};
use crate::refusal::Refusal;
use crate::sending::{Envelope, PATIENCE};

/// Before each repeat of a NOTIFY. Together they last as long as its retransmissions over UDP would.
const PAUSE_SECONDS: [u64; 4] = [2, 4, 8, 16];

/// A subscription whose next number has been stored, and the private identity that holds it.
pub type Numbered = (Impi, Subscription);

impl Scscf {
    pub(crate) async fn notify_of(self: &Arc<Self>, impi: &Impi, notice: &Notice) -> Result<(), Refusal> {
        if !notice.is_watched {
            return Ok(());
        }
        let (now, mut told) = (self.cscf.context.clock.now(), Vec::<Numbered>::new());
        for holder in self.impis_of(impi, notice).await? {
            let is_told = |it: &Subscription| !notice.is_reminder || (holder == *impi && it.is_owed(now));
            let mut numbered = self.number(&holder, &notice.set, is_told).await?;
            // Restoration can leave a server's subscription with two of those who share a set.
            numbered.retain(|(_, new)| !told.iter().any(|(_, other)| other.tag == new.tag));
            told.extend(numbered);
        }
        self.tell(impi, notice, told).await
    }

    pub(super) async fn number(
        self: &Arc<Self>,
        holder: &Impi,
        key: &str,
        is_told: impl Fn(&Subscription) -> bool + Sync,
    ) -> Result<Vec<Numbered>, Refusal> {
        let number = |draft: &mut Draft| Ok(draft.user.change_watch(key, |watch| watch.number(&is_told)));
        Ok(self.edit(holder, number).await?.into_iter().map(|it| (holder.clone(), it)).collect())
    }

    /// Sends the NOTIFYs whose numbers have just been stored. `notice` is the change that `impi` has made, if any.
    pub(super) async fn tell(
        self: &Arc<Self>,
        impi: &Impi,
        notice: &Notice,
        told: Vec<Numbered>,
    ) -> Result<(), Refusal> {
        if told.is_empty() {
            return Ok(());
        }
        let (key, holders) = (&notice.set, self.holders_of(impi, notice).await?);
        let sets: Vec<_> = holders.iter().filter_map(|it| Some((&it.impi, it.user.set_named(key)?))).collect();
        let mut state = State::new(&sets, Some((impi, notice)), &self.cscf.domain, self.cscf.context.clock.now());
        // A later change has taken a watcher's contact. This NOTIFY is then its last, and must give the reason.
        if told.iter().any(|(_, it)| !state.bindings().any(|binding| it.lives_by(binding))) {
            for Draft { impi, user, .. } in &holders {
                user.outbox.iter().filter(|it| it.set == *key).for_each(|notice| state.add(impi, notice));
            }
        }

        let (mut finished, traceparent) = (Vec::new(), trace::traceparent());
        let sending = told.iter().filter_map(|(holder, subscription)| {
            let (request, is_last) = self.notification(key, subscription, &state);
            finished.extend(is_last.then_some((holder, subscription.tag)));
            // The transaction runs to its end, even when we have stopped waiting for it.
            let task = self.clone().send_notification(holder.clone(), key.clone(), subscription.tag, request?);
            Some(tokio::spawn(self.cscf.context.tracer.server("NOTIFY", Parent::Peer(traceparent.as_deref()), task)))
        });
        let sending = join_all(sending);
        let _ = tokio::time::timeout(PATIENCE, sending).await;
        for (holder, tag) in finished {
            self.unsubscribe(holder, key, tag).await?;
        }
        Ok(())
    }

    /// The request, and whether it ends the subscription.
    fn notification(&self, key: &str, subscription: &Subscription, state: &State<'_>) -> (Option<Request>, bool) {
        let left = subscription.expiry().since(state.now).as_millis().div_ceil(1000);
        let (standing, is_last) = match left {
            _ if !state.active().any(|binding| subscription.lives_by(binding)) => {
                ("terminated;reason=noresource".into(), true)
            }
            0 => ("terminated;reason=timeout".into(), true),
            _ => (format!("active;expires={left}"), false),
        };
        let Ok(target) = Uri::parse(&subscription.target) else { return (None, true) };
        let from = format!("{};tag={:016x}", subscription.local, subscription.tag);
        let envelope = Envelope {
            from: &from,
            to: &subscription.remote,
            call_id: &subscription.call_id,
            cseq: subscription.notified,
        };
        let mut request = envelope.request(Method::Notify, target);
        let headers = request.headers_mut();
        subscription.route.iter().for_each(|hop| headers.append(HeaderName::ROUTE, hop));
        headers.append(HeaderName::CONTACT, self.notifier(key, subscription));
        headers.append(EVENT, &subscription.event);
        headers.append(SUBSCRIPTION_STATE, standing);
        let pcscf = Uri::parse(&subscription.tied_to).ok().filter(|_| subscription.watcher() == Watcher::Pcscf);
        request.set_body(CONTENT_TYPE, state.document(subscription.notified - 1, pcscf.as_ref()).into());
        (Some(request), is_last)
    }

    /// RFC 6665 §4.2.2: silence, and the answers that say that the dialog or its flow has gone, end a subscription.
    async fn send_notification(self: Arc<Self>, holder: Impi, key: String, tag: u64, request: Request) {
        let Some(status) = self.send_until_served(request).await else { return };
        if matches!(status.code(), 404 | 405 | 408 | 410 | 416 | 430 | 480..=485 | 489 | 501 | 604) {
            tracing::debug!(set = key, %status, "a watcher has gone");
            // If the store is away, the subscription's own timer ends it.
            let _ = self.unsubscribe(&holder, &key, tag).await;
        }
    }

    /// A 503 or a broken connection is most often a P-CSCF that is starting again, and says nothing of the watcher.
    pub(super) async fn send_until_served(&self, request: Request) -> Option<Status> {
        for pause in PAUSE_SECONDS.map(Duration::from_secs) {
            let status = self.send(request.clone()).await?;
            if status != Status::SERVICE_UNAVAILABLE {
                return Some(status);
            }
            tokio::time::timeout(pause, self.cscf.context.shutdown.stopping()).await.err()?;
        }
        self.send(request).await
    }

    async fn unsubscribe(self: &Arc<Self>, holder: &Impi, key: &str, tag: u64) -> Result<(), Refusal> {
        let remove = |draft: &mut Draft| {
            draft.user.change_watch(key, |watch| watch.subscriptions.retain(|subscription| subscription.tag != tag));
            Ok(())
        };
        self.edit(holder, remove).await
    }
}
