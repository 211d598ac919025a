//! What a NOTIFY in the P-CSCF's own subscription does to the table (TS 24.229 §5.2.4, §5.2.5.2).

use std::sync::Arc;
use std::time::Duration;

use ims_cscf::header;
use ims_runtime::UnixTime;
use ims_sip::{Channel, Params, Request, Response, Status, Uri};
use ims_store::Update;

use crate::association::Place;
use crate::flow::FlowToken;
use crate::ipsec::Holder;
use crate::record::{Association, Registration, is_same_uri};
use crate::refusal::Refusal;
use crate::reginfo::{RegInfo, Reported};
use crate::{PATIENCE, Pcscf, watch};

/// How long after its NOTIFY the 200 to a REGISTER of ours can still come.
const DOUBT: Duration = PATIENCE.in_all;
/// A report gives whole seconds, so one that takes less than this from a registration has not shortened it.
const ROUNDING: Duration = Duration::from_secs(2);

/// Which REGISTER a reported contact stems from, best match first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Origin {
    /// The last one that we saw accepted, so far as the report says.
    Ours,
    /// One before that: the NOTIFY was overtaken.
    Earlier,
    /// One that came from another address, so far as the report says.
    Unseen,
}

impl Pcscf {
    pub(crate) async fn notified(self: &Arc<Self>, request: &Request) -> Result<Response, Refusal> {
        let key = request.uri().unescaped_user().and_then(|token| self.cscf.open(watch::PURPOSE, &token));
        let key = key.and_then(|key| String::from_utf8(key).ok()).ok_or(Refusal::NoSubscription)?;
        let id = request.to().tag().filter(|tag| *tag == request.call_id());
        let id = id.and_then(|id| u64::from_str_radix(id, 16).ok()).ok_or(Refusal::NoSubscription)?;
        let mut info = (!request.body().is_empty()).then(|| RegInfo::parse(request.body())).transpose()?;
        for contact in info.iter_mut().flat_map(|info| &mut info.contacts) {
            contact.path.take_if(|path| !FlowToken::in_entry(&self.cscf, path).is_some_and(|token| token.is_at(&key)));
        }
        let state = request.headers().get(header::SUBSCRIPTION_STATE).and_then(|it| Params::split(it).ok());
        let is_last = state.is_some_and(|(state, _)| state.trim().eq_ignore_ascii_case("terminated"));

        let (now, cseq) = (self.cscf.context.clock.now(), request.cseq().number);
        // Gives when the entry ends, whether that is sooner than it was, and the device of a registration that has ended.
        let apply = |entry: Option<Association>| {
            let entry = entry.map(|it| it.live(now));
            let Some((at, mut entry)) = entry.and_then(|it| Some((it.watched_by(id)?, it))) else {
                // A 481 ends a subscription whose registration has gone from the table.
                return if is_last { Ok(Update::Keep(None)) } else { Err(Refusal::NoSubscription) };
            };
            let was_to_end_at = entry.last_expiry().unwrap_or(now);
            let registration = &mut entry.registrations[at];
            let Some(watch) = registration.watch.as_mut().filter(|it| it.remote_cseq < Some(cseq)) else {
                return Ok(Update::Keep(None));
            };
            watch.remote_cseq = Some(cseq);
            match is_last {
                true => watch.start_again(now, self.cscf.context.entropy.u64()),
                false => watch.failures = 0,
            }
            info.iter().for_each(|info| registration.follow(info, now));
            let ended = Some(registration.device).filter(|_| registration.expiry() <= now);
            let is_in_doubt = registration.expiry_before_doubt != 0;
            let ends_at = entry.last_expiry().unwrap_or(now);
            let is_shortened = !is_in_doubt && ends_at + ROUNDING < was_to_end_at;
            Ok(Update::Write(entry.into_change(now), Some((ends_at, is_shortened, ended))))
        };
        // A set that a 200 establishes meanwhile is for a registration that this NOTIFY knows nothing of.
        let protected = self.access.ipsec.as_ref().zip(Holder::parse(&key));
        let protected = protected.map(|(ipsec, holder)| (ipsec, holder, ipsec.established(holder)));
        let outcome = self.associations.table.update(&key, apply).await?;
        if let Some((_, _, Some(device))) = outcome {
            self.end_flow(device, now, |flow| flow.is_at(&key)).await?;
        }
        if let Some(((ipsec, holder, sets), (ends_at, is_shortened, _))) = protected.zip(outcome) {
            if ends_at <= now {
                ipsec.deregistered(holder, &sets).await?;
            } else if is_shortened {
                // By the time of the last NOTIFY the entry will have expired, and that NOTIFY will end nothing.
                ipsec.shortened(holder, &sets, ends_at).await?;
            } else if ends_at <= now + DOUBT {
                tokio::spawn(self.clone().close_unless_confirmed(holder, sets));
            }
        }
        Ok(request.response(Status::OK))
    }

    /// A registration that a NOTIFY has put in doubt ends by itself, and its security associations must follow.
    async fn close_unless_confirmed(self: Arc<Self>, holder: Holder, sets: Vec<Channel>) -> Result<(), Refusal> {
        tokio::time::sleep(DOUBT).await;
        let has_ended = self.associations.at(Place::Ipsec(holder)).await?.last_expiry().is_none();
        match self.access.ipsec.as_ref().filter(|_| has_ended) {
            Some(ipsec) => ipsec.deregistered(holder, &sets).await,
            None => Ok(()),
        }
    }
}

impl Registration {
    fn follow(&mut self, info: &RegInfo, now: UnixTime) {
        let ours = info.contacts.iter().filter(|it| Uri::parse(&it.uri).is_ok_and(|uri| self.is_for(&uri)));
        let ours: Vec<_> = ours.map(|it| (self.origin_of(it), it)).collect();
        match ours.iter().map(|(origin, _)| *origin).min() {
            Some(Origin::Ours) => {
                self.expires_at = self.expires_at.max(std::mem::take(&mut self.expiry_before_doubt));
                let reports = ours.iter().filter(|(origin, _)| *origin == Origin::Ours).map(|(_, it)| *it);
                self.take_over(&reports.collect::<Vec<_>>(), info.is_full, now);
            }
            Some(Origin::Unseen) => self.doubt(now),
            None if info.is_full => self.doubt(now),
            Some(Origin::Earlier) | None => {}
        }
    }

    /// The report may be older than our last 200, or newer than one on its way. That 200, or a report of it, gives
    /// the entry its full time again.
    fn doubt(&mut self, now: UnixTime) {
        self.expiry_before_doubt = self.expiry_before_doubt.max(self.expires_at);
        self.expires_at = self.expires_at.min((now + DOUBT).as_millis());
    }

    fn origin_of(&self, contact: &Reported) -> Origin {
        match &contact.register {
            // From this same place, so the phone is here even if that 200 never reaches us.
            Some((call_id, cseq)) if *call_id != self.call_id || *cseq > self.cseq => {
                if contact.path.is_some() {
                    Origin::Ours
                } else {
                    Origin::Unseen
                }
            }
            Some((_, cseq)) if *cseq < self.cseq => Origin::Earlier,
            _ => Origin::Ours,
        }
    }

    /// Takes the identities and the time from what is reported of our own contact.
    pub fn take_over(&mut self, reports: &[&Reported], is_full: bool, now: UnixTime) {
        let active = || reports.iter().filter(|it| it.is_active);
        self.public_identities.retain(|identity| {
            !is_full && !reports.iter().any(|it| !it.is_active && is_same_uri(&it.identity, identity))
        });
        for report in active() {
            if !self.lists(&report.identity) {
                self.public_identities.push(report.identity.clone());
            }
        }
        if self.public_identities.is_empty() {
            self.expires_at = 0;
        } else if let Some(seconds) = active().filter_map(|it| it.expires).max() {
            // Only a 200 that passes through here gives more time.
            let reported = (now + Duration::from_secs(seconds.into())).as_millis();
            self.expires_at = self.expires_at.min(reported);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When a registration of 600 s, made by CSeq 5 of Call-ID `ours`, ends after this report of its contact.
    fn seconds_left_after(call_id: &str, cseq: u32, expires: Option<u32>) -> u64 {
        seconds_left_after_all(&[(call_id, cseq, expires)])
    }

    fn seconds_left_after_all(reports: &[(&str, u32, Option<u32>)]) -> u64 {
        let (identity, uri) = ("sip:a@home.example".to_owned(), "sip:a@192.168.1.2".to_owned());
        let mut registration = Registration {
            public_identities: vec![identity.clone()],
            contact: uri.clone(),
            expires_at: 600_000,
            call_id: "ours".into(),
            cseq: 5,
            ..Registration::default()
        };
        for &(call_id, cseq, expires) in reports {
            let (identity, uri, register) = (identity.clone(), uri.clone(), Some((call_id.into(), cseq)));
            let contacts =
                vec![Reported { identity, uri, is_active: expires.is_some(), expires, register, path: None }];
            registration.follow(&RegInfo { is_full: true, contacts }, UnixTime::from_millis(0));
        }
        registration.expires_at / 1000
    }

    #[test]
    fn a_report_of_our_register_can_shorten_or_end_but_not_lengthen() {
        assert_eq!([Some(60), None, Some(900)].map(|it| seconds_left_after("ours", 5, it)), [60, 0, 600]);
    }

    #[test]
    fn a_late_report_of_the_call_id_before_a_reboot_is_put_right_by_the_next() {
        assert_eq!(seconds_left_after_all(&[("before", 9, None), ("ours", 5, Some(600))]), 600);
    }

    #[test]
    fn a_report_that_a_200_has_overtaken_changes_nothing() {
        assert_eq!([Some(60), None].map(|it| seconds_left_after("ours", 4, it)), [600, 600]);
    }

    #[test]
    fn a_register_that_we_have_not_seen_leaves_only_the_time_for_its_200() {
        assert_eq!([("ours", 6), ("other", 1)].map(|(id, cseq)| seconds_left_after(id, cseq, Some(900))), [10, 10]);
    }
}
