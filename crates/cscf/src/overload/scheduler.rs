//! Decides which queued request gets the next slot in the core. It does no I/O and is given the time.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::storm::Storm;
use super::window::Window;

/// The longest that a request keeps its slot. By then its delay is no longer due to queues in the core.
pub(super) const HOLD: Duration = Duration::from_secs(1);
/// Longer than a failover or a stall that the core is meant to ride out.
const MAX_WAIT: Duration = Duration::from_secs(3);
/// A shorter wait does not widen the window, because a storm would then fill it all at once.
const BRIEF_WAIT: Duration = Duration::from_millis(25);
const QUEUE: usize = 4096;
const EMERGENCY_QUEUE: usize = 256;
/// Weighted round robin. Every class has a share, so a flood in one cannot starve another, and an empty one is skipped.
/// Each new registration causes one request of our own. Those get twice the share of new attempts, because with an
/// equal one their backlog would grow for as long as a storm lasts.
const SCHEDULE: [Class; 16] = {
    let mut schedule = [Class::Begun; 16];
    (schedule[11], schedule[12]) = (Class::Emergency, Class::Emergency);
    (schedule[13], schedule[14], schedule[15]) = (Class::Own, Class::Own, Class::New);
    schedule
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    /// Answers to challenges, and requests inside dialogs.
    Begun,
    Emergency,
    /// The P-CSCF's own requests, whose number their sender bounds. They are never refused.
    Own,
    New,
}

/// Room for one request in the core. Their numbers rise in the order in which they were given.
#[derive(Clone, Copy, Debug)]
pub(super) struct Slot {
    number: u64,
    since: Instant,
}

/// What the end of a request says about the core.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Completion {
    /// It went through all of the core and back.
    Served,
    /// It may have been refused early, or have gone to a dead replica.
    Failed,
    /// Its delay includes time spent outside the core.
    Unmeasured,
}

struct Waiter {
    since: Instant,
    /// Dropped if the wait is too long.
    grant: oneshot::Sender<Slot>,
}

struct Holder {
    since: Instant,
    /// It was relayed to a callee beyond the core, who may take any time to answer.
    is_relayed: bool,
}

pub(super) struct Scheduler {
    pub window: Window,
    pub storm: Storm,
    queues: [VecDeque<Waiter>; 4],
    /// The position in [`SCHEDULE`].
    schedule: usize,
    holders: BTreeMap<u64, Holder>,
    next: u64,
    /// The newest slot that was served promptly.
    newest_prompt: u64,
    /// The first slot since the window last shrank. The delays of earlier ones have been acted on.
    first_current: u64,
}

impl Scheduler {
    pub fn new(now: Instant) -> Self {
        let (queues, holders) = Default::default();
        let (window, storm) = (Window::new(), Storm::new(now));
        Self { window, storm, queues, schedule: 0, holders, next: 0, newest_prompt: 0, first_current: 0 }
    }

    pub fn waiting(&self) -> usize {
        self.queues.iter().map(VecDeque::len).sum()
    }

    pub fn has_room(&self) -> bool {
        self.holders.len() < self.window.size()
    }

    /// `None` is a refusal. A request whose own queue is full is queued as a new attempt.
    pub fn join(&mut self, class: Class, now: Instant) -> Option<oneshot::Receiver<Slot>> {
        let Some(class) = [class, Class::New].into_iter().find(|&it| self.queues[it as usize].len() < self.length(it))
        else {
            self.storm.count_refusal(now);
            return None;
        };
        let (grant, receiver) = oneshot::channel();
        self.queues[class as usize].push_back(Waiter { since: now, grant });
        self.advance(now);
        Some(receiver)
    }

    fn length(&self, class: Class) -> usize {
        match (class, self.storm.rate()) {
            (Class::Own, _) => usize::MAX,
            (Class::Emergency, _) => EMERGENCY_QUEUE,
            // A quarter of a second, so that whoever is let in has an answer before retransmitting.
            (Class::New, Some(rate)) => (rate as usize / 4).clamp(self.window.size().min(QUEUE), QUEUE),
            (Class::New | Class::Begun, _) => QUEUE,
        }
    }

    /// Frees the slots that have been held too long, fills those that are free, and ends waits that are too long.
    pub fn advance(&mut self, now: Instant) {
        self.storm.advance(now);
        while let Some(oldest) = self.holders.first_entry() {
            // A request that a later one has overtaken went to a dead replica or pool, so it frees its slot early.
            let hold = if *oldest.key() < self.newest_prompt { self.window.target() } else { HOLD };
            if now < oldest.get().since + hold {
                break;
            }
            oldest.remove();
        }
        while self.has_room()
            && let Some(waiter) = self.next_waiter()
        {
            if waiter.grant.send(Slot { number: self.next, since: now }).is_ok() {
                self.holders.insert(self.next, Holder { since: now, is_relayed: false });
                self.next += 1;
            }
        }
        self.window.is_full |= self.queues.iter().filter_map(VecDeque::front).any(|it| it.since + BRIEF_WAIT < now);
        for (class, max_wait) in [(Class::Begun, 3 * MAX_WAIT), (Class::Emergency, MAX_WAIT), (Class::New, MAX_WAIT)] {
            while self.queues[class as usize].pop_front_if(|waiter| waiter.since + max_wait <= now).is_some() {
                self.storm.count_refusal(now);
            }
        }
    }

    fn next_waiter(&mut self) -> Option<Waiter> {
        (0..SCHEDULE.len()).find_map(|_| {
            let class = SCHEDULE[self.schedule];
            self.schedule = (self.schedule + 1) % SCHEDULE.len();
            let waiter = self.queues[class as usize].pop_front()?;
            if class == Class::New {
                self.storm.count_start();
            }
            Some(waiter)
        })
    }

    pub fn leave(&mut self, slot: Slot, completion: Completion, now: Instant) {
        self.holders.remove(&slot.number);
        let delay = now.saturating_duration_since(slot.since);
        let is_prompt = delay <= self.window.target();
        if is_prompt && completion == Completion::Served {
            self.newest_prompt = self.newest_prompt.max(slot.number);
        }
        let is_measured = match completion {
            Completion::Served => true,
            Completion::Failed => !is_prompt && slot.number >= self.newest_prompt,
            Completion::Unmeasured => false,
        };
        if is_measured {
            self.measure(slot.number, delay);
        }
        self.advance(now);
    }

    fn measure(&mut self, number: u64, delay: Duration) {
        let size = self.window.size();
        if number >= self.first_current {
            self.window.measure(delay);
        }
        if self.window.size() < size {
            self.first_current = self.next;
        }
    }

    pub fn relayed(&mut self, slot: Slot) {
        if let Some(holder) = self.holders.get_mut(&slot.number) {
            holder.is_relayed = true;
        }
    }

    /// The slots of relayed requests, if any request is waiting.
    pub fn contended_slots(&self) -> Vec<u64> {
        let contended = self.holders.iter().take(if self.waiting() > 0 { usize::MAX } else { 0 });
        contended.filter(|(_, holder)| holder.is_relayed).map(|(number, _)| *number).collect()
    }

    /// An S-CSCF has answered a probe, so it has read what was relayed before. Its delay is measured for those slots.
    pub fn probed(&mut self, slots: &[u64], delay: Duration, now: Instant) {
        let delay = self.window.base() + delay;
        for &number in slots {
            self.holders.remove(&number);
            self.measure(number, delay);
        }
        self.advance(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn our_own_requests_catch_up_with_the_new_attempts_that_cause_them() {
        let now = Instant::now();
        let mut admission = Scheduler::new(now);
        let mut join = |class, count| (0..count).map(|_| admission.join(class, now).unwrap()).collect::<Vec<_>>();
        let (_owed, _new) = (join(Class::Own, 200), join(Class::New, 1000));
        let mut others = Vec::new();
        for number in 0..600 {
            let waiting = admission.queues[Class::New as usize].len();
            admission.leave(Slot { number, since: now }, Completion::Unmeasured, now);
            if admission.queues[Class::New as usize].len() < waiting {
                others.push(admission.join(Class::Own, now));
            }
        }
        assert!(others.len() >= 200, "only {} new attempts were let in", others.len());
        assert!(admission.queues[Class::Own as usize].len() <= 1);
    }
}
