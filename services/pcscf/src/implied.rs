//! The implied subscription to the reg event: a parameter in our Path asks for it, a header in the 200 grants it, and
//! the S-CSCF sends a NOTIFY to the Path's URI only when a registration changes in a way that no 200 tells us.
//!
//! Nothing is stored for it. A registration that has it is one without a [`Watch`].

use std::sync::Arc;

use ims_cscf::header::{self, IMPLIED_SUBSCRIPTION};
use ims_cscf::{Answer, Cscf};
use ims_runtime::UnixTime;
use ims_sip::{Edit, HeaderName, NameAddr, Request, Response, Status, Uri};
use ims_store::{StoreError, Update};

use crate::Pcscf;
use crate::association::Place;
use crate::flow::FlowToken;
use crate::record::{Association, Registration, Watch, is_same_uri};
use crate::refusal::Refusal;
use crate::reginfo::{RegInfo, Reported};

const PURPOSE: &str = "implied subscription";
const GRANTED: &str = "implied";

/// A NOTIFY, which reports on the one binding whose Path it was sent to.
struct Report<'a> {
    path: Uri<'a>,
    token: &'a FlowToken,
    info: &'a RegInfo,
}

/// What a report did to one entry.
enum Effect {
    /// When the registration ends now, and when the last of the entry's does.
    Applied {
        device: u64,
        ends_at: UnixTime,
        entry_ends_at: UnixTime,
    },
    /// The entry has a later registration of the contact.
    Overtaken,
    Unknown,
}

/// Whether a NOTIFY is outside any dialog and for the P-CSCF itself, and not one along a Path to a phone.
pub fn is_addressed_to_us(cscf: &Cscf, notify: &Request) -> bool {
    notify.to().tag().is_none()
        && notify.uri().param(IMPLIED_SUBSCRIPTION).is_some()
        && FlowToken::in_route(cscf, notify).is_none()
}

/// Whether the 200 to a REGISTER, or the answer to a recall, grants the subscription to a Path that asked for it.
pub fn is_granted(response: &Response) -> bool {
    response.headers().has_token(header::REG_EVENT, GRANTED)
}

/// A Path's URI as the phone is told it.
pub fn without_parameter(uri: &Uri<'_>) -> String {
    let value = uri.param(IMPLIED_SUBSCRIPTION);
    value.map_or_else(|| uri.to_string(), |it| uri.as_str().replace(&format!(";{IMPLIED_SUBSCRIPTION}={it}"), ""))
}

impl Pcscf {
    /// What our Path ends with. An emergency registration has no subscription (TS 24.229 §5.2.10.1).
    pub(crate) fn implied_parameter(&self, token: &FlowToken) -> String {
        let place = token.place().filter(|_| self.implies_subscription && !token.is_emergency);
        place.map(|place| format!(";{IMPLIED_SUBSCRIPTION}={}", self.digest_of(place))).unwrap_or_default()
    }

    /// A 200 to a REGISTER from a place is applied to both of that place's entries.
    fn digest_of(&self, place: Place) -> String {
        format!("{:012x}", self.cscf.keyed_digest(PURPOSE, place.keys().0.as_bytes()) >> 16)
    }

    /// Removes what a 200 says of the implied subscription, and returns whether it grants it.
    pub(crate) fn take_implied_grant(&self, ok: &mut Response) -> bool {
        let is_granted = is_granted(ok);
        let headers = ok.headers_mut();
        headers.remove(header::REG_EVENT);
        // Ours is the last entry.
        let own = headers.list(header::PATH).last().and_then(|entry| NameAddr::parse(entry).ok());
        if let Some(value) = own.and_then(|entry| entry.uri().param(IMPLIED_SUBSCRIPTION)) {
            let parameter = format!(";{IMPLIED_SUBSCRIPTION}={value}");
            headers.rewrite(header::PATH, |line| Edit::Replace(line.replace(&parameter, "")));
        }
        is_granted
    }

    /// The id for a registration's subscription dialog, if it needs one.
    pub(crate) fn watch_id(&self, is_granted: bool) -> Option<u64> {
        let needs_dialog = self.settings.watch_registrations && !(self.implies_subscription && is_granted);
        needs_dialog.then(|| self.cscf.context.entropy.u64())
    }

    /// Gives 200 if the report was applied or is out of date, and otherwise 481: it may have overtaken a 200.
    pub(crate) async fn notified_by_path(&self, request: &Request) -> Result<Answer, Refusal> {
        let path = request.uri();
        let token = FlowToken::in_uri(&self.cscf, &path).filter(FlowToken::is_from_path);
        // A phone knows its token, but not the parameter.
        let place = token.as_ref().and_then(FlowToken::place);
        let place = place.filter(|place| path.param(IMPLIED_SUBSCRIPTION) == Some(&self.digest_of(*place)));
        let (token, place) = token.zip(place).ok_or(Refusal::NoSubscription)?;
        let info = RegInfo::parse(request.body())?;

        let mut protected = None;
        if let Place::Ipsec(holder) = place {
            // Only the replica that holds the security associations can end them. A Route means that one has passed it on.
            let is_passed_on = request.headers().contains(HeaderName::ROUTE);
            if let Some(replica) = token.replica().filter(|_| !is_passed_on)
                && self.siblings.is_another_live(replica).await
            {
                return Ok(self.siblings.pass(request, replica).into());
            }
            if let Some(ipsec) = &self.access.ipsec {
                ipsec.check_resumed()?;
                // A set that a 200 establishes meanwhile is for a registration that this NOTIFY knows nothing of.
                protected = Some((ipsec, holder, ipsec.established(holder)));
            }
        }

        let (report, now) = (Report { path, token: &token, info: &info }, self.cscf.context.clock.now());
        let (device, ends_at, entry_ends_at) = match self.apply(&report, place, now).await? {
            Effect::Applied { device, ends_at, entry_ends_at } => (device, ends_at, entry_ends_at),
            Effect::Overtaken => return Ok(request.response(Status::OK).into()),
            Effect::Unknown => return Err(Refusal::NoSubscription),
        };
        // No NOTIFY will say that a shortened registration has expired, so all that goes with it is shortened now.
        self.end_flow(device, ends_at, |flow| flow.place() == Some(place) && flow.issued() <= token.issued()).await?;
        match protected {
            Some((ipsec, holder, sets)) if entry_ends_at <= now => ipsec.deregistered(holder, &sets).await?,
            Some((ipsec, holder, sets)) => ipsec.shortened(holder, &sets, entry_ends_at).await?,
            None => {}
        }
        Ok(request.response(Status::OK).into())
    }

    async fn apply(&self, report: &Report<'_>, place: Place, now: UnixTime) -> Result<Effect, StoreError> {
        for key in place.keys_in_order(report.token.listens_at().is_none()) {
            let decide = |entry: Option<Association>| {
                Ok::<_, StoreError>(report.applied_to(entry.unwrap_or_default().live(now), &self.cscf, now))
            };
            match self.associations.table.update(&key, decide).await? {
                Effect::Unknown => {}
                effect => return Ok(effect),
            }
        }
        Ok(Effect::Unknown)
    }

    /// Whether a registration's Path has the address of a replica that no longer answers.
    pub(crate) async fn is_gone(&self, registration: &Registration) -> bool {
        match registration.pcscf.parse() {
            Ok(replica) if registration.pcscf != self.core_name => !self.siblings.is_another_live(replica).await,
            _ => false,
        }
    }

    /// No NOTIFY reaches the Path of a replica that has gone, so the one that its phone now uses starts a dialog.
    pub(crate) fn subscribe_if_unreachable(self: &Arc<Self>, registration: &Registration, place: Place) {
        if !self.implies_subscription || registration.watch.is_some() || registration.pcscf == self.core_name {
            return;
        }
        let (pcscf, registration) = (self.clone(), registration.clone());
        tokio::spawn(async move {
            if pcscf.is_gone(&registration).await
                && let Err(error) = pcscf.start_dialog(&registration, place).await
            {
                tracing::debug!(%error, "cannot take over a subscription");
            }
        });
    }

    async fn start_dialog(&self, registration: &Registration, place: Place) -> Result<(), StoreError> {
        let (context, now) = (&self.cscf.context, self.cscf.context.clock.now());
        let start = |entry: Option<Association>| {
            let mut entry = entry.unwrap_or_default().live(now);
            let Some(own) = entry.registrations.iter_mut().find(|it| *it == registration) else {
                return Ok::<_, StoreError>(Update::Keep(()));
            };
            own.watch = Some(Watch::new(context.entropy.u64(), now));
            Ok(Update::Write(entry.into_change(now), ()))
        };
        for key in place.keys_in_order(true) {
            self.associations.table.update(&key, start).await?;
        }
        Ok(())
    }
}

impl Report<'_> {
    fn applied_to(&self, mut entry: Association, cscf: &Cscf, now: UnixTime) -> Update<Association, Effect> {
        let has_path = |it: &Registration| is_same_uri(&it.path, self.path.as_str());
        // The 200 to the REGISTER with this Path may never have reached us, and then we have an earlier one.
        let is_earlier = |it: &Registration| self.cseq_in_call_of(it).is_some_and(|reported| it.cseq <= reported);
        let all = &entry.registrations;
        let Some(at) = all.iter().position(has_path).or_else(|| all.iter().position(is_earlier)) else {
            let is_later = |it: &Registration| {
                let was_issued_later =
                    FlowToken::in_path_of(cscf, it).is_some_and(|it| it.issued() > self.token.issued());
                self.cseq_in_call_of(it).is_some() || (self.about(it).is_some() && was_issued_later)
            };
            return Update::Keep(if all.iter().any(is_later) { Effect::Overtaken } else { Effect::Unknown });
        };
        let registration = &mut entry.registrations[at];
        registration.take_over(&self.info.contacts.iter().collect::<Vec<_>>(), self.info.is_full, now);
        let (device, ends_at) = (registration.device, registration.expiry());
        let entry_ends_at = entry.last_expiry().unwrap_or(ends_at);
        Update::Write(entry.into_change(now), Effect::Applied { device, ends_at, entry_ends_at })
    }

    /// What is reported of a registration's user, set and contact. A phone may register two sets with one Call-ID.
    fn about(&self, registration: &Registration) -> Option<&Reported> {
        let is_own = |it: &&Reported| {
            registration.lists(&it.identity) && Uri::parse(&it.uri).is_ok_and(|uri| registration.is_for(&uri))
        };
        self.info.contacts.iter().find(is_own).filter(|_| self.token.has_user_of(registration))
    }

    /// The reported CSeq, if the report is about this registration and has its Call-ID.
    fn cseq_in_call_of(&self, registration: &Registration) -> Option<u32> {
        let (call_id, cseq) = self.about(registration)?.register.as_ref()?;
        (*call_id == registration.call_id).then_some(*cseq)
    }
}
