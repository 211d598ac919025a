//! NOTIFY of the reg event (TS 24.229 §5.4.2.1.2). Each has the full state, which is read after its CSeq was stored.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use futures_util::future::join_all;
use ims_cscf::header::{EVENT, SUBSCRIPTION_STATE};
use ims_identity::Impi;
use ims_runtime::trace::{self, Parent};
use ims_sip::{HeaderName, Method, Request, Uri};

use super::reginfo::{CONTENT_TYPE, RegInfo};
use crate::location::LocationService;
use crate::record::{Notice, SubscriberKind, Subscription, SubscriptionList, UserRecord};
use crate::uac::{DialogHeaders, RESPONSE_TIMEOUT, Uac};
use crate::{Config, Result};

/// A subscription whose next CSeq has been stored, and the private identity that holds it.
pub type PendingNotify = (Impi, Subscription);

pub struct Notifier {
    pub config: Arc<Config>,
    pub location: Arc<LocationService>,
    pub uac: Arc<Uac>,
}

impl Notifier {
    /// Our Contact. It names the pool and the set, so that any replica can find the subscription.
    pub fn contact(&self, key: &str, subscription: &Subscription) -> String {
        let set = BASE64_URL_SAFE_NO_PAD.encode(key);
        match subscription.tied_to.is_empty() {
            // A registered phone and its P-CSCF find a pool by its name.
            false => format!("<sip:reg.{set}@{}>", self.config.name.host_and_port()),
            true => format!("<sip:reg.{set}@{}>", self.uac.routes.address_for_servers()),
        }
    }

    pub async fn notify_of(self: &Arc<Self>, impi: &Impi, notice: &Notice) -> Result<()> {
        if !notice.has_subscribers {
            return Ok(());
        }
        let (now, mut pending) = (self.config.now(), Vec::<PendingNotify>::new());
        for holder in self.location.impis_of(impi, notice).await? {
            let is_notified = |it: &Subscription| !notice.is_reminder || (holder == *impi && it.is_notify_due(now));
            let mut more = self.next_cseqs(&holder, &notice.set, is_notified).await?;
            // After restoration, two private identities that share a set may both hold a server's subscription.
            more.retain(|(_, new)| !pending.iter().any(|(_, other)| other.tag == new.tag));
            pending.extend(more);
        }
        self.notify(impi, notice, pending).await
    }

    pub async fn next_cseqs(
        &self,
        holder: &Impi,
        key: &str,
        is_notified: impl Fn(&Subscription) -> bool + Sync,
    ) -> Result<Vec<PendingNotify>> {
        let advance =
            |record: &mut UserRecord| record.user.change_subscriptions(key, |list| list.next_cseqs(&is_notified));
        Ok(self.location.users.change(holder, advance).await?.into_iter().map(|it| (holder.clone(), it)).collect())
    }

    /// Sends the NOTIFYs whose CSeqs have just been stored. `notice` is the change that `impi` has made, if any.
    pub async fn notify(self: &Arc<Self>, impi: &Impi, notice: &Notice, pending: Vec<PendingNotify>) -> Result<()> {
        if pending.is_empty() {
            return Ok(());
        }
        let (key, holders) = (&notice.set, self.location.holders_of(impi, notice).await?);
        let sets: Vec<_> = holders.iter().filter_map(|it| Some((&it.impi, it.user.set_named(key)?))).collect();
        let mut state = RegInfo::new(&sets, Some((impi, notice)), &self.config.cscf.domain, self.config.now());
        // A later change has removed a subscriber's contact. This NOTIFY is then its last, and must give the reason.
        if pending.iter().any(|(_, it)| !state.bindings().any(|binding| it.is_kept_by(binding))) {
            for UserRecord { impi, user, .. } in &holders {
                user.outbox.iter().filter(|it| it.set == *key).for_each(|notice| state.add(impi, notice));
            }
        }

        let (mut finished, tracer, traceparent) = (Vec::new(), &self.config.cscf.context.tracer, trace::traceparent());
        let sending = pending.iter().filter_map(|(holder, subscription)| {
            let (request, is_last) = self.notification(key, subscription, &state);
            finished.extend(is_last.then_some((holder, subscription.tag)));
            // The transaction runs to its end, even when we have stopped waiting for it.
            let task = self.clone().send_notification(holder.clone(), key.clone(), subscription.tag, request?);
            Some(tokio::spawn(tracer.server("NOTIFY", Parent::Peer(traceparent.as_deref()), task)))
        });
        let _ = tokio::time::timeout(RESPONSE_TIMEOUT, join_all(sending)).await;
        for (holder, tag) in finished {
            self.unsubscribe(holder, key, tag).await?;
        }
        Ok(())
    }

    /// The request, and whether it ends the subscription.
    fn notification(&self, key: &str, subscription: &Subscription, state: &RegInfo<'_>) -> (Option<Request>, bool) {
        let left = subscription.expiry().since(state.now).as_millis().div_ceil(1000);
        let (subscription_state, is_last) = match left {
            _ if !state.active().any(|binding| subscription.is_kept_by(binding)) => {
                ("terminated;reason=noresource".into(), true)
            }
            0 => ("terminated;reason=timeout".into(), true),
            _ => (format!("active;expires={left}"), false),
        };
        let Ok(target) = Uri::parse(&subscription.target) else { return (None, true) };
        let from = format!("{};tag={:016x}", subscription.local, subscription.tag);
        let Subscription { remote, call_id, notified, .. } = subscription;
        let dialog = DialogHeaders { from: &from, to: remote, call_id, cseq: *notified };
        let mut request = dialog.request(Method::Notify, target);
        let headers = request.headers_mut();
        subscription.route.iter().for_each(|hop| headers.append(HeaderName::ROUTE, hop));
        headers.append(HeaderName::CONTACT, self.contact(key, subscription));
        headers.append(EVENT, &subscription.event);
        headers.append(SUBSCRIPTION_STATE, subscription_state);
        let pcscf =
            Uri::parse(&subscription.tied_to).ok().filter(|_| subscription.subscriber_kind() == SubscriberKind::Pcscf);
        request.set_body(CONTENT_TYPE, state.document(subscription.notified - 1, pcscf.as_ref()).into());
        (Some(request), is_last)
    }

    /// RFC 6665 §4.2.2: a timeout, or a response that says that the dialog or its flow has gone, ends a subscription.
    async fn send_notification(self: Arc<Self>, holder: Impi, key: String, tag: u64, request: Request) {
        let Some(status) = self.uac.send_until_served(request).await else { return };
        if matches!(status.code(), 404 | 405 | 408 | 410 | 416 | 430 | 480..=485 | 489 | 501 | 604) {
            tracing::debug!(set = key, %status, "a reg-event subscriber has gone");
            // If the store is unreachable, the subscription ends when it expires.
            let _ = self.unsubscribe(&holder, &key, tag).await;
        }
    }

    async fn unsubscribe(&self, holder: &Impi, key: &str, tag: u64) -> Result<()> {
        let remove = |list: &mut SubscriptionList| list.subscriptions.retain(|it| it.tag != tag);
        self.location.users.change(holder, |record| record.user.change_subscriptions(key, remove)).await
    }
}
