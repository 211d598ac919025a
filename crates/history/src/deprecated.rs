//! Names of earlier releases.

use std::time::Duration;

use ims_store::StoreError;

use crate::{Cause, Heartbeat, ReplicaStatus};

#[deprecated(note = "use `RegisterAttempt`")]
pub type Attempt = crate::wire::RegisterAttempt;
#[deprecated(note = "use `HistoryEntry`")]
pub type Entry = crate::HistoryEntry;
#[deprecated(note = "use `Heartbeat`")]
pub type Pulse = Heartbeat;
#[deprecated(note = "use `ReplicaStatus`")]
pub type Sighting = ReplicaStatus;
#[deprecated(note = "use `SubscriberState`")]
pub type Standing = crate::SubscriberState;
#[deprecated(note = "use `AuthStep`")]
pub type Step = crate::AuthStep;
#[deprecated(note = "use `WRITE_DELAY`")]
pub const GATHERING: Duration = crate::WRITE_DELAY;

#[expect(non_upper_case_globals, reason = "these were variants")]
impl Cause {
    #[deprecated(note = "use `IcscfUnreachable`")]
    pub const IcscfAway: Self = Self::IcscfUnreachable;
    #[deprecated(note = "use `ScscfUnreachable`")]
    pub const ScscfAway: Self = Self::ScscfUnreachable;
    #[deprecated(note = "use `HssUnreachable`")]
    pub const HssAway: Self = Self::HssUnreachable;
    #[deprecated(note = "use `StoreUnreachable`")]
    pub const StoreAway: Self = Self::StoreUnreachable;
}

impl Heartbeat {
    #[deprecated(note = "use `MAX_REPLICAS`")]
    pub const MAX_SIGHTINGS: usize = Self::MAX_REPLICAS;

    #[deprecated(note = "use `report`")]
    pub async fn beat(&mut self, replicas: Vec<ReplicaStatus>) -> Result<(), StoreError> {
        self.report(replicas).await
    }
}
