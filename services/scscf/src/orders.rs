//! Changes to a user that no REGISTER asked for, as a [`Procedure`]: timers, and the requests of the HSS. Each may
//! come more than once.

use std::time::Duration;

use ims_cx::ServerAssignmentType::{self, AdministrativeDeregistration, AuthenticationTimeout, ReRegistration};
use ims_cx::{PushProfileRequest, ResultCode};
use ims_history::Cause;
use ims_identity::Impi;

use crate::draft::Draft;
use crate::hss::{self, Saa};
use crate::outbox::News;
use crate::procedure::{Action, Input, Procedure, Rules};
use crate::record::{Binding, ContactEvent, Notice, Registration, User, Vector};

type Step = crate::procedure::Step<()>;

#[derive(Clone, Copy)]
pub enum Order<'a> {
    /// The record's timer has fired.
    Expire,
    /// §5.4.1.5: the HSS has ended the sets of these identities, or with none all.
    Terminate(&'a [String], ContactEvent),
    /// We end them ourselves.
    Reject(&'a [String]),
    /// The user is now another S-CSCF's, so there is nobody to tell.
    Forget(&'a [String]),
    Push(&'a PushProfileRequest),
}

pub struct Execution<'a> {
    rules: Rules<'a>,
    order: Order<'a>,
    /// The record as it was read.
    before: User,
    /// The sets that have yet to be looked at, the next one last. They are out of the draft meanwhile.
    waiting: Vec<Registration>,
    /// What the SAR that is under way reports. `None` if it ends a challenge.
    reported: Option<SetChange>,
}

struct SetChange {
    old: Registration,
    new: Registration,
    ended: Vec<Binding>,
}

impl Procedure for Execution<'_> {
    type Output = ();

    fn step(&mut self, draft: &mut Draft, input: Input) -> Step {
        match (input, self.reported.take()) {
            (Input::Start, _) => self.start(draft),
            (Input::Saa(saa), Some(change)) => self.take_answer(draft, change, saa),
            // A refusal means that the user has gone or moved, and so has no authentication to end.
            (Input::Saa(_), None) => self.finish(draft),
            _ => unreachable!("the driver answers the action that it was given"),
        }
    }

    /// The HSS has already let go of what an RTR names, and a check would end it without the RTR's reason.
    fn needs_checked_record(&self) -> bool {
        !matches!(self.order, Order::Terminate(..) | Order::Forget(_))
    }
}

impl<'a> Execution<'a> {
    pub fn new(rules: Rules<'a>, order: Order<'a>) -> Self {
        Self { rules, order, before: User::default(), waiting: Vec::new(), reported: None }
    }

    fn start(&mut self, draft: &mut Draft) -> Step {
        self.before = draft.user.clone();
        match self.order {
            // The new S-CSCF may have the set already, in this same record.
            Order::Forget(impus) => {
                draft.user.forget(|set| names(impus, set) && set.is_assigned_to(self.rules.name.as_str()));
            }
            Order::Push(ppr) => self.take_credentials(draft, ppr),
            Order::Expire | Order::Terminate(..) | Order::Reject(_) => {}
        }
        self.waiting = draft.user.registrations.drain(..).rev().collect();
        self.next_set(draft)
    }

    /// Goes through the sets until one needs a SAR.
    fn next_set(&mut self, draft: &mut Draft) -> Step {
        while let Some(old) = self.waiting.pop() {
            let (mut new, now) = (old.clone(), draft.now);
            let (ended, last_kind) = match self.order {
                Order::Expire => {
                    (take(&mut new, |it| it.expiry() <= now), self.rules.settings.timeout_deregistration())
                }
                // §5.4.8.4: an emergency registration only ever expires.
                Order::Terminate(impus, _) | Order::Reject(impus) if names(impus, &old) => {
                    (take(&mut new, |it| !it.is_emergency), AdministrativeDeregistration)
                }
                Order::Push(ppr) => {
                    self.push(draft, &mut new, ppr);
                    (Vec::new(), ReRegistration)
                }
                Order::Terminate(..) | Order::Reject(_) | Order::Forget(_) => (Vec::new(), ReRegistration),
            };
            let change = SetChange { old, new, ended };
            if change.new.bindings != change.old.bindings {
                return Ok(self.report(draft, change, last_kind));
            }
            self.settle(draft, change, Vec::new());
        }
        match draft.user.challenge.take_if(|it| matches!(self.order, Order::Expire) && it.expiry() <= draft.now) {
            Some(it) => Ok(Action::Sar(hss::sar(&it.server_name, Some(&draft.impi), &it.impu, AuthenticationTimeout))),
            None => self.finish(draft),
        }
    }

    /// `last_kind` is the assignment type if no binding is left. Any pool's replica may fire a timer, so the SAR has the
    /// name in the record.
    fn report(&mut self, draft: &Draft, mut change: SetChange, last_kind: ServerAssignmentType) -> Action<()> {
        let (set, revision) = (&change.new, change.new.next_revision());
        let kind = if set.bindings.is_empty() { last_kind } else { ReRegistration };
        let mut sar = self.rules.report(draft, set, kind, revision);
        if self.is_rtr() {
            // If the HSS has restoration information again, that is of a new registration, which the RTR is not for.
            (sar.if_revision, sar.server_name) = (Some(0), self.rules.name.as_str().into());
        }
        change.new.revision = revision;
        self.reported = Some(change);
        Action::Sar(sar)
    }

    fn take_answer(&mut self, draft: &mut Draft, mut change: SetChange, saa: Saa) -> Step {
        let is_ours = change.old.is_assigned_to(self.rules.name.as_str());
        match saa {
            Saa::Done { sharers, .. } => self.settle(draft, change, sharers.unwrap_or_default()),
            // The HSS has ended the registration, and its RTR is on the way.
            Saa::Conflict(backup) if backup.info.is_none() => {
                change.new.revision = change.old.revision;
                self.settle(draft, change, backup.sharers);
            }
            Saa::Conflict(_) if self.is_rtr() => draft.user.registrations.push(change.old),
            Saa::Conflict(backup) => return Ok(Action::Restore(backup)),
            // The phone has registered at another pool since the RTR was made.
            Saa::Refused(ResultCode::IdentityAlreadyRegistered) if self.is_rtr() && !is_ours => {
                draft.user.registrations.push(change.old);
            }
            // The user lives on at another pool, whose watchers must not hear of this.
            Saa::Refused(ResultCode::IdentityAlreadyRegistered) if !self.is_rtr() => {
                draft.user.change_watch(change.old.key(), |watch| watch.subscriptions.clear());
            }
            // Bindings end even if the HSS has deleted the user or will not hear of it.
            Saa::Refused(_) => {
                change.new.revision = change.old.revision;
                self.settle(draft, change, Vec::new());
            }
        }
        self.next_set(draft)
    }

    /// Puts the changed set back, with a notice of what has happened to it.
    fn settle(&self, draft: &mut Draft, SetChange { old, new, ended }: SetChange, sharers: Vec<Impi>) {
        let mut news = News { sharers, ..News::default() };
        if let Some((event, cause)) = self.ending().filter(|_| !ended.is_empty()) {
            tracing::debug!(impi = %draft.impi, impu = new.default_identity(), ?event, "the network ended a binding");
            draft.effects.ended = Some(cause);
            news.ended = ended.into_iter().filter(|it| !it.is_emergency).map(|it| it.ended_by(event)).collect();
            news.third_party = self.rules.plan_departure(&new, draft.now);
        }
        if let Order::Push(ppr) = self.order {
            news.is_altered = ppr.reauthenticate || !old.profile.identities().eq(new.profile.identities());
        }
        if news.is_altered || !news.ended.is_empty() {
            self.rules.notice(&draft.user, &old, news).into_iter().for_each(|notice| draft.post(notice));
        }
        draft.user.registrations.extend(Some(new).filter(|set| !set.bindings.is_empty()));
    }

    /// Why bindings end, for the watchers and for `ims why`.
    fn ending(&self) -> Option<(ContactEvent, Cause)> {
        match self.order {
            Order::Expire => Some((ContactEvent::Expired, Cause::Expired)),
            Order::Terminate(_, ContactEvent::Deactivated) => Some((ContactEvent::Deactivated, Cause::Deactivated)),
            Order::Terminate(_, event) => Some((event, Cause::DeregisteredByOperator)),
            Order::Reject(_) => Some((ContactEvent::Rejected, Cause::DeregisteredByServer)),
            Order::Forget(_) | Order::Push(_) => None,
        }
    }

    fn is_rtr(&self) -> bool {
        matches!(self.order, Order::Terminate(..))
    }

    fn finish(&self, draft: &mut Draft) -> Step {
        let (user, now) = (&mut draft.user, draft.now);
        let has_normal_binding = user.registrations.iter().any(|set| set.normal_bindings(now).next().is_some());
        // An emergency registration must not keep a revoked password or address alive (TS 33.203 §N.2.5).
        if matches!(self.order, Order::Terminate(..) | Order::Reject(_)) && !has_normal_binding {
            (user.digest, user.authenticated_at, user.locations) = Default::default();
        }
        match self.order {
            // A replica may be about to store the registration that the RTR is for.
            Order::Terminate(..) => user.note_end(now),
            // Only a write sets the timer anew.
            Order::Expire => {
                self.post_reminders(draft);
                return Ok(Action::Store(()));
            }
            Order::Push(_) => draft.effects.checks_index = true,
            Order::Reject(_) | Order::Forget(_) => {}
        }
        Ok(if draft.user == self.before { Action::Finish(()) } else { Action::Store(()) })
    }

    /// Has the NOTIFYs sent that are owed, unless a notice that waits will send them.
    fn post_reminders(&self, draft: &mut Draft) {
        let (user, now) = (&draft.user, draft.now);
        let owed = user.watches.iter().filter(|watch| watch.subscriptions.iter().any(|it| it.is_owed(now)));
        let owed = owed.filter(|watch| !user.outbox.iter().any(|it| it.set == watch.set && it.is_watched));
        let reminder = |set: &String| Notice {
            id: self.rules.cscf.context.entropy.u64(),
            set: set.clone(),
            is_watched: true,
            is_shared: user.set_named(set).is_none_or(|set| set.is_shared),
            is_reminder: true,
            ..Notice::default()
        };
        let reminders: Vec<_> = owed.map(|watch| reminder(&watch.set)).collect();
        reminders.into_iter().for_each(|notice| draft.post(notice));
    }

    fn take_credentials(&self, Draft { user, now, .. }: &mut Draft, ppr: &PushProfileRequest) {
        if let Some(vector) = &ppr.digest {
            if let Some(session) = &mut user.digest {
                session.passwords.learn(vector, *now + self.rules.settings.old_password_lifetime);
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

    fn push(&self, draft: &Draft, set: &mut Registration, ppr: &PushProfileRequest) {
        if let Some(profile) = ppr.user_data.iter().find(|profile| set.overlaps(profile)) {
            set.replace_profile(profile.clone());
        }
        // §5.4.1.6: a phone that does not come back within the shortened time expires like any other.
        let deadline = draft.now + Duration::from_secs(self.rules.settings.reauthentication_time.into());
        for binding in set.bindings.iter_mut().filter(|binding| ppr.reauthenticate && !binding.is_emergency) {
            binding.expires_at = binding.expiry().min(deadline).as_millis();
            binding.set_event(ContactEvent::Shortened);
        }
    }
}

fn take(set: &mut Registration, ends: impl Fn(&Binding) -> bool) -> Vec<Binding> {
    set.bindings.extract_if(.., |binding| ends(binding)).collect()
}

fn names(impus: &[String], set: &Registration) -> bool {
    impus.is_empty() || impus.iter().any(|it| set.covers(it))
}
