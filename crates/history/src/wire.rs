//! The JSON of `GET /v1/why/{id}`.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[expect(deprecated, reason = "this is the name of earlier releases")]
pub use crate::deprecated::Attempt;

/// Why a phone is registered, or is not.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Why {
    /// The `cause` of the last attempt, or else `never_seen`, `unanswered` or `not_registered`.
    pub cause: String,
    pub sentence: String,
    /// What to do next, if anything.
    pub advice: Option<String>,
    /// Whether the HSS has a registration. A later attempt may have failed all the same.
    pub registered: bool,
    /// The last ones, the oldest first.
    pub attempts: Vec<RegisterAttempt>,
}

/// A REGISTER with its answer, or the end of a registration. All its text but `at` and `cause` can come from a phone.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Attempt)]
pub struct RegisterAttempt {
    /// RFC 3339.
    pub at: String,
    pub impi: String,
    /// The label that it has in `ims_register_outcomes_total`.
    pub cause: String,
    pub detail: Option<String>,
    /// The transport, address and port of the phone.
    pub source: Option<String>,
    pub user_agent: Option<String>,
    /// Only a sampled request has a trace.
    pub trace_id: Option<String>,
    /// It needs `--trace-url` too.
    pub trace_url: Option<String>,
    /// Empty if the network ended a registration.
    pub ladder: Vec<Rung>,
}

/// A SIP message between two of `phone`, `P-CSCF`, `I-CSCF` and `S-CSCF`.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Rung {
    pub from: String,
    pub to: String,
    pub label: String,
}

impl Rung {
    /// From left to right.
    pub const PARTIES: [&str; 4] = ["phone", "P-CSCF", "I-CSCF", "S-CSCF"];
}
