//! Network-initiated deregistration and reauthentication (TS 24.229 §5.4.1.5, §5.4.1.6), as a [`Procedure`]: the effect
//! of an expiry, an RTR or a PPR on the record. Each event may arrive more than once.

use std::time::Duration;

use ims_cx::ServerAssignmentType::{self, AdministrativeDeregistration, AuthenticationTimeout, ReRegistration};
use ims_cx::{PushProfileRequest, ResultCode};
use ims_history::Cause;
use ims_identity::Impi;

use self::NetworkEvent::{Expiry, Moved, Ppr, Rtr, ServerFailure};
use super::procedure::{Action, Input, Procedure, Step};
use crate::Config;
use crate::hss::{self, Saa};
use crate::outbox::SetChange;
use crate::record::{Binding, ContactEvent, Notice, Registration, ThirdParty, User, UserRecord, Vector};
use crate::restoration::sar_for_change;

#[derive(Clone, Copy)]
pub enum NetworkEvent<'a> {
    /// The record's timer has fired.
    Expiry,
    /// An RTR (§5.4.1.5) for the implicit sets of these identities, or for all if there are none.
    Rtr(&'a [String], ContactEvent),
    /// An application server has failed a third-party REGISTER for these identities, and its iFC ends the session.
    ServerFailure(&'a [String]),
    /// An RTR says that the user has moved to another S-CSCF, so nobody is notified.
    Moved(&'a [String]),
    Ppr(&'a PushProfileRequest),
}

pub struct NetworkInitiated<'a> {
    config: &'a Config,
    event: NetworkEvent<'a>,
    /// The record as it was read.
    before: User,
    /// The sets that are still to be processed, the next one last. They are out of the record meanwhile.
    waiting: Vec<Registration>,
    /// The update that the pending SAR reports. `None` if that SAR ends a challenge.
    reported: Option<SetUpdate>,
}

struct SetUpdate {
    old: Registration,
    new: Registration,
    ended: Vec<Binding>,
}

impl Procedure for NetworkInitiated<'_> {
    type Output = ();

    fn step(&mut self, record: &mut UserRecord, input: Input) -> Step<()> {
        match (input, self.reported.take()) {
            (Input::Start, _) => self.start(record),
            (Input::Saa(saa), Some(change)) => self.take_answer(record, change, saa),
            // A refusal means that the user has gone or moved, and so has no authentication to end.
            (Input::Saa(_), None) => self.finish(record),
            _ => unreachable!("the registrar answers the action that it was given"),
        }
    }

    /// The HSS has already removed what an RTR names. A check would end those bindings without the reason in the RTR.
    fn needs_checked_record(&self) -> bool {
        !matches!(self.event, Rtr(..) | Moved(_))
    }
}

impl<'a> NetworkInitiated<'a> {
    pub fn new(config: &'a Config, event: NetworkEvent<'a>) -> Self {
        Self { config, event, before: User::default(), waiting: Vec::new(), reported: None }
    }

    fn start(&mut self, record: &mut UserRecord) -> Step<()> {
        self.before = record.user.clone();
        match self.event {
            // The new S-CSCF may have the set already, in this same record.
            Moved(impus) => {
                record.user.forget(|set| is_named(impus, set) && set.is_assigned_to(self.config.name.as_str()));
            }
            Ppr(ppr) => self.take_credentials(record, ppr),
            Expiry | Rtr(..) | ServerFailure(_) => {}
        }
        self.waiting = record.user.registrations.drain(..).rev().collect();
        self.next_set(record)
    }

    /// Goes through the sets until one needs a SAR.
    fn next_set(&mut self, record: &mut UserRecord) -> Step<()> {
        while let Some(old) = self.waiting.pop() {
            let (mut new, now) = (old.clone(), record.now);
            let (ended, last_kind) = match self.event {
                Expiry => (take(&mut new, |it| it.expiry() <= now), self.config.settings.timeout_deregistration()),
                // §5.4.8.4: an emergency registration only ever expires.
                Rtr(impus, _) | ServerFailure(impus) if is_named(impus, &old) => {
                    (take(&mut new, |it| !it.is_emergency), AdministrativeDeregistration)
                }
                Ppr(ppr) => {
                    self.apply_ppr(record, &mut new, ppr);
                    (Vec::new(), ReRegistration)
                }
                Rtr(..) | ServerFailure(_) | Moved(_) => (Vec::new(), ReRegistration),
            };
            let change = SetUpdate { old, new, ended };
            if change.new.bindings != change.old.bindings {
                return Ok(self.report(record, change, last_kind));
            }
            self.apply(record, change, Vec::new());
        }
        match record.user.challenge.take_if(|it| matches!(self.event, Expiry) && it.expiry() <= record.now) {
            Some(it) => Ok(Action::Sar(hss::sar(&it.server_name, Some(&record.impi), &it.impu, AuthenticationTimeout))),
            None => self.finish(record),
        }
    }

    /// `last_kind` is the assignment type if no binding is left. Any pool's replica may fire a timer, so the SAR has
    /// the name in the record.
    fn report(&mut self, record: &UserRecord, mut change: SetUpdate, last_kind: ServerAssignmentType) -> Action<()> {
        let (set, revision) = (&change.new, change.new.next_revision());
        let kind = if set.bindings.is_empty() { last_kind } else { ReRegistration };
        let mut sar = sar_for_change(self.config, record, set, kind, revision);
        if self.is_rtr() {
            // If the HSS has restoration information again, that is of a new registration, which the RTR is not for.
            (sar.if_revision, sar.server_name) = (Some(0), self.config.name.as_str().into());
        }
        change.new.revision = revision;
        self.reported = Some(change);
        Action::Sar(sar)
    }

    fn take_answer(&mut self, record: &mut UserRecord, mut change: SetUpdate, saa: Saa) -> Step<()> {
        let is_ours = change.old.is_assigned_to(self.config.name.as_str());
        match saa {
            Saa::Done { sharers, .. } => self.apply(record, change, sharers.unwrap_or_default()),
            // The HSS has ended the registration, and its RTR is on the way.
            Saa::Conflict(data) if data.info.is_none() => {
                change.new.revision = change.old.revision;
                self.apply(record, change, data.sharers);
            }
            Saa::Conflict(_) if self.is_rtr() => record.user.registrations.push(change.old),
            Saa::Conflict(data) => return Ok(Action::Restore(data)),
            // The phone has registered at another pool since the RTR was made.
            Saa::Refused(ResultCode::IdentityAlreadyRegistered) if self.is_rtr() && !is_ours => {
                record.user.registrations.push(change.old);
            }
            // The user is registered at another pool, so their reg-event subscribers must not be notified.
            Saa::Refused(ResultCode::IdentityAlreadyRegistered) if !self.is_rtr() => {
                record.user.change_subscriptions(change.old.key(), |list| list.subscriptions.clear());
            }
            // The bindings end even if the HSS has deleted the user or refuses the SAR.
            Saa::Refused(_) => {
                change.new.revision = change.old.revision;
                self.apply(record, change, Vec::new());
            }
        }
        self.next_set(record)
    }

    /// Puts the changed set back, with a notice of what has happened to it.
    fn apply(&self, record: &mut UserRecord, SetUpdate { old, new, ended }: SetUpdate, sharers: Vec<Impi>) {
        let mut report = SetChange { sharers, ..SetChange::default() };
        if let Some((event, cause)) = self.ending().filter(|_| !ended.is_empty()) {
            tracing::debug!(impi = %record.impi, impu = new.default_identity(), ?event, "the network ended a binding");
            record.effects.ended = Some(cause);
            report.ended = ended.into_iter().filter(|it| !it.is_emergency).map(|it| it.ended_by(event)).collect();
            report.third_party = ThirdParty::plan_deregistration(&self.config.cscf.domain, &new, record.now);
        }
        if let Ppr(ppr) = self.event {
            report.is_altered = ppr.reauthenticate || !old.profile.identities().eq(new.profile.identities());
        }
        if report.is_altered || !report.ended.is_empty() {
            report.into_notice(self.config, &record.user, &old).into_iter().for_each(|notice| record.post(notice));
        }
        record.user.registrations.extend(Some(new).filter(|set| !set.bindings.is_empty()));
    }

    /// Why bindings end, for the reg event and for `ims why`.
    fn ending(&self) -> Option<(ContactEvent, Cause)> {
        match self.event {
            Expiry => Some((ContactEvent::Expired, Cause::Expired)),
            Rtr(_, ContactEvent::Deactivated) => Some((ContactEvent::Deactivated, Cause::Deactivated)),
            Rtr(_, event) => Some((event, Cause::DeregisteredByOperator)),
            ServerFailure(_) => Some((ContactEvent::Rejected, Cause::DeregisteredByServer)),
            Moved(_) | Ppr(_) => None,
        }
    }

    fn is_rtr(&self) -> bool {
        matches!(self.event, Rtr(..))
    }

    fn finish(&self, record: &mut UserRecord) -> Step<()> {
        let (user, now) = (&mut record.user, record.now);
        let has_normal_binding = user.registrations.iter().any(|set| set.normal_bindings(now).next().is_some());
        // An emergency registration must not keep a revoked password or address alive (TS 33.203 §N.2.5).
        if matches!(self.event, Rtr(..) | ServerFailure(_)) && !has_normal_binding {
            (user.digest, user.authenticated_at, user.locations) = Default::default();
        }
        match self.event {
            // A replica may be about to store the registration that the RTR is for.
            Rtr(..) => user.note_end(now),
            // Only a write sets the timer again.
            Expiry => {
                self.post_reminders(record);
                return Ok(Action::Store(()));
            }
            Ppr(_) => record.effects.checks_index = true,
            ServerFailure(_) | Moved(_) => {}
        }
        Ok(if record.user == self.before { Action::Finish(()) } else { Action::Store(()) })
    }

    /// Queues a notice for the first and last NOTIFYs that are due, unless a waiting notice will send them.
    fn post_reminders(&self, record: &mut UserRecord) {
        let (user, now) = (&record.user, record.now);
        let due = user.subscriptions.iter().filter(|list| list.subscriptions.iter().any(|it| it.is_notify_due(now)));
        let due = due.filter(|list| !user.outbox.iter().any(|it| it.set == list.set && it.has_subscribers));
        let reminder = |set: &String| Notice {
            id: self.config.cscf.context.entropy.u64(),
            set: set.clone(),
            has_subscribers: true,
            is_shared: user.set_named(set).is_none_or(|set| set.is_shared),
            is_reminder: true,
            ..Notice::default()
        };
        let reminders: Vec<_> = due.map(|list| reminder(&list.set)).collect();
        reminders.into_iter().for_each(|notice| record.post(notice));
    }

    fn take_credentials(&self, UserRecord { user, now, .. }: &mut UserRecord, ppr: &PushProfileRequest) {
        if let Some(vector) = &ppr.digest {
            if let Some(session) = &mut user.digest {
                session.passwords.learn(vector, *now + self.config.settings.old_password_lifetime);
            }
            if let Some(Vector::Digest(challenged)) = user.challenge.as_mut().and_then(|it| it.vector.as_mut()) {
                challenged.clone_from(vector);
            }
        }
        if ppr.reauthenticate {
            user.authenticated_at = 0;
            user.digest.iter_mut().for_each(|session| session.nonce_expires_at = 0);
        }
    }

    fn apply_ppr(&self, record: &UserRecord, set: &mut Registration, ppr: &PushProfileRequest) {
        if let Some(profile) = ppr.user_data.iter().find(|profile| set.overlaps(profile)) {
            set.replace_profile(profile.clone());
        }
        // §5.4.1.6: a phone that does not come back within the shortened time expires like any other.
        let deadline = record.now + Duration::from_secs(self.config.settings.reauthentication_time.into());
        for binding in set.bindings.iter_mut().filter(|binding| ppr.reauthenticate && !binding.is_emergency) {
            binding.expires_at = binding.expiry().min(deadline).as_millis();
            binding.set_event(ContactEvent::Shortened);
        }
    }
}

fn take(set: &mut Registration, ends: impl Fn(&Binding) -> bool) -> Vec<Binding> {
    set.bindings.extract_if(.., |binding| ends(binding)).collect()
}

fn is_named(impus: &[String], set: &Registration) -> bool {
    impus.is_empty() || impus.iter().any(|it| set.covers(it))
}
