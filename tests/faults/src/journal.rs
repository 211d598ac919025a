//! All that the phones asked and were told. Times count from the start of the run.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use ims_auth::Sqn;

/// A phone, by its subscriber's number.
pub type PhoneId = usize;
/// One of the addresses that a phone has had, counted from 0.
pub type PlaceId = usize;

/// Each phone's entries are in the order in which they ended.
#[derive(Debug, Default)]
pub struct Journal {
    pub operations: Vec<Operation>,
    pub exchanges: Vec<Exchange>,
    pub messages: Vec<Message>,
    pub deliveries: Vec<Delivery>,
    pub steps: Vec<Step>,
    pub allowances: Vec<Allowance>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Setup,
    Load,
    /// The phones that the load has left in doubt try again.
    Retry,
    Check,
}

/// The REGISTERs that serve one purpose, up to the answer that ends them.
#[derive(Clone, Debug)]
pub struct Operation {
    pub phone: PhoneId,
    pub phase: Phase,
    pub purpose: Purpose,
    pub place: PlaceId,
    pub began: Duration,
    pub ended: Duration,
    /// How long the phone itself held back its answer to a challenge.
    pub held: Duration,
    pub outcome: Outcome,
    /// The contacts in the 200 besides the phone's own.
    pub other_contacts: Vec<String>,
}

impl Operation {
    pub fn delay(&self) -> Duration {
        (self.ended - self.began).saturating_sub(self.held)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Binds the place, and takes the place of any other that has the same instance.
    Register,
    Refresh,
    Deregister,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Accepted,
    Refused {
        status: u16,
        reason: String,
    },
    Unanswered,
    /// An answer that no phone can act on, such as a 200 that grants nothing.
    Senseless(String),
}

impl Outcome {
    /// Whether it says that the request was at fault, and not that the core is in trouble.
    pub fn blames_the_phone(&self) -> bool {
        match self {
            Self::Refused { status, .. } => !matches!(status, 408 | 480 | 500..=599),
            Self::Senseless(_) => true,
            Self::Accepted | Self::Unanswered => false,
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Accepted => f.write_str("200"),
            Self::Refused { status, reason } => write!(f, "{status} {reason}"),
            Self::Unanswered => f.write_str("no answer"),
            Self::Senseless(cause) => f.write_str(cause),
        }
    }
}

/// One REGISTER transaction.
#[derive(Clone, Debug)]
pub struct Exchange {
    pub phone: PhoneId,
    pub ended: Duration,
    /// What authenticates the request. Over an established security association, nothing in it does.
    pub proof: Option<Proof>,
    pub is_replay: bool,
    pub status: Option<u16>,
    /// From the challenge in the response.
    pub sqn: Option<Sqn>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Proof {
    pub nonce: String,
    pub count: String,
}

/// A MESSAGE, as its sender saw it.
#[derive(Clone, Debug)]
pub struct Message {
    /// Its body.
    pub id: u64,
    pub phase: Phase,
    pub from: PhoneId,
    pub to: PhoneId,
    pub began: Duration,
    pub outcome: Outcome,
}

/// A MESSAGE, as its receiver saw it.
#[derive(Clone, Debug)]
pub struct Delivery {
    pub id: u64,
    pub phone: PhoneId,
    pub place: PlaceId,
    /// No earlier than it came.
    pub noticed: Duration,
}

/// Something that a registered phone did or awaited during a fault, and that the fault gives no right to refuse.
#[derive(Clone, Debug)]
pub struct Step {
    pub phone: PhoneId,
    pub what: String,
    pub began: Duration,
    pub outcome: Outcome,
}

/// The operations that a fault may rightly make fail.
#[derive(Clone, Debug)]
pub enum Allowance {
    /// Those that were in hand at some moment of this time.
    InHand(Range<Duration>),
    /// Those that got their last answer in this time.
    Answered(Range<Duration>),
    /// Those that were in hand at this moment, and each phone's next one.
    OneEach(Duration),
}

impl Journal {
    /// One phone's part, in order of time, for whoever must find out what went wrong.
    pub fn story(&self, phone: PhoneId) -> Vec<String> {
        let mut lines = Vec::new();
        for it in self.exchanges.iter().filter(|it| it.phone == phone) {
            let Exchange { proof, is_replay, status, sqn, .. } = it;
            let name = if *is_replay { "replay" } else { "REGISTER" };
            lines.push((it.ended, format!("  {name} with {proof:?}: {status:?}, challenge {sqn:?}")));
        }
        for it in self.operations.iter().filter(|it| it.phone == phone) {
            let Operation { purpose, place, outcome, other_contacts, .. } = it;
            lines.push((it.began, format!("{purpose:?} at place {place}")));
            lines.push((it.ended, format!("  ends with {outcome} {other_contacts:?}")));
        }
        for it in self.messages.iter().filter(|it| it.from == phone || it.to == phone) {
            lines.push((it.began, format!("MESSAGE {} from {} to {}: {}", it.id, it.from, it.to, it.outcome)));
        }
        for it in self.deliveries.iter().filter(|it| it.phone == phone) {
            lines.push((it.noticed, format!("  MESSAGE {} came to place {}", it.id, it.place)));
        }
        for it in self.steps.iter().filter(|it| it.phone == phone) {
            lines.push((it.began, format!("{}: {}", it.what, it.outcome)));
        }
        lines.sort_by_key(|(at, _)| *at);
        lines.into_iter().map(|(at, line)| format!("{:8.3} {line}", at.as_secs_f64())).collect()
    }
}
