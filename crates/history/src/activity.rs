//! The CSCFs' part of the JSON of `GET /v1/overview`.

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

/// What the P-CSCFs have reported lately.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Activity {
    pub pcscfs: Vec<Pcscf>,
    /// The other roles, as the P-CSCF that reported last found them. Empty while no P-CSCF is alive.
    pub groups: Vec<Group>,
    pub interval_seconds: u64,
    /// The last ten minutes, the oldest first. The last one is still running.
    pub intervals: Vec<Interval>,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Pcscf {
    /// Where the core reaches it.
    pub address: String,
    /// Whether it has reported in the last ten seconds.
    pub alive: bool,
}

/// The I-CSCFs, an S-CSCF pool, or an HSS.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Group {
    /// `I-CSCF`, `S-CSCF` or `HSS`.
    pub role: String,
    /// The name of a pool, or of an HSS that holds ranges of identities.
    pub name: Option<String>,
    /// A pool whose users are being moved to others.
    pub failed: bool,
    pub replicas: Vec<Replica>,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Replica {
    pub address: String,
    /// Whether it answered a probe. Null for an HSS, which a P-CSCF does not talk to.
    pub answers: Option<bool>,
}

/// How the REGISTERs of some seconds ended, at all P-CSCFs together.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Interval {
    /// RFC 3339.
    pub start: String,
    /// Refreshes count too.
    pub registered: u64,
    /// By the label that the cause has in `ims_register_outcomes_total`.
    pub failures: BTreeMap<String, u64>,
}
