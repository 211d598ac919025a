//! The load generator: many phones over UDP, plain or in ESP, begun at a steady rate whatever the core does.
//!
//! It has no endpoint and no task for each phone. All share two sockets and one heap of timers, and a response finds
//! its phone by the number in its branch or its SPI.

mod fleet;
mod member;
mod plan;
mod report;
mod sockets;

use std::pin::pin;
use std::time::Duration;

use fleet::Fleet;
pub use plan::{Action, LoadError, MAX_PHONES, Phase, Plan, Subscribers};
pub use report::Report;
use sockets::Sockets;
use tokio::time::sleep;

pub use crate::deprecated::load::*;
use crate::driver::now;

/// How many packets are read before procedures are started, and the reverse.
const BATCH: usize = 64;

pub struct Load {
    fleet: Fleet,
    sockets: Sockets,
}

impl Load {
    /// Call it inside a tokio runtime.
    pub fn open(plan: Plan, subscribers: Subscribers) -> Result<Self, LoadError> {
        if plan.phones.get() > MAX_PHONES {
            return Err(LoadError::TooManyPhones);
        }
        let last = member::nth_address(plan.source, plan.sources.get() - 1).ok_or(LoadError::Sources)?;
        let sockets = Sockets::open(&plan, last)?;
        Ok(Self { fleet: Fleet::new(plan, subscribers, sockets.port), sockets })
    }

    /// Has each phone take this long to answer a challenge, as a SIM does. It does not count as latency.
    #[must_use]
    pub fn thinking_for(mut self, time: Duration) -> Self {
        self.fleet.think = time;
        self
    }

    /// Returns once every procedure has succeeded or failed.
    pub async fn run(&mut self, phase: Phase) -> Report {
        let Self { fleet, sockets } = self;
        let (began, mut started, mut buffer) = (now(), 0, vec![0; usize::from(u16::MAX)]);
        let due = |nth: u32| (nth < phase.count).then(|| began + Duration::from_secs(nth.into()) / phase.rate.get());
        let mut timer = pin!(sleep(Duration::ZERO));
        loop {
            for _ in 0..BATCH {
                let Some((packet, is_esp)) = sockets.try_receive(&mut buffer) else { break };
                fleet.receive(packet, is_esp, now(), sockets);
            }
            for _ in 0..BATCH {
                let now = now();
                let Some(at) = due(started).filter(|at| *at <= now) else { break };
                started += 1;
                fleet.report.lag = fleet.report.lag.max(now - at);
                fleet.start(phase.action, phase.is_last.then_some(phase.count - started), now, sockets);
            }
            let next_timer = fleet.run_timers(now(), sockets);
            let Some(wake) = due(started).into_iter().chain(next_timer).min() else {
                fleet.report.elapsed = now() - began;
                return std::mem::take(&mut fleet.report);
            };
            if wake <= now() {
                // We are late. Yield anyway, so that the runtime notices received packets.
                tokio::task::yield_now().await;
                continue;
            }
            if timer.deadline() != wake.into() {
                timer.as_mut().reset(wake.into());
            }
            tokio::select! {
                biased;
                () = sockets.readable() => {}
                () = &mut timer => {}
            }
        }
    }
}
