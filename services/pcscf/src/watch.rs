//! The P-CSCF's own subscription to each registration (TS 24.229 §5.2.3), where it is not [implied](crate::implied).
//!
//! It is stored in the registration's entry and driven by that entry's timer, so it costs the 200 nothing and any
//! replica can carry it on.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use ims_cscf::header;
use ims_identity::Wildcard;
use ims_runtime::UnixTime;
use ims_sip::{Contact, HeaderName, Method, Request, Response, Status, Uri};
use ims_store::{Due, StoreError, Update};

use crate::Pcscf;
use crate::ipsec::Holder;
use crate::record::{Association, Dialog, Registration, Watch};

/// Of the token in our Contact, which holds the key of the entry.
pub const PURPOSE: &str = "watch";
/// The time that §5.1.1.3 has a phone ask for. With it, a registration's refreshes seldom need a SUBSCRIBE.
const USUAL_EXPIRY: u64 = 600_000;
const REFRESH_MARGIN: u64 = 600;
const LONGEST_PAUSE: u64 = 3600;

impl Pcscf {
    /// Sends the SUBSCRIBEs and the keep-alive that are due in an entry, which has one timer for them all.
    pub(crate) async fn on_timer(self: Arc<Self>, due: Due<Association>) -> Result<(), StoreError> {
        let (clock, key) = (self.cscf.context.clock, &due.id);
        let fired_at = clock.now();
        let entry = due.record.live(fired_at);
        self.start_keep_alive(key, &entry, fired_at);
        let watched = entry.registrations.iter().filter_map(|it| Some((it, it.watch.as_ref()?)));
        let wanted = watched.filter(|(_, watch)| self.settings.watch_registrations && watch.due() <= clock.now());
        let asking = wanted.map(async |(it, watch)| (watch.id, self.subscribe(key, it, watch).await));
        let answers = join_all(asking.collect::<Vec<_>>()).await;

        let settle = |entry: Option<Association>| {
            let Some(mut entry) = entry else { return Ok(Update::Keep(())) };
            for (id, answer) in &answers {
                let Some(at) = entry.watched_by(*id) else { continue };
                entry.registrations[at].on_answer(answer.as_ref(), clock.now(), self.cscf.context.entropy.u64());
            }
            if !self.settings.watch_registrations {
                entry.registrations.iter_mut().for_each(|it| it.watch = None);
            }
            self.schedule_keep_alive(&mut entry, fired_at);
            Ok(Update::Write(entry.into_change(clock.now()), ()))
        };
        self.associations.table.update(key, settle).await
    }

    async fn subscribe(&self, key: &str, registration: &Registration, watch: &Watch) -> Option<Response> {
        let identity = registration.public_identities.iter().find(|it| !Wildcard::is_meant(it))?;
        let target = watch.dialog.as_ref().map_or(identity, |dialog| &dialog.target);
        let mut request = Request::new(Method::Subscribe, Uri::parse(target).ok()?);
        let headers = request.headers_mut();
        // The S-CSCF knows us by the Path of the registration, which may be another replica's.
        let us = format!("<sip:term@{}>", registration.pcscf);
        let left = registration.expiry().since(self.cscf.context.clock.now());
        let token = self.cscf.seal(PURPOSE, key.as_bytes());

        headers.append(HeaderName::MAX_FORWARDS, 70);
        headers.append(HeaderName::FROM, format_args!("{us};tag={:016x}", watch.id));
        headers.append(HeaderName::CALL_ID, format_args!("{:016x}", watch.id));
        headers.append(HeaderName::CSEQ, format_args!("{} SUBSCRIBE", watch.cseq.saturating_add(1)));
        // Only the replica that holds a phone's security associations can end them.
        let is_held = Holder::parse(key).is_some() && !self.is_gone(registration).await;
        let host = if is_held { &registration.pcscf } else { &self.core_name };
        headers.append(HeaderName::CONTACT, format_args!("<sip:{token}@{host}>"));
        headers.append(header::EVENT, "reg");
        headers.append(HeaderName::ACCEPT, "application/reginfo+xml");
        headers.append(HeaderName::EXPIRES, USUAL_EXPIRY.max(left.as_secs() + 2 * REFRESH_MARGIN).min(u32::MAX.into()));
        headers.append(header::P_ASSERTED_IDENTITY, &us);
        self.add_charging_vector(headers);
        let _place = self.gate.enter().await;
        let answer = match &watch.dialog {
            Some(dialog) => {
                headers.append(HeaderName::TO, &dialog.to);
                dialog.route.iter().for_each(|route| headers.append(HeaderName::ROUTE, route));
                self.send_in_dialog(request).await
            }
            None => {
                headers.append(HeaderName::TO, format_args!("<{identity}>"));
                self.send_to_icscf(request).await
            }
        };
        answer.inspect_err(|cause| tracing::debug!(identity, %cause, "cannot subscribe to a registration")).ok()
    }
}

impl Registration {
    /// `new_id` is for the next subscription, should this one have failed.
    fn on_answer(&mut self, answer: Option<&Response>, now: UnixTime, new_id: u64) {
        let Some(watch) = &mut self.watch else { return };
        match answer {
            Some(ok) if ok.status().is_success() && ok.expires() != Some(0) => watch.confirm(ok, now),
            // The network ended the registration before there was a subscription to tell us.
            Some(refusal) if watch.dialog.is_none() && says_not_registered(refusal) => self.expires_at = 0,
            _ => watch.start_again(now, new_id),
        }
    }
}

/// A 480 with Retry-After is an I-CSCF that could not ask the HSS.
pub fn says_not_registered(response: &Response) -> bool {
    matches!(response.status(), Status::NOT_FOUND | Status::TEMPORARILY_UNAVAILABLE)
        && !response.headers().contains(HeaderName::RETRY_AFTER)
}

impl Watch {
    fn confirm(&mut self, ok: &Response, now: UnixTime) {
        self.cseq = self.cseq.saturating_add(1);
        self.due_at = (now + refresh_after(ok.expires().map_or(USUAL_EXPIRY, u64::from))).as_millis();
        let Some(target) = ok.contacts().find_map(Contact::address) else { return };
        let dialog = self.dialog.get_or_insert_with(|| {
            let mut route: Vec<_> = ok.headers().list(HeaderName::RECORD_ROUTE).map(String::from).collect();
            route.reverse();
            Dialog { to: ok.to().to_string(), route, target: String::new() }
        });
        dialog.target = target.uri().to_string();
    }

    /// Gives up the dialog for a new one: at once the first time, and then after ever longer pauses.
    pub fn start_again(&mut self, now: UnixTime, id: u64) {
        let pause = if self.failures == 0 { 0 } else { LONGEST_PAUSE.min(4 << self.failures.min(10)) };
        *self = Self { failures: self.failures.saturating_add(1), ..Self::new(id, now + Duration::from_secs(pause)) };
    }
}

/// §5.2.3: ten minutes before the end of a subscription, or half way through a short one.
fn refresh_after(expires: u64) -> Duration {
    Duration::from_secs(if expires > 2 * REFRESH_MARGIN { expires - REFRESH_MARGIN } else { expires.div_ceil(2) })
}
