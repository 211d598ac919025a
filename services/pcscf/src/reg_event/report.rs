//! What the reginfo in a NOTIFY changes in an association. There is no I/O here.

use std::time::Duration;

use ims_cscf::Cscf;
use ims_runtime::UnixTime;
use ims_sip::Uri;
use ims_store::Update;

use super::reginfo::{RegInfo, ReportedContact};
use crate::association::is_same_uri;
use crate::core_side::TIMEOUTS;
use crate::stored::{Association, FlowToken, Registration};

/// How long the 200 to a REGISTER can arrive after the NOTIFY that reports it.
pub const DOUBT: Duration = TIMEOUTS.in_all;

/// Which REGISTER a reported contact stems from, best match first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ReportOrigin {
    /// The last one that we saw accepted, so far as the report says.
    Ours,
    /// An earlier one, so the NOTIFY is out of date.
    Earlier,
    /// One that came from another address, so far as the report says.
    Unseen,
}

impl Registration {
    pub fn follow(&mut self, info: &RegInfo, now: UnixTime) {
        let ours = info.contacts.iter().filter(|it| Uri::parse(&it.uri).is_ok_and(|uri| self.is_for(&uri)));
        let ours: Vec<_> = ours.map(|it| (self.origin_of(it), it)).collect();
        match ours.iter().map(|(origin, _)| *origin).min() {
            Some(ReportOrigin::Ours) => {
                self.expires_at = self.expires_at.max(std::mem::take(&mut self.expiry_before_doubt));
                let reports = ours.iter().filter(|(origin, _)| *origin == ReportOrigin::Ours).map(|(_, it)| *it);
                self.apply_reports(&reports.collect::<Vec<_>>(), info.is_full, now);
            }
            Some(ReportOrigin::Unseen) => self.doubt(now),
            None if info.is_full => self.doubt(now),
            Some(ReportOrigin::Earlier) | None => {}
        }
    }

    /// Shortens a registration provisionally, because the report may predate our last 200 or have overtaken the next.
    /// That 200, or a report of it, restores the full expiry.
    fn doubt(&mut self, now: UnixTime) {
        self.expiry_before_doubt = self.expiry_before_doubt.max(self.expires_at);
        self.expires_at = self.expires_at.min((now + DOUBT).as_millis());
    }

    fn origin_of(&self, contact: &ReportedContact) -> ReportOrigin {
        match &contact.register {
            // If its Path names this association, the phone is here even if that 200 never reaches us.
            Some((call_id, cseq)) if *call_id != self.call_id || *cseq > self.cseq => {
                contact.path.as_ref().map_or(ReportOrigin::Unseen, |_| ReportOrigin::Ours)
            }
            Some((_, cseq)) if *cseq < self.cseq => ReportOrigin::Earlier,
            _ => ReportOrigin::Ours,
        }
    }

    /// Takes the identities and the time from what is reported of our own contact.
    fn apply_reports(&mut self, reports: &[&ReportedContact], is_full: bool, now: UnixTime) {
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

/// A NOTIFY of the implied subscription. It reports on the one binding whose Path it was sent to.
pub struct ImpliedReport<'a> {
    pub path: Uri<'a>,
    pub token: &'a FlowToken,
    pub info: &'a RegInfo,
}

/// What a report did to one association.
pub enum ReportEffect {
    /// The new expiry of the registration, and of the whole association.
    Applied {
        device: u64,
        ends_at: UnixTime,
        last_expiry: UnixTime,
    },
    /// The association has a later registration of the contact.
    Overtaken,
    Unknown,
}

impl ImpliedReport<'_> {
    pub fn applied_to(
        &self,
        mut association: Association,
        cscf: &Cscf,
        now: UnixTime,
    ) -> Update<Association, ReportEffect> {
        let has_path = |it: &Registration| is_same_uri(&it.path, self.path.as_str());
        // The 200 to the REGISTER with this Path may never have reached us, and then we have an earlier one.
        let is_earlier = |it: &Registration| self.cseq_in_call_of(it).is_some_and(|reported| it.cseq <= reported);
        let all = &association.registrations;
        let Some(at) = all.iter().position(has_path).or_else(|| all.iter().position(is_earlier)) else {
            let is_later = |it: &Registration| {
                let was_issued_later =
                    FlowToken::in_path_of(cscf, it).is_some_and(|it| it.issued() > self.token.issued());
                self.cseq_in_call_of(it).is_some() || (self.about(it).is_some() && was_issued_later)
            };
            let effect = if all.iter().any(is_later) { ReportEffect::Overtaken } else { ReportEffect::Unknown };
            return Update::Keep(effect);
        };
        let registration = &mut association.registrations[at];
        registration.apply_reports(&self.info.contacts.iter().collect::<Vec<_>>(), self.info.is_full, now);
        let (device, ends_at) = (registration.device, registration.expiry());
        let last_expiry = association.last_expiry().unwrap_or(ends_at);
        Update::Write(association.into_change(now), ReportEffect::Applied { device, ends_at, last_expiry })
    }

    /// What is reported of a registration's user, set and contact. A phone may register two sets with one Call-ID.
    fn about(&self, registration: &Registration) -> Option<&ReportedContact> {
        let is_own = |it: &&ReportedContact| {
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
                vec![ReportedContact { identity, uri, is_active: expires.is_some(), expires, register, path: None }];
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
