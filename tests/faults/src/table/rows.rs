//! The rows: each fault, and what must hold under it.

use super::faults::Fault;
use super::overload;
use crate::lab::Mode;
use crate::lab::Role::{Hss, Icscf, Pcscf, Scscf};

#[derive(Clone, Copy)]
pub struct Entry {
    pub name: &'static str,
    pub title: &'static str,
    pub in_short_form: bool,
}

/// One that the checker judges.
pub struct Row {
    pub entry: Entry,
    pub fault: Fault,
    pub demand: Demand,
}

pub fn entries() -> impl Iterator<Item = Entry> {
    let last = Entry { name: overload::NAME, title: overload::TITLE, in_short_form: false };
    ROWS.iter().map(|row| row.entry).chain([last])
}

/// Each demands that no operation fails but those that the fault allows, and that no phone stays in doubt. All but the
/// last also demand that the checker finds no violation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Demand {
    /// No operation takes 2 s.
    Unnoticed,
    /// Operations may be slow while the fault lasts.
    NothingLost,
    /// The same, and no MESSAGE comes twice.
    NothingWrong,
    /// With restoration off, the checker must find registrations lost.
    Losses,
}

const fn short(name: &'static str, title: &'static str, fault: Fault, demand: Demand) -> Row {
    Row { entry: Entry { name, title, in_short_form: true }, fault, demand }
}

const fn full(name: &'static str, title: &'static str, fault: Fault, demand: Demand) -> Row {
    Row { entry: Entry { name, title, in_short_form: false }, fault, demand }
}

pub const ROWS: &[Row] = {
    use Demand::{Losses, NothingLost, NothingWrong, Unnoticed};
    use Fault::{
        ClockAhead, ClockBack, CutOff, Damage, FailOver, Flush, FlushUnrestored, Freeze, HssDown, Impair, Kill,
        KillChallenged, PoolDies, PoolFrozen, PoolReturns, Quiet, ShardLost, Snapshot, StaleFailOver, StateDown,
        StateFrozen, SubscribersDown, WrongKey,
    };
    &[
        full("none", "None", Quiet, Unnoticed),
        full("kill-scscf", "`kill -9` of an S-CSCF", Kill(Scscf), Unnoticed),
        short("kill-icscf", "`kill -9` of an I-CSCF", Kill(Icscf), Unnoticed),
        short("kill-hss", "`kill -9` of an HSS", Kill(Hss), Unnoticed),
        short("challenged-scscf", "S-CSCF killed between 401 and answer", KillChallenged(Scscf), Unnoticed),
        full("challenged-icscf", "I-CSCF killed between 401 and answer", KillChallenged(Icscf), Unnoticed),
        full("challenged-hss", "HSS killed between 401 and answer", KillChallenged(Hss), Unnoticed),
        short("freeze-scscf", "S-CSCF frozen, then back", Freeze(Scscf), Unnoticed),
        full("freeze-icscf", "I-CSCF frozen, then back", Freeze(Icscf), Unnoticed),
        full("freeze-hss", "HSS frozen, then back", Freeze(Hss), Unnoticed),
        full("cut-scscf", "S-CSCF cut off, then back", CutOff(Scscf), Unnoticed),
        full("cut-icscf", "I-CSCF cut off, then back", CutOff(Icscf), Unnoticed),
        short("cut-hss", "HSS cut off, then back", CutOff(Hss), Unnoticed),
        short("kill-pcscf", "`kill -9` of a P-CSCF, then back", Kill(Pcscf), NothingLost),
        short("pool-dies", "A pool dies", PoolDies, NothingLost),
        full("pool-returns", "A pool dies, then is back with old state", PoolReturns, NothingLost),
        full("pool-frozen", "A pool frozen, then back", PoolFrozen, NothingLost),
        short("flush", "State store flushed", Flush, NothingLost),
        short("flush-unrestored", "The same with `--restoration=false`", FlushUnrestored, Losses),
        short("sentinel", "Sentinel failover", FailOver(Mode::Sentinel), NothingLost),
        short("cluster", "A Cluster master dies", FailOver(Mode::Cluster), NothingLost),
        full("sentinel-behind", "Sentinel failover without waiting writes", StaleFailOver, NothingLost),
        full("shard-lost", "A Cluster shard of the state store lost", ShardLost, NothingLost),
        short("snapshot", "State store back from an older snapshot", Snapshot, NothingLost),
        short("state-down", "State store down, during calls", StateDown, NothingLost),
        full("state-frozen", "State store frozen, during calls", StateFrozen, NothingLost),
        full("subscribers-down", "Subscriber store down, with new calls", SubscribersDown, NothingLost),
        short("hss-down", "Every HSS dead, with new calls", HssDown, NothingLost),
        short("damage", "Damaged records, and P-CSCFs restarted", Damage, NothingLost),
        full("wrong-key", "An S-CSCF with a wrong sealing key", WrongKey, Unnoticed),
        full("clock-back-pcscf", "A P-CSCF's clock 20 s back", ClockBack(Pcscf), Unnoticed),
        full("clock-back-scscf", "An S-CSCF's clock 20 s back", ClockBack(Scscf), Unnoticed),
        full("clock-ahead-pcscf", "A P-CSCF's clock a day ahead", ClockAhead(Pcscf), Unnoticed),
        short("clock-ahead-scscf", "An S-CSCF's clock a day ahead", ClockAhead(Scscf), Unnoticed),
        short("loss", "10% loss, duplicates and reordering", Impair, NothingWrong),
    ]
};
