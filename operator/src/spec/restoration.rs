//! What happens to the users of a pool that fails or leaves, and how far that has come.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How registrations outlive their S-CSCF pool.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Restoration {
    /// Whether the CSCFs bring registrations back from the HSS, and the operator marks pools failed. Default: true.
    pub enabled: Option<bool>,
    /// How long a pool may have no ready replica, while another could take its users, before it is marked failed.
    #[schemars(range(min = 1, max = 86400))]
    pub grace_period_seconds: u32,
    /// How long a failed pool must be ready again before it takes new users.
    #[schemars(range(min = 0, max = 86400))]
    pub recovery_period_seconds: u32,
    /// The most users that are moved in a second, from all pools together.
    #[schemars(range(min = 1, max = 100_000))]
    pub moves_per_second: u32,
}

impl Default for Restoration {
    fn default() -> Self {
        Self { enabled: None, grace_period_seconds: 30, recovery_period_seconds: 60, moves_per_second: 200 }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct PoolStatus {
    /// As in the spec.
    pub name: String,
    /// What the spec asks of it.
    pub intent: Intent,
    /// Unready is within the grace period, and Down beyond it with no other pool to take over. Failed and Returning
    /// pools are sent nothing. A Stopped one was emptied as asked.
    pub health: Health,
    pub emptying: Option<Emptying>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Intent {
    #[default]
    Serve,
    Drain,
    Remove,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Health {
    #[default]
    Starting,
    Ready,
    Unready,
    Down,
    Failed,
    Returning,
    Stopped,
}

/// The moving of its users, in passes over all subscribers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Emptying {
    /// Users moved so far.
    pub moved: u32,
    /// Users whom no other pool fits, as the last whole pass counted them.
    pub unfit: u32,
    /// Whether a whole pass has found nobody.
    pub done: bool,
    /// Where the present pass goes on.
    pub cursor: Option<String>,
    /// Users that the present pass has moved.
    pub moved_in_pass: u32,
    /// Users that the present pass has had to leave.
    pub unfit_in_pass: u32,
    /// Why the last request to the HSS failed, if it did.
    pub error: Option<String>,
}

impl Health {
    pub fn is_failed(self) -> bool {
        matches!(self, Self::Failed | Self::Returning)
    }
}

impl PoolStatus {
    pub fn is_emptying(&self) -> bool {
        self.emptying.as_ref().is_some_and(|emptying| !emptying.done)
    }

    /// How many of its users are known to fit no other pool.
    pub fn unfit(&self) -> u32 {
        self.emptying.as_ref().map_or(0, |emptying| emptying.unfit.max(emptying.unfit_in_pass))
    }

    /// It has left the spec and is empty, so its objects and its entry in the directory may go.
    pub fn is_gone(&self) -> bool {
        self.intent == Intent::Remove && self.health == Health::Stopped
    }
}
