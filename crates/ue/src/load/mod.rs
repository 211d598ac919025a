//! The load generator: many phones over UDP, plain or in ESP, begun at a steady rate whatever the core does.
//!
//! It has no endpoint and no task for each phone. All share two sockets and one heap of timers, and a response finds
//! its phone by the number in its branch or its SPI.

mod fleet;
mod member;
mod report;
mod sockets;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::pin::pin;
use std::time::{Duration, Instant};

use fleet::Fleet;
use ims_ipsec::Policy;
use ims_sip::Timers;
pub use report::Report;
use sockets::Sockets;
use tokio::time::sleep;

use crate::{Credentials, Identity};

/// Their blocks of SPIs stay below 2³¹.
pub const MAX_PHONES: u32 = 10_000_000;
/// Starts or packets handled before the other kind has its turn.
const BATCH: usize = 64;

/// Gives the subscriber of each phone, by its number from 0.
pub type Roster = Box<dyn Fn(u32) -> (Identity, Credentials) + Send>;

pub struct Plan {
    pub pcscf: SocketAddr,
    /// Phone n sends from `source` + n mod `sources`.
    pub source: IpAddr,
    pub sources: NonZeroU32,
    pub phones: NonZeroU32,
    pub ipsec: Option<Policy>,
    pub expires: u32,
    pub timers: Timers,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// A first registration, or a refresh by a phone that has one.
    Register,
    /// Always a first registration. The phone is then forgotten, and if it got 503 its subscriber has the next turn, so
    /// a storm needs only as many subscribers as get in.
    Attach,
    /// An OPTIONS that goes no further than the P-CSCF. Any final answer will do.
    Ping,
    Deregister,
}

impl Action {
    pub fn name(self) -> &'static str {
        match self {
            Self::Register => "register",
            Self::Attach => "attach",
            Self::Ping => "ping",
            Self::Deregister => "deregister",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Phase {
    pub action: Action,
    /// The phones take turns, going on from where the last phase stopped.
    pub count: u32,
    /// Starts a second.
    pub rate: NonZeroU32,
    /// No phase follows, so a phone need not be kept after its last turn.
    pub is_last: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("there can be at most {MAX_PHONES} phones")]
    TooManyPhones,
    #[error("the source addresses run past the last address")]
    Sources,
    #[error("ESP needs a raw socket, and so CAP_NET_RAW: run as root, or give the program that capability")]
    Privilege,
    #[error("cannot open a socket: {0}")]
    Socket(#[from] io::Error),
}

pub struct Load {
    fleet: Fleet,
    sockets: Sockets,
}

impl Load {
    /// Call it inside a tokio runtime.
    pub fn open(plan: Plan, roster: Roster) -> Result<Self, LoadError> {
        if plan.phones.get() > MAX_PHONES {
            return Err(LoadError::TooManyPhones);
        }
        let last = member::nth_address(plan.source, plan.sources.get() - 1).ok_or(LoadError::Sources)?;
        let sockets = Sockets::open(&plan, last)?;
        Ok(Self { fleet: Fleet::new(plan, roster, sockets.port()), sockets })
    }

    /// Has each phone take this long to answer a challenge, as a SIM does. It does not count as latency.
    #[must_use]
    pub fn thinking_for(mut self, time: Duration) -> Self {
        self.fleet.think = time;
        self
    }

    /// Returns once every start has ended in success or failure.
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
                return std::mem::take(&mut fleet.report).finished(now() - began);
            };
            if wake <= now() {
                // Behind time. The runtime must still have its turn, to notice what has arrived.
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

fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}
