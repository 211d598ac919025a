//! What a write asks for, and how it ends.

use std::time::Duration;

use ims_runtime::{Entropy, UnixTime};

/// Identifies one write of one record. Revisions are random rather than counted, so a record that is deleted and
/// created again never repeats an earlier one, and a writer can tell its own write from any other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Revision(pub(crate) [u8; 8]);

impl Revision {
    /// The revision of a record that does not exist. A swap from it creates the record.
    pub const ABSENT: Self = Self([0; 8]);

    /// The revision of a record that was written with [`Change::named`].
    pub fn named(name: u64) -> Self {
        Self(name.max(1).to_be_bytes())
    }

    pub(crate) fn random(entropy: &Entropy) -> Self {
        Self::named(entropy.u64())
    }

    /// A value that is too damaged to have a revision matches none, not even [`Self::ABSENT`].
    pub(crate) fn matches(self, value: Option<&[u8]>) -> bool {
        if self == Self::ABSENT { value.is_none() } else { value.is_some_and(|value| value.starts_with(&self.0)) }
    }

    /// The revision that a stored value starts with. A value can be too damaged to have one.
    pub(crate) fn if_any(value: &[u8]) -> Option<Self> {
        value.first_chunk().map(|bytes| Self(*bytes)).filter(|revision| *revision != Self::ABSENT)
    }
}

/// The whole next state of a record: a timer or lifetime that a change does not give is removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub struct Change<R> {
    pub(crate) record: Option<R>,
    pub(crate) timer: Option<UnixTime>,
    pub(crate) ttl: Option<Duration>,
    pub(crate) tally: i64,
    pub(crate) revision: Option<Revision>,
}

impl<R> Change<R> {
    pub fn put(record: R) -> Self {
        Self { record: Some(record), ..Self::delete() }
    }

    pub fn delete() -> Self {
        Self { record: None, timer: None, ttl: None, tally: 0, revision: None }
    }

    /// Makes the record [`Due`](crate::Due) from this time until it is next written.
    pub fn timer(self, at: impl Into<Option<UnixTime>>) -> Self {
        Self { timer: at.into(), ..self }
    }

    /// Makes the record expire after this long. No timer fires for that, and the tally stays as it is.
    pub fn ttl(self, ttl: impl Into<Option<Duration>>) -> Self {
        Self { ttl: ttl.into(), ..self }
    }

    /// Adds `delta` to the table's [`tally`](crate::Table::tally).
    pub fn tally(self, delta: i64) -> Self {
        Self { tally: delta, ..self }
    }

    /// Gives the record [`Revision::named`] instead of a random revision, so that a caller who knows what it must hold
    /// can swap it without reading it. Records that differ must have different names.
    pub fn named(self, name: u64) -> Self {
        Self { revision: Some(Revision::named(name)), ..self }
    }

    pub fn as_ref(&self) -> Change<&R> {
        Change {
            record: self.record.as_ref(),
            timer: self.timer,
            ttl: self.ttl,
            tally: self.tally,
            revision: self.revision,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use = "a conflict means that nothing was stored"]
pub enum Swap {
    Done,
    /// The record is no longer at the given revision. Nothing has changed.
    Conflict,
}

/// What the closure of [`Table::update`](crate::Table::update) decides, with the answer for its caller.
#[derive(Debug)]
pub enum Update<R, T> {
    Keep(T),
    Write(Change<R>, T),
}
