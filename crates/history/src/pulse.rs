//! The one record in which the P-CSCFs say that they run, whom they reach, and how their REGISTERs have ended.

use std::collections::BTreeMap;
use std::time::Duration;

use ims_runtime::metrics::Counter;
use ims_runtime::{Clock, Context, UnixTime};
use ims_store::{Change, Record, Store, StoreError, Table, Update};

use crate::activity::{Activity, Group, Interval, Pcscf, Replica};
pub use crate::schema::Sighting;
use crate::schema::{Beat, Board};
use crate::{Cause, outcome_counter};

const ID: &str = "core";
const INTERVAL: Duration = Duration::from_secs(10);
const INTERVALS: u64 = 60;
const LIFETIME: Duration = Duration::from_secs(INTERVAL.as_secs() * INTERVALS);
/// A P-CSCF that has not written for this long is shown as silent, and after the second time not at all.
const SILENCE: Duration = Duration::from_secs(10);
const MEMORY: Duration = Duration::from_secs(60);
const MAX_PCSCFS: usize = 128;
const MAX_NAME_CHARS: usize = 128;

/// By the label of the cause, so that a replica keeps the counts of causes that only a newer one knows.
type Counts = BTreeMap<String, u64>;

impl Record for Board {
    const KIND: &'static str = "pulse";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
    const REBUILDABLE: bool = true;
}

/// Writes this P-CSCF's heartbeat.
pub struct Pulse {
    table: Table<Board>,
    clock: Clock,
    process: u64,
    address: String,
    outcomes: Vec<(Cause, Counter)>,
    /// For when the record has lost this process's beat.
    written: Counts,
}

impl Pulse {
    /// How often to [`beat`](Self::beat).
    pub const PERIOD: Duration = Duration::from_secs(2);
    pub const MAX_SIGHTINGS: usize = 256;

    /// `context` is the P-CSCF's, whose counters are read.
    pub fn new(context: &Context, store: &Store, address: &str) -> Self {
        Self {
            table: store.table(),
            clock: context.clock,
            process: context.entropy.u64(),
            address: shortened(address),
            outcomes: Cause::ALL.iter().map(|&cause| (cause, outcome_counter(&context.metrics, cause))).collect(),
            written: Counts::new(),
        }
    }

    /// Puts this P-CSCF on the list, before it has anything to say of others.
    pub async fn join(&mut self) -> Result<(), StoreError> {
        self.write(true, None).await
    }

    pub async fn beat(&mut self, mut sightings: Vec<Sighting>) -> Result<(), StoreError> {
        sightings.truncate(Self::MAX_SIGHTINGS);
        for sighting in &mut sightings {
            sighting.group = sighting.group.as_deref().map(shortened);
            sighting.address = sighting.address.as_deref().map(shortened);
        }
        self.write(true, Some(sightings)).await
    }

    /// Hands in the last counts, and takes this P-CSCF off the list.
    pub async fn leave(mut self) -> Result<(), StoreError> {
        self.write(false, None).await
    }

    async fn write(&mut self, is_staying: bool, sightings: Option<Vec<Sighting>>) -> Result<(), StoreError> {
        let counts = self.outcomes.iter().map(|(cause, counter)| (cause.label().to_owned(), counter.get()));
        let totals: Counts = counts.filter(|(_, count)| *count > 0).collect();
        let change = |found: Option<Board>| {
            let (mut board, now) = (found.unwrap_or_default(), self.clock.now());
            let turn = turn_at(now);
            // A write that seemed to fail may have been applied, so the record is believed first.
            let own = board.beats.iter().find(|beat| beat.process == self.process);
            let before = own.map_or(&self.written, |beat| &beat.totals);
            for (cause, total) in &totals {
                let rise = total.saturating_sub(before.get(cause).copied().unwrap_or(0));
                if rise > 0 {
                    let count = board.tallies.entry(turn).or_default().counts.entry(cause.clone()).or_default();
                    *count = count.saturating_add(rise);
                }
            }
            board.tallies.retain(|other, _| other.abs_diff(turn) < INTERVALS);
            board.beats.retain(|beat| beat.process != self.process && beat.age(now) < MEMORY);
            if is_staying {
                let (process, address) = (self.process, self.address.clone());
                board.beats.push(Beat { process, address, at: now.as_millis(), totals: totals.clone() });
                board.beats.drain(..board.beats.len().saturating_sub(MAX_PCSCFS));
            }
            if let Some(sightings) = &sightings {
                board.sightings.clone_from(sightings);
            }
            Ok::<_, StoreError>(Update::Write(Change::put(board).ttl(LIFETIME), ()))
        };
        self.table.update(ID, change).await?;
        self.written = totals;
        Ok(())
    }
}

impl Beat {
    fn age(&self, now: UnixTime) -> Duration {
        now.since(UnixTime::from_millis(self.at))
    }
}

/// What the P-CSCFs have written lately.
pub async fn read_activity(store: &Store, now: UnixTime) -> Result<Activity, StoreError> {
    let Board { beats, sightings, mut tallies } = store.table::<Board>().get(ID).await?.record.unwrap_or_default();
    let remembered = beats.into_iter().filter(|beat| beat.age(now) < MEMORY);
    let mut pcscfs: Vec<_> =
        remembered.map(|beat| Pcscf { alive: beat.age(now) < SILENCE, address: beat.address }).collect();
    pcscfs.sort_by(|one, other| one.address.cmp(&other.address));
    let groups = if pcscfs.iter().any(|pcscf| pcscf.alive) { grouped(sightings) } else { Vec::new() };
    let interval = |turn: u64| {
        let counts = tallies.remove(&turn).unwrap_or_default().counts;
        let registered = counts.get(Cause::Registered.label()).copied().unwrap_or(0);
        let is_failure = |(label, _): &(String, u64)| Cause::from_label(label).is_none_or(Cause::is_failure);
        let start = UnixTime::from_millis(turn * INTERVAL.as_secs() * 1000).to_string();
        Interval { start, registered, failures: counts.into_iter().filter(is_failure).collect() }
    };
    let intervals = (turn_at(now).saturating_sub(INTERVALS - 1)..=turn_at(now)).map(interval).collect();
    Ok(Activity { pcscfs, groups, interval_seconds: INTERVAL.as_secs(), intervals })
}

fn grouped(sightings: Vec<Sighting>) -> Vec<Group> {
    let mut groups: Vec<Group> = Vec::new();
    for Sighting { role, group: name, failed, address, answers } in sightings {
        let replica = address.map(|address| Replica { address, answers });
        match groups.last_mut().filter(|group| group.role == role && group.name == name) {
            Some(group) => group.replicas.extend(replica),
            None => groups.push(Group { role, name, failed, replicas: replica.into_iter().collect() }),
        }
    }
    groups
}

fn turn_at(time: UnixTime) -> u64 {
    time.as_millis() / 1000 / INTERVAL.as_secs()
}

fn shortened(name: &str) -> String {
    name.chars().take(MAX_NAME_CHARS).collect()
}
