//! Sends the SUBSCRIBEs of the reg-event subscription to each registration (TS 24.229 §5.2.3), unless it is implied.
//!
//! The dialog is stored with the registration and driven by the association's timer. It therefore does not delay the
//! 200, and any replica can continue it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use ims_cscf::{AdmissionControl, Cscf, header};
use ims_runtime::UnixTime;
use ims_sip::{Contact, HeaderName, Method, Request, Response, Status, Uri};
use ims_store::{StoreError, Update};

use crate::access::AccessSide;
use crate::core_side::CoreSide;
use crate::phone::{AssociationKey, SaOwner};
use crate::stored::{Association, Registration, Subscription, SubscriptionDialog};

/// The purpose of the token in our Contact, which holds the association's record id. Live dialogs have tokens
/// that were sealed with this text, so it cannot change.
pub const PURPOSE: &str = "watch";
/// The expiry that §5.1.1.3 has a phone ask for. It is long enough that the subscription is seldom refreshed.
const USUAL_EXPIRY: u64 = 600_000;
const REFRESH_MARGIN: u64 = 600;
const LONGEST_PAUSE: u64 = 3600;

pub struct Subscriptions {
    pub cscf: Cscf,
    pub access: Arc<AccessSide>,
    pub core: Arc<CoreSide>,
    pub admission: AdmissionControl,
    pub is_enabled: bool,
    /// Our Path asks for the implied subscription.
    pub asks_implied: bool,
}

impl Subscriptions {
    /// The id for a registration's subscription dialog, if it needs one.
    pub fn subscription_id(&self, is_granted: bool) -> Option<u64> {
        let needs_dialog = self.is_enabled && !(self.asks_implied && is_granted);
        needs_dialog.then(|| self.cscf.context.entropy.u64())
    }

    /// Sends the SUBSCRIBEs that are due in an association. Returns the id and the response of each.
    pub async fn send_due(&self, id: &str, association: &Association) -> Vec<(u64, Option<Response>)> {
        let all = association.registrations.iter().filter_map(|it| Some((it, it.subscription.as_ref()?)));
        let due = all.filter(|(_, it)| self.is_enabled && it.due() <= self.cscf.context.clock.now());
        let sending = due.map(async |(it, subscription)| (subscription.id, self.subscribe(id, it, subscription).await));
        join_all(sending.collect::<Vec<_>>()).await
    }

    /// Applies what `send_due` returned.
    pub fn apply_responses(&self, association: &mut Association, responses: &[(u64, Option<Response>)]) {
        let context = &self.cscf.context;
        for (id, response) in responses {
            let Some(at) = association.index_of_subscription(*id) else { continue };
            association.registrations[at].on_answer(response.as_ref(), context.clock.now(), context.entropy.u64());
        }
        if !self.is_enabled {
            association.registrations.iter_mut().for_each(|it| it.subscription = None);
        }
    }

    /// Replaces an implied subscription by a dialog if the replica in its Path is dead, since no NOTIFY reaches that.
    pub fn subscribe_if_unreachable(self: &Arc<Self>, registration: &Registration, key: AssociationKey) {
        if !self.asks_implied || registration.subscription.is_some() || registration.pcscf == self.core.name {
            return;
        }
        let (this, registration) = (self.clone(), registration.clone());
        tokio::spawn(async move {
            if this.is_gone(&registration).await
                && let Err(error) = this.start_dialog(&registration, key).await
            {
                tracing::debug!(%error, "cannot take over a subscription");
            }
        });
    }

    async fn start_dialog(&self, registration: &Registration, key: AssociationKey) -> Result<(), StoreError> {
        let (context, now) = (&self.cscf.context, self.cscf.context.clock.now());
        let start = |mut association: Association| {
            let Some(own) = association.registrations.iter_mut().find(|it| *it == registration) else {
                return Update::Keep(());
            };
            own.subscription = Some(Subscription::new(context.entropy.u64(), now));
            Update::Write(association.into_change(now), ())
        };
        for id in key.record_ids_in_order(true) {
            self.access.associations.update(&id, now, start).await?;
        }
        Ok(())
    }

    /// Whether a registration's Path has the address of a replica that no longer answers.
    async fn is_gone(&self, registration: &Registration) -> bool {
        match registration.pcscf.parse() {
            Ok(replica) if registration.pcscf != self.core.name => !self.access.siblings.is_another_live(replica).await,
            _ => false,
        }
    }

    async fn subscribe(&self, id: &str, registration: &Registration, subscription: &Subscription) -> Option<Response> {
        let identity = registration.default_identity()?;
        let target = subscription.dialog.as_ref().map_or(identity, |dialog| &dialog.target);
        let mut request = Request::new(Method::Subscribe, Uri::parse(target).ok()?);
        let headers = request.headers_mut();
        // The S-CSCF knows us by the Path of the registration, which may be another replica's.
        let us = format!("<sip:term@{}>", registration.pcscf);
        let left = registration.expiry().since(self.cscf.context.clock.now());
        let token = self.cscf.seal(PURPOSE, id.as_bytes());

        headers.append(HeaderName::MAX_FORWARDS, 70);
        headers.append(HeaderName::FROM, format_args!("{us};tag={:016x}", subscription.id));
        headers.append(HeaderName::CALL_ID, format_args!("{:016x}", subscription.id));
        headers.append(HeaderName::CSEQ, format_args!("{} SUBSCRIBE", subscription.cseq.saturating_add(1)));
        // Only the replica that holds a phone's security associations can end them.
        let is_held = SaOwner::parse(id).is_some() && !self.is_gone(registration).await;
        let host = if is_held { &registration.pcscf } else { &self.core.name };
        headers.append(HeaderName::CONTACT, format_args!("<sip:{token}@{host}>"));
        headers.append(header::EVENT, "reg");
        headers.append(HeaderName::ACCEPT, "application/reginfo+xml");
        headers.append(HeaderName::EXPIRES, USUAL_EXPIRY.max(left.as_secs() + 2 * REFRESH_MARGIN).min(u32::MAX.into()));
        headers.append(header::P_ASSERTED_IDENTITY, &us);
        self.core.add_charging_vector(headers);
        let _permit = self.admission.enter().await;
        let answer = match &subscription.dialog {
            Some(dialog) => {
                headers.append(HeaderName::TO, &dialog.to);
                dialog.route.iter().for_each(|route| headers.append(HeaderName::ROUTE, route));
                self.core.send_in_dialog(request).await
            }
            None => {
                headers.append(HeaderName::TO, format_args!("<{identity}>"));
                self.core.send_to_icscf(request).await
            }
        };
        answer.inspect_err(|cause| tracing::debug!(identity, %cause, "cannot subscribe to a registration")).ok()
    }
}

impl Registration {
    /// `new_id` is for the next subscription, should this one have failed.
    fn on_answer(&mut self, answer: Option<&Response>, now: UnixTime, new_id: u64) {
        let Some(subscription) = &mut self.subscription else { return };
        match answer {
            Some(ok) if ok.status().is_success() && ok.expires() != Some(0) => subscription.confirm(ok, now),
            // The network ended the registration before there was a subscription to tell us.
            Some(refusal) if subscription.dialog.is_none() && says_not_registered(refusal) => self.expires_at = 0,
            _ => subscription.start_again(now, new_id),
        }
    }
}

/// A 480 with Retry-After does not count: it means that the I-CSCF could not reach the HSS.
pub fn says_not_registered(response: &Response) -> bool {
    matches!(response.status(), Status::NOT_FOUND | Status::TEMPORARILY_UNAVAILABLE)
        && !response.headers().contains(HeaderName::RETRY_AFTER)
}

impl Subscription {
    fn confirm(&mut self, ok: &Response, now: UnixTime) {
        self.cseq = self.cseq.saturating_add(1);
        self.due_at = (now + refresh_after(ok.expires().map_or(USUAL_EXPIRY, u64::from))).as_millis();
        let Some(target) = ok.contacts().find_map(Contact::address) else { return };
        let dialog = self.dialog.get_or_insert_with(|| {
            let mut route: Vec<_> = ok.headers().list(HeaderName::RECORD_ROUTE).map(String::from).collect();
            route.reverse();
            SubscriptionDialog { to: ok.to().to_string(), route, target: String::new() }
        });
        dialog.target = target.uri().to_string();
    }

    /// Replaces the dialog by a new one: at once the first time, and then with exponential back-off.
    pub fn start_again(&mut self, now: UnixTime, id: u64) {
        let pause = if self.failures == 0 { 0 } else { LONGEST_PAUSE.min(4 << self.failures.min(10)) };
        *self = Self { failures: self.failures.saturating_add(1), ..Self::new(id, now + Duration::from_secs(pause)) };
    }
}

/// §5.2.3: ten minutes before the end of a subscription, or half way through a short one.
fn refresh_after(expires: u64) -> Duration {
    Duration::from_secs(if expires > 2 * REFRESH_MARGIN { expires - REFRESH_MARGIN } else { expires.div_ceil(2) })
}
