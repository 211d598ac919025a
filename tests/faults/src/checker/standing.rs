//! What a phone may believe of its registration, from the answers that it got.

use std::time::Duration;

use crate::journal::{Operation, Outcome, PlaceId, Purpose};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Standing {
    #[default]
    Unregistered,
    At(PlaceId),
    /// A request may or may not have had its effect. Any of these places may be bound, or none.
    InDoubt(Vec<PlaceId>),
}

impl Standing {
    pub fn of<'a>(operations: impl IntoIterator<Item = &'a Operation>) -> Self {
        operations.into_iter().fold(Self::default(), |standing, operation| standing.after(operation))
    }

    pub fn after(&self, operation: &Operation) -> Self {
        match (&operation.outcome, operation.purpose) {
            (Outcome::Accepted, Purpose::Deregister) => Self::Unregistered,
            (Outcome::Accepted, Purpose::Register | Purpose::Refresh) => Self::At(operation.place),
            // TS 24.229 §5.1.1.4.1: the registration holds for the time that was granted before.
            (_, Purpose::Refresh) => self.clone(),
            // A 5xx may come from a hop that gave up on a request which the next one then carried out.
            _ => Self::InDoubt([self.places(), &[operation.place]].concat()),
        }
    }

    fn places(&self) -> &[PlaceId] {
        match self {
            Self::Unregistered => &[],
            Self::At(place) => std::slice::from_ref(place),
            Self::InDoubt(places) => places,
        }
    }
}

/// Whether `place` can rightly have been bound at some moment between two times.
pub fn may_be_bound(history: &[&Operation], place: PlaceId, from: Duration, until: Duration) -> bool {
    let (before, later) = history.split_at(history.partition_point(|operation| operation.ended < from));
    let binds = |it: &&Operation| it.began <= until && it.place == place && it.purpose != Purpose::Deregister;
    Standing::of(before.iter().copied()).places().contains(&place) || later.iter().any(binds)
}
