//! The P-CSCFs' heartbeats, in one record: which of them run, which replicas they reach, and how their REGISTERs ended.

use std::collections::BTreeMap;
use std::time::Duration;

use ims_runtime::metrics::Counter;
use ims_runtime::{Clock, Context, UnixTime};
use ims_store::{Change, Record, Store, StoreError, Table, Update};

use crate::activity::{Activity, Group, Interval, Pcscf, Replica};
use crate::schema::{Heartbeats, PcscfHeartbeat, ReplicaStatus};
use crate::{Cause, outcome_counter};

const ID: &str = "core";
const INTERVAL: Duration = Duration::from_secs(10);
const INTERVALS: u64 = 60;
const LIFETIME: Duration = Duration::from_secs(INTERVAL.as_secs() * INTERVALS);
/// A P-CSCF that has not written for this long is shown as silent. After `FORGET_AFTER` it is not shown.
const SILENCE: Duration = Duration::from_secs(10);
const FORGET_AFTER: Duration = Duration::from_secs(60);
const MAX_PCSCFS: usize = 128;
const MAX_NAME_CHARS: usize = 128;

/// By the label of the cause, so that a replica keeps the counts of causes that only a newer one knows.
type Counts = BTreeMap<String, u64>;

impl Record for Heartbeats {
    const KIND: &'static str = "pulse";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
    const REBUILDABLE: bool = true;
}

/// Writes this P-CSCF's heartbeat.
pub struct Heartbeat {
    table: Table<Heartbeats>,
    clock: Clock,
    process: u64,
    address: String,
    outcomes: Vec<(Cause, Counter)>,
    /// The totals of the last write, for when the record has lost this process's heartbeat.
    written: Counts,
}

impl Heartbeat {
    /// How often to [`report`](Self::report).
    pub const PERIOD: Duration = Duration::from_secs(2);
    pub const MAX_REPLICAS: usize = 256;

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

    /// Adds this P-CSCF to the record, before it has probed any replica.
    pub async fn join(&mut self) -> Result<(), StoreError> {
        self.write(true, None).await
    }

    pub async fn report(&mut self, mut replicas: Vec<ReplicaStatus>) -> Result<(), StoreError> {
        replicas.truncate(Self::MAX_REPLICAS);
        for replica in &mut replicas {
            replica.group = replica.group.as_deref().map(shortened);
            replica.address = replica.address.as_deref().map(shortened);
        }
        self.write(true, Some(replicas)).await
    }

    /// Writes the last counts, and removes this P-CSCF from the record.
    pub async fn leave(mut self) -> Result<(), StoreError> {
        self.write(false, None).await
    }

    async fn write(&mut self, is_staying: bool, replicas: Option<Vec<ReplicaStatus>>) -> Result<(), StoreError> {
        let counts = self.outcomes.iter().map(|(cause, counter)| (cause.label().to_owned(), counter.get()));
        let totals: Counts = counts.filter(|(_, count)| *count > 0).collect();
        let change = |found: Option<Heartbeats>| {
            let (mut record, now) = (found.unwrap_or_default(), self.clock.now());
            let number = interval_at(now);
            // A write that seemed to fail may have been applied, so the totals in the record come first.
            let own = record.pcscfs.iter().find(|it| it.process == self.process);
            let before = own.map_or(&self.written, |it| &it.totals);
            for (cause, total) in &totals {
                let rise = total.saturating_sub(before.get(cause).copied().unwrap_or(0));
                if rise > 0 {
                    let count = record.intervals.entry(number).or_default().counts.entry(cause.clone()).or_default();
                    *count = count.saturating_add(rise);
                }
            }
            record.intervals.retain(|other, _| other.abs_diff(number) < INTERVALS);
            record.pcscfs.retain(|it| it.process != self.process && it.age(now) < FORGET_AFTER);
            if is_staying {
                let (process, address) = (self.process, self.address.clone());
                record.pcscfs.push(PcscfHeartbeat { process, address, at: now.as_millis(), totals: totals.clone() });
                record.pcscfs.drain(..record.pcscfs.len().saturating_sub(MAX_PCSCFS));
            }
            if let Some(replicas) = &replicas {
                record.replicas.clone_from(replicas);
            }
            Ok::<_, StoreError>(Update::Write(Change::put(record).ttl(LIFETIME), ()))
        };
        self.table.update(ID, change).await?;
        self.written = totals;
        Ok(())
    }
}

impl PcscfHeartbeat {
    fn age(&self, now: UnixTime) -> Duration {
        now.since(UnixTime::from_millis(self.at))
    }
}

/// What the P-CSCFs have written lately.
pub async fn read_activity(store: &Store, now: UnixTime) -> Result<Activity, StoreError> {
    let Heartbeats { pcscfs, replicas, intervals: mut stored } =
        store.table::<Heartbeats>().get(ID).await?.record.unwrap_or_default();
    let remembered = pcscfs.into_iter().filter(|it| it.age(now) < FORGET_AFTER);
    let mut pcscfs: Vec<_> = remembered.map(|it| Pcscf { alive: it.age(now) < SILENCE, address: it.address }).collect();
    pcscfs.sort_by(|one, other| one.address.cmp(&other.address));
    let groups = if pcscfs.iter().any(|pcscf| pcscf.alive) { grouped(replicas) } else { Vec::new() };
    let interval = |number: u64| {
        let counts = stored.remove(&number).unwrap_or_default().counts;
        let registered = counts.get(Cause::Registered.label()).copied().unwrap_or(0);
        let is_failure = |(label, _): &(String, u64)| Cause::from_label(label).is_none_or(Cause::is_failure);
        let start = UnixTime::from_millis(number * INTERVAL.as_secs() * 1000).to_string();
        Interval { start, registered, failures: counts.into_iter().filter(is_failure).collect() }
    };
    let intervals = (interval_at(now).saturating_sub(INTERVALS - 1)..=interval_at(now)).map(interval).collect();
    Ok(Activity { pcscfs, groups, interval_seconds: INTERVAL.as_secs(), intervals })
}

fn grouped(replicas: Vec<ReplicaStatus>) -> Vec<Group> {
    let mut groups: Vec<Group> = Vec::new();
    for ReplicaStatus { role, group: name, failed, address, answers } in replicas {
        let replica = address.map(|address| Replica { address, answers });
        match groups.last_mut().filter(|group| group.role == role && group.name == name) {
            Some(group) => group.replicas.extend(replica),
            None => groups.push(Group { role, name, failed, replicas: replica.into_iter().collect() }),
        }
    }
    groups
}

fn interval_at(time: UnixTime) -> u64 {
    time.as_millis() / 1000 / INTERVAL.as_secs()
}

fn shortened(name: &str) -> String {
    name.chars().take(MAX_NAME_CHARS).collect()
}
