//! Who is in the core, who waits, and whose turn is next. It does no I/O and is given the time.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::storm::Storm;
use super::window::Window;

/// The longest that a request keeps its place. By then it is waiting for something other than its turn.
pub(super) const HOLD: Duration = Duration::from_secs(1);
/// Longer than a failover or a stall that the core is meant to ride out.
const PATIENCE: Duration = Duration::from_secs(3);
/// No reason to widen the window, which a storm would then fill all at once.
const BRIEF_WAIT: Duration = Duration::from_millis(25);
const QUEUE: usize = 4096;
const EMERGENCY_QUEUE: usize = 256;
/// Of 16 turns. Every lane has some, so no flood in one can shut another, and an empty lane passes its turns on.
/// Each new registration is followed by a request of our own. With equal shares, a turn that those miss is never made
/// up, and what they owe grows for as long as a storm lasts.
const ROTA: [Lane; 16] = {
    let mut rota = [Lane::Begun; 16];
    (rota[11], rota[12]) = (Lane::Emergency, Lane::Emergency);
    (rota[13], rota[14], rota[15]) = (Lane::Own, Lane::Own, Lane::New);
    rota
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lane {
    /// Answers to challenges, and requests inside dialogs.
    Begun,
    Emergency,
    /// The P-CSCF's own requests, whose number their sender bounds. They are never refused.
    Own,
    New,
}

/// A place in the core. Their numbers rise in the order in which they were given.
#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    number: u64,
    since: Instant,
}

/// What the end of a request says about the core.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    /// It went through all of the core and back.
    Served,
    /// It may have been turned back early, or have gone to something dead.
    Failed,
    /// Its time was not the core's alone.
    Unmeasured,
}

struct Waiter {
    since: Instant,
    /// Dropped if the wait is too long.
    turn: oneshot::Sender<Entry>,
}

struct Holder {
    since: Instant,
    /// It has left for someone beyond the core, who may take any time to answer.
    is_relayed: bool,
}

pub(super) struct Admission {
    pub window: Window,
    pub storm: Storm,
    lanes: [VecDeque<Waiter>; 4],
    rota: usize,
    holders: BTreeMap<u64, Holder>,
    next: u64,
    /// The newest entry that was served promptly.
    newest_prompt: u64,
    /// The first entry since the window last shrank. The delays of earlier ones have been acted on.
    first_current: u64,
}

impl Admission {
    pub fn new(now: Instant) -> Self {
        let (lanes, holders) = Default::default();
        let (window, storm) = (Window::new(), Storm::new(now));
        Self { window, storm, lanes, rota: 0, holders, next: 0, newest_prompt: 0, first_current: 0 }
    }

    pub fn waiting(&self) -> usize {
        self.lanes.iter().map(VecDeque::len).sum()
    }

    pub fn has_room(&self) -> bool {
        self.holders.len() < self.window.size()
    }

    /// `None` is a refusal. A request whose own lane is full takes its chance as a new attempt.
    pub fn join(&mut self, lane: Lane, now: Instant) -> Option<oneshot::Receiver<Entry>> {
        let Some(lane) = [lane, Lane::New].into_iter().find(|&it| self.lanes[it as usize].len() < self.length(it))
        else {
            self.storm.count_refusal(now);
            return None;
        };
        let (turn, receiver) = oneshot::channel();
        self.lanes[lane as usize].push_back(Waiter { since: now, turn });
        self.advance(now);
        Some(receiver)
    }

    fn length(&self, lane: Lane) -> usize {
        match (lane, self.storm.rate()) {
            (Lane::Own, _) => usize::MAX,
            (Lane::Emergency, _) => EMERGENCY_QUEUE,
            // A quarter of a second, so that whoever is let in has an answer before retransmitting.
            (Lane::New, Some(rate)) => (rate as usize / 4).clamp(self.window.size().min(QUEUE), QUEUE),
            (Lane::New | Lane::Begun, _) => QUEUE,
        }
    }

    /// Frees the places that have been held too long, fills those that are free, and ends waits that are too long.
    pub fn advance(&mut self, now: Instant) {
        self.storm.advance(now);
        while let Some(oldest) = self.holders.first_entry() {
            // One that a later request has overtaken is in no common queue. It has gone to a dead replica or pool.
            let hold = if *oldest.key() < self.newest_prompt { self.window.target() } else { HOLD };
            if now < oldest.get().since + hold {
                break;
            }
            oldest.remove();
        }
        while self.has_room()
            && let Some(waiter) = self.next_waiter()
        {
            if waiter.turn.send(Entry { number: self.next, since: now }).is_ok() {
                self.holders.insert(self.next, Holder { since: now, is_relayed: false });
                self.next += 1;
            }
        }
        self.window.is_full |= self.lanes.iter().filter_map(VecDeque::front).any(|it| it.since + BRIEF_WAIT < now);
        for (lane, patience) in [(Lane::Begun, 3 * PATIENCE), (Lane::Emergency, PATIENCE), (Lane::New, PATIENCE)] {
            while self.lanes[lane as usize].pop_front_if(|waiter| waiter.since + patience <= now).is_some() {
                self.storm.count_refusal(now);
            }
        }
    }

    fn next_waiter(&mut self) -> Option<Waiter> {
        (0..ROTA.len()).find_map(|_| {
            let lane = ROTA[self.rota];
            self.rota = (self.rota + 1) % ROTA.len();
            let waiter = self.lanes[lane as usize].pop_front()?;
            if lane == Lane::New {
                self.storm.count_start();
            }
            Some(waiter)
        })
    }

    pub fn leave(&mut self, entry: Entry, outcome: Outcome, now: Instant) {
        self.holders.remove(&entry.number);
        let delay = now.saturating_duration_since(entry.since);
        let is_prompt = delay <= self.window.target();
        if is_prompt && outcome == Outcome::Served {
            self.newest_prompt = self.newest_prompt.max(entry.number);
        }
        let is_telling = match outcome {
            Outcome::Served => true,
            Outcome::Failed => !is_prompt && entry.number >= self.newest_prompt,
            Outcome::Unmeasured => false,
        };
        if is_telling {
            self.measure(entry.number, delay);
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

    pub fn relayed(&mut self, entry: Entry) {
        if let Some(holder) = self.holders.get_mut(&entry.number) {
            holder.is_relayed = true;
        }
    }

    /// The places of relayed requests, if someone waits for one.
    pub fn wanted_places(&self) -> Vec<u64> {
        let wanted = self.holders.iter().take(if self.waiting() > 0 { usize::MAX } else { 0 });
        wanted.filter(|(_, holder)| holder.is_relayed).map(|(number, _)| *number).collect()
    }

    /// An S-CSCF has answered a probe, so it has read what was relayed before. The probe's delay stands for theirs.
    pub fn probed(&mut self, places: &[u64], delay: Duration, now: Instant) {
        let delay = self.window.base() + delay;
        for &number in places {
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
        let mut admission = Admission::new(now);
        let mut join = |lane, count| (0..count).map(|_| admission.join(lane, now).unwrap()).collect::<Vec<_>>();
        let (_owed, _new) = (join(Lane::Own, 200), join(Lane::New, 1000));
        let mut others = Vec::new();
        for number in 0..600 {
            let waiting = admission.lanes[Lane::New as usize].len();
            admission.leave(Entry { number, since: now }, Outcome::Unmeasured, now);
            if admission.lanes[Lane::New as usize].len() < waiting {
                others.push(admission.join(Lane::Own, now));
            }
        }
        assert!(others.len() >= 200, "only {} new attempts were let in", others.len());
        assert!(admission.lanes[Lane::Own as usize].len() <= 1);
    }
}
