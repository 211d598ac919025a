//! When a request goes to each of the callee's devices, and when one that stays silent is given up. No I/O.
//!
//! A contact outlives a phone that has lost power or restarted elsewhere, and its branch would end only with Timer B
//! at the P-CSCF. A 100 proves nothing, since the P-CSCF sends it. So a branch that has had no other response in time
//! is *overdue*: it no longer holds up the next device, or another device's refusal. With neither, it goes on.

use std::collections::VecDeque;
use std::time::Duration;

use ims_cscf::RelayEvent;
use ims_sip::Status;
use tokio::time::Instant;

use super::preferences::{Disposition, Rank};
use crate::record::Binding;
use crate::route::Device;

/// A handset may have to be paged. This is time for three transmissions with a T1 of 2 s, after 4 s for TCP.
const HANDSET_SILENCE: Duration = Duration::from_secs(12);
/// Time for four transmissions with a T1 of 500 ms.
const OTHER_SILENCE: Duration = Duration::from_secs(4);
/// Any request but an INVITE is silent until it has been delivered, so it gets most of its sender's Timer F.
const DELIVERY_SILENCE: Duration = Duration::from_secs(24);

/// One device, and the bindings by which it has yet to be tried. Only one with several flows has more than one.
pub struct Target<'a> {
    pub device: Device,
    pub rank: Rank,
    pub flows: VecDeque<&'a Binding>,
}

pub struct Fork<'a> {
    disposition: Disposition,
    is_invite: bool,
    /// The devices that have not been tried, the best first.
    waiting: Vec<Target<'a>>,
    /// In the order of their numbers in the relay.
    branches: Vec<Branch<'a>>,
    /// A device has given a final response of its own.
    is_refused: bool,
    is_answered: bool,
}

struct Branch<'a> {
    target: Target<'a>,
    state: BranchState,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum BranchState {
    Silent {
        due: Instant,
    },
    Ringing,
    /// The flow to the device has failed, and its next flow is yet to be tried.
    FlowFailed,
    Over,
}

/// What the caller of [`Fork::decide`] must do.
#[derive(Default)]
pub struct BranchActions<'a> {
    pub abandon: Vec<usize>,
    pub start: Vec<(Device, &'a Binding)>,
}

impl<'a> Fork<'a> {
    pub fn new(mut waiting: Vec<Target<'a>>, disposition: Disposition, is_invite: bool) -> Self {
        if disposition == Disposition::NoFork {
            waiting.truncate(1);
        }
        Self { disposition, is_invite, waiting, branches: Vec::new(), is_refused: false, is_answered: false }
    }

    pub fn observe(&mut self, step: RelayEvent) {
        match step {
            RelayEvent::Provisional(_, Status::TRYING) => {}
            RelayEvent::Provisional(branch, _) => self.branches[branch].state = BranchState::Ringing,
            RelayEvent::Failed(branch, status) if is_flow_failure(status) => {
                self.branches[branch].state = BranchState::FlowFailed
            }
            RelayEvent::Failed(branch, status) => {
                self.branches[branch].state = BranchState::Over;
                // The P-CSCF turns a 503 into 500, so that one may not be the device's.
                self.is_refused |= status != Status::SERVER_INTERNAL_ERROR;
            }
            RelayEvent::Exhausted => self.branches.iter_mut().for_each(|branch| branch.state = BranchState::Over),
            RelayEvent::Answered => self.is_answered = true,
        }
    }

    /// `is_closed` says that a CANCEL, a 2xx or a 6xx has ended the search, so that no branch may start.
    pub fn decide(&mut self, is_closed: bool, now: Instant) -> BranchActions<'a> {
        let mut actions = BranchActions::default();
        if is_closed {
            self.waiting.clear();
            self.branches.iter_mut().for_each(|branch| branch.target.flows.clear());
        }
        if self.is_answered {
            return actions;
        }

        // RFC 5626 §7: the flows of a device are tried one at a time. Any request but an INVITE is silent until it
        // has been delivered, so it never moves on for silence alone.
        for number in 0..self.branches.len() {
            let branch = &mut self.branches[number];
            let is_overdue = self.is_invite && branch.is_overdue(now);
            if (is_overdue || branch.state == BranchState::FlowFailed) && !branch.target.flows.is_empty() {
                actions.abandon.extend(is_overdue.then_some(number));
                branch.state = BranchState::Over;
                let flows = std::mem::take(&mut branch.target.flows);
                let next = Target { device: branch.target.device.clone(), rank: branch.target.rank, flows };
                self.start(next, now, &mut actions);
            }
        }
        if self.branches.iter().any(|branch| branch.is_open() && !branch.is_overdue(now)) {
            return actions;
        }

        let moves_on = !self.waiting.is_empty()
            && (self.is_invite || self.is_refused || !self.branches.iter().any(Branch::is_open));
        let gives_up = if moves_on { self.disposition == Disposition::Sequential } else { self.is_refused };
        for (number, branch) in self.branches.iter_mut().enumerate().filter(|(_, it)| gives_up && it.is_open()) {
            branch.state = BranchState::Over;
            actions.abandon.push(number);
        }
        if moves_on {
            self.next_group().into_iter().for_each(|target| self.start(target, now, &mut actions));
        }
        actions
    }

    /// Whether nothing is left to decide, so that the relay can finish by itself.
    pub fn is_settled(&self) -> bool {
        let open = || self.branches.iter().filter(|branch| branch.is_open());
        let has_more = !self.waiting.is_empty() || open().any(|branch| !branch.target.flows.is_empty());
        let may_give_up =
            open().any(|branch| branch.state != BranchState::Ringing) && (self.is_refused || open().count() > 1);
        self.is_answered || !(has_more || may_give_up)
    }

    /// When the next branch becomes overdue.
    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        let deadlines = self.branches.iter().filter_map(|branch| match branch.state {
            BranchState::Silent { due } if due > now => Some(due),
            _ => None,
        });
        deadlines.min()
    }

    /// Devices that differ only in the caller's preference ring together, so that a softphone that declares no features
    /// is not skipped.
    fn next_group(&mut self) -> Vec<Target<'a>> {
        let size = match self.disposition {
            Disposition::ByQ => self.waiting.iter().take_while(|it| it.rank.q == self.waiting[0].rank.q).count(),
            Disposition::Parallel => self.waiting.len(),
            Disposition::Sequential | Disposition::NoFork => self.waiting.len().min(1),
        };
        self.waiting.drain(..size).collect()
    }

    fn start(&mut self, mut target: Target<'a>, now: Instant, actions: &mut BranchActions<'a>) {
        let Some(binding) = target.flows.pop_front() else { return };
        let silence = if binding.without_sim { OTHER_SILENCE } else { HANDSET_SILENCE };
        let due = now + if self.is_invite { silence } else { DELIVERY_SILENCE };
        actions.start.push((target.device.clone(), binding));
        self.branches.push(Branch { target, state: BranchState::Silent { due } });
    }
}

impl Branch<'_> {
    fn is_open(&self) -> bool {
        matches!(self.state, BranchState::Silent { .. } | BranchState::Ringing)
    }

    fn is_overdue(&self, now: Instant) -> bool {
        matches!(self.state, BranchState::Silent { due } if due <= now)
    }
}

/// Whether the flow to the device has failed, as opposed to the device itself refusing.
fn is_flow_failure(status: Status) -> bool {
    [Status::FLOW_FAILED, Status::REQUEST_TIMEOUT, Status::SERVICE_UNAVAILABLE, Status::SERVER_TIMEOUT]
        .contains(&status)
}
