//! When a phone that stays registered must register or subscribe again (TS 24.229 §5.1.1.3, §5.1.1.4.1, §5.1.1.5.2
//! and §5.1.1.7), with no I/O.

use std::time::{Duration, Instant};

use crate::Notification;

const REFRESH_MARGIN: Duration = Duration::from_secs(600);
/// The bounds of the pause after a failure, from RFC 5626 §4.5.
const FIRST_PAUSE: Duration = Duration::from_secs(30);
const LONGEST_PAUSE: Duration = Duration::from_secs(1800);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Task {
    /// The registration has run out.
    Expire,
    Register {
        expires: u32,
    },
    Subscribe,
}

#[derive(Debug, Default)]
pub(crate) struct RefreshSchedule {
    /// The seconds to ask for, while the phone wants to be registered.
    pub wanted: Option<u32>,
    /// `Some` while it is registered.
    expires_at: Option<Instant>,
    register: RefreshTimer,
    /// It wants a subscription whenever it is registered.
    wants_subscription: bool,
    subscribe: RefreshTimer,
}

#[derive(Debug, Default)]
struct RefreshTimer {
    due: Option<Instant>,
    failures: u32,
}

impl RefreshTimer {
    /// Schedules a refresh ten minutes before expiry, or at half time if the lifetime is twenty minutes or less.
    fn refresh_within(&mut self, seconds: u32, now: Instant) {
        let life = Duration::from_secs(seconds.into());
        self.due = Some(now + if life > 2 * REFRESH_MARGIN { life - REFRESH_MARGIN } else { life / 2 });
    }

    /// Schedules a retry with exponential back-off. The first is immediate, unless `back_off` is set.
    fn retry(&mut self, back_off: bool, retry_after: Option<u32>, now: Instant) {
        self.failures = self.failures.saturating_add(1).max(1 + u32::from(back_off));
        let pause =
            self.failures.checked_sub(2).map_or(Duration::ZERO, |doublings| FIRST_PAUSE * (1 << doublings.min(6)));
        let asked = Duration::from_secs(retry_after.unwrap_or(0).into());
        self.due = Some(now + pause.min(LONGEST_PAUSE).max(asked));
    }
}

impl RefreshSchedule {
    /// The earliest task, and its time.
    pub fn next(&self) -> Option<(Instant, Task)> {
        let expire = self.expires_at.map(|at| (at, Task::Expire));
        let register = self.register.due.zip(self.wanted.map(|expires| Task::Register { expires }));
        let subscribe = self.subscribe.due.filter(|_| self.expires_at.is_some()).map(|at| (at, Task::Subscribe));
        [expire, register, subscribe].into_iter().flatten().min_by_key(|(at, _)| *at)
    }

    pub fn registered(&mut self, asked: u32, granted: u32, now: Instant) {
        if self.wants_subscription && self.expires_at.is_none() {
            self.subscribe = RefreshTimer { due: Some(now), failures: 0 };
        }
        self.wanted = Some(asked);
        self.register.failures = 0;
        self.shorten(granted, now);
    }

    /// The phone is about to deregister.
    pub fn leave(&mut self) {
        *self = Self::default();
    }

    pub fn expired(&mut self) {
        self.expires_at = None;
    }

    /// `back_off`: an immediate retry would fail in the same way.
    pub fn registration_failed(&mut self, back_off: bool, retry_after: Option<u32>, now: Instant) {
        self.register.retry(back_off, retry_after, now);
    }

    pub fn subscribed(&mut self, granted: Option<u32>, now: Instant) {
        self.wants_subscription = true;
        match granted {
            Some(0) => self.subscribe.retry(true, None, now),
            Some(seconds) => self.subscribe.refresh_within(seconds, now),
            None => {}
        }
    }

    pub fn subscription_failed(&mut self, retry_after: Option<u32>, now: Instant) {
        self.subscribe.retry(false, retry_after, now);
    }

    /// Returns the event by which the network has ended the registration, if it has.
    pub fn notified(&mut self, notification: &Notification, now: Instant) -> Option<String> {
        let number = |name| notification.parameter(name).and_then(|value| value.parse().ok());
        match (notification.terminated, notification.parameter("reason"), number("expires")) {
            // RFC 6665 §4.1.3.
            (true, Some("rejected" | "noresource" | "invariant"), _) => self.subscribe.due = None,
            (true, ..) => self.subscribe.retry(false, number("retry-after"), now),
            (false, _, Some(seconds @ 1..)) => {
                self.subscribe.failures = 0;
                self.subscribe.refresh_within(seconds, now);
            }
            (false, ..) => {}
        }
        let contact = notification.contact.as_ref().filter(|_| self.expires_at.is_some())?;
        if contact.active {
            if contact.event == "shortened" {
                self.shorten(contact.expires.unwrap_or(0), now);
            }
            return None;
        }
        self.expires_at = None;
        match contact.event.as_str() {
            "deactivated" | "expired" => self.register.retry(false, None, now),
            "probation" => self.register.retry(true, None, now),
            _ => self.wanted = None,
        }
        Some(contact.event.clone())
    }

    fn shorten(&mut self, seconds: u32, now: Instant) {
        // Even with no time left, the refresh comes before the end.
        self.expires_at = Some(now + Duration::from_secs(seconds.max(1).into()));
        self.register.refresh_within(seconds, now);
    }
}
