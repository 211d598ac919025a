//! NOTIFY (TS 24.229 §5.4.2.1.2). Each has the full state, read after its number was taken.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use ims_cscf::header::{EVENT, SUBSCRIPTION_STATE};
use ims_runtime::UnixTime;
use ims_runtime::trace::{self, Parent};
use ims_sip::{HeaderName, Method, Request, Status, Uri};
use ims_store::{Due, Update};

use super::reginfo::State;
use super::{CONTENT_TYPE, Subscription, Watch, Watcher};
use crate::Scscf;
use crate::record::Notice;
use crate::refusal::Refusal;
use crate::sending::{Envelope, PATIENCE};

/// Before each repeat of a NOTIFY. Together they last as long as its retransmissions over UDP would.
const PAUSE_SECONDS: [u64; 4] = [2, 4, 8, 16];

impl Scscf {
    pub(crate) async fn run_subscription_timers(self: Arc<Self>) {
        let expire = |Due { id, .. }: Due<Watch>| {
            let scscf = self.clone();
            async move {
                let now = scscf.cscf.context.clock.now();
                scscf.notify(&id, None, |subscription| subscription.is_owed(now)).await
            }
        };
        self.watches.run_timers(&self.cscf.context.shutdown, expire).await;
    }

    pub(crate) async fn notify_of(self: &Arc<Self>, impi: &str, notice: &Notice) -> Result<(), Refusal> {
        if notice.is_watched { self.notify(&notice.set, Some((impi, notice)), |_| true).await } else { Ok(()) }
    }

    pub(super) async fn notify_one(self: &Arc<Self>, key: &str, tag: u64) -> Result<(), Refusal> {
        self.notify(key, None, |subscription| subscription.tag == tag).await
    }

    async fn notify(
        self: &Arc<Self>,
        key: &str,
        news: Option<(&str, &Notice)>,
        is_told: impl Fn(&Subscription) -> bool,
    ) -> Result<(), Refusal> {
        let numbered = self.watches.update(key, |watch: Option<Watch>| {
            let Some(mut watch) = watch else { return Ok::<_, Refusal>(Update::Keep(Watch::default())) };
            news.into_iter().for_each(|(impi, _)| watch.include(impi));
            let told = watch.number(&is_told);
            Ok(Update::Write(watch.into_change(self.cscf.context.clock.now()), told))
        });
        self.tell(key, numbered.await?, news).await
    }

    /// Sends the NOTIFYs whose numbers have just been stored.
    pub(super) async fn tell(
        self: &Arc<Self>,
        key: &str,
        told: Watch,
        news: Option<(&str, &Notice)>,
    ) -> Result<(), Refusal> {
        let Watch { subscriptions, impis, .. } = told;
        let sets = self.registrations_of(&impis, key, impis.len() > 1).await?;
        let mut state = State::new(&sets, news, &self.cscf.domain, self.cscf.context.clock.now());
        // A later change has taken a watcher's contact. This NOTIFY is then its last, and must give the reason.
        let is_overtaken = subscriptions.iter().any(|it| !state.bindings().any(|binding| it.lives_by(binding)));
        let waiting = if is_overtaken { self.notices_of(&impis, key).await? } else { Vec::new() };
        waiting.iter().for_each(|(impi, notice)| state.add(impi, notice));

        let (mut finished, traceparent) = (Vec::new(), trace::traceparent());
        let sending = subscriptions.iter().filter_map(|subscription| {
            let (request, is_last) = self.notification(key, subscription, &state);
            finished.extend(is_last.then_some(subscription.tag));
            // The transaction runs to its end, even when we have stopped waiting for it.
            let task = self.clone().send_notification(key.into(), subscription.tag, request?);
            Some(tokio::spawn(self.cscf.context.tracer.server("NOTIFY", Parent::Peer(traceparent.as_deref()), task)))
        });
        let _ = tokio::time::timeout(PATIENCE, join_all(sending)).await;
        self.unsubscribe(key, &finished).await
    }

    /// The request, and whether it ends the subscription.
    fn notification(&self, key: &str, subscription: &Subscription, state: &State<'_>) -> (Option<Request>, bool) {
        let left = UnixTime::from_millis(subscription.expires_at).since(state.now).as_millis().div_ceil(1000);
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
    async fn send_notification(self: Arc<Self>, key: String, tag: u64, request: Request) {
        let Some(status) = self.send_until_served(request).await else { return };
        if matches!(status.code(), 404 | 405 | 408 | 410 | 416 | 430 | 480..=485 | 489 | 501 | 604) {
            tracing::debug!(set = key, %status, "a watcher has gone");
            // If the store is away, the subscription's own timer ends it.
            let _ = self.unsubscribe(&key, &[tag]).await;
        }
    }

    /// A 503 or a broken connection is most often a P-CSCF that is starting again, and says nothing of the watcher.
    async fn send_until_served(&self, request: Request) -> Option<Status> {
        for pause in PAUSE_SECONDS.map(Duration::from_secs) {
            let status = self.send(request.clone()).await?;
            if status != Status::SERVICE_UNAVAILABLE {
                return Some(status);
            }
            tokio::time::timeout(pause, self.cscf.context.shutdown.stopping()).await.err()?;
        }
        self.send(request).await
    }

    async fn unsubscribe(&self, key: &str, tags: &[u64]) -> Result<(), Refusal> {
        if tags.is_empty() {
            return Ok(());
        }
        let remove = |watch: Option<Watch>| {
            let Some(mut watch) = watch else { return Ok(Update::Keep(())) };
            watch.subscriptions.retain(|subscription| !tags.contains(&subscription.tag));
            Ok(Update::Write(watch.into_change(self.cscf.context.clock.now()), ()))
        };
        self.watches.update(key, remove).await
    }
}
