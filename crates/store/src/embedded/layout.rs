//! Records, timers, lifetimes and tallies laid out in one ordered map of bytes, the same in memory and in a file.
//!
//! | Key | Value |
//! |---|---|
//! | `r` TABLE ID | due time, end of life, stored value |
//! | `t` TABLE DUE ID | nothing: the timers of a table, in order |
//! | `x` END RECORD-KEY | nothing: the lifetimes of all tables, in order |
//! | `n` TABLE | the tally |
//!
//! TABLE is `PREFIX:KIND:`. Numbers are eight bytes, big-endian, so that they sort.

use std::ops::Bound;

use ims_runtime::UnixTime;

use crate::keys::KeyNames;
use crate::raw::{RawRecord, SET_ASIDE_TTL, TimerClaim, Write, Written};

pub(super) type Result<T> = std::result::Result<T, redb::Error>;
pub(super) type Pair = (Vec<u8>, Vec<u8>);

/// Each write frees up to this many expired records, and adds at most one, so they cannot pile up.
const SWEEP: usize = 16;
const NEVER: u64 = u64::MAX;

pub(super) trait Map {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;
    /// The first `limit` pairs from `start` up to but not including `end`.
    fn range(&self, start: Bound<&[u8]>, end: &[u8], limit: usize) -> Result<Vec<Pair>>;
}

pub(super) trait MapMut: Map {
    fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<()>;
    fn remove(&mut self, key: &[u8]) -> Result<()>;
}

/// A stored value with the times under which it is indexed.
struct Row {
    due: u64,
    end: u64,
    value: Vec<u8>,
}

impl Row {
    /// A row too short for its times gives an empty value, which its reader reports as damage.
    fn parse(bytes: &[u8]) -> Self {
        match bytes.as_chunks().0 {
            [due, end, ..] => {
                Self { due: u64::from_be_bytes(*due), end: u64::from_be_bytes(*end), value: bytes[16..].to_vec() }
            }
            _ => Self { due: NEVER, end: NEVER, value: Vec::new() },
        }
    }

    fn to_bytes(&self) -> Vec<u8> {
        [&self.due.to_be_bytes()[..], &self.end.to_be_bytes(), &self.value].concat()
    }

    fn is_alive(&self, now: UnixTime) -> bool {
        now.as_millis() < self.end
    }
}

/// The name, without the prefix, of a pair that is a live record or a tally other than zero.
pub(super) fn describe(key: &[u8], value: &[u8], now: UnixTime) -> Option<String> {
    let name = text(key).split_once(':')?.1.to_owned();
    match key.first()? {
        b'r' if Row::parse(value).is_alive(now) => Some(name),
        b'n' if value.iter().any(|byte| *byte != 0) => Some(name + "/tally"),
        _ => None,
    }
}

/// Overwrites the stored value in a row with bytes that are no record, and leaves its times.
pub(super) fn damage(row: &mut Vec<u8>) {
    *row = Row { value: b"not a record".into(), ..Row::parse(row) }.to_bytes();
}

/// One table's part of the map, at one instant.
pub(super) struct Layout {
    table: Vec<u8>,
    now: UnixTime,
}

impl Layout {
    pub fn new(names: &KeyNames, now: UnixTime) -> Self {
        Self { table: names.unsharded().into_bytes(), now }
    }

    pub fn get(&self, map: &dyn Map, id: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.live(self.row(map, id)?))
    }

    pub fn write(&self, map: &mut dyn MapMut, id: &str, write: Write) -> Result<Written> {
        let old = self.row(map, id)?;
        let found = old.as_ref().filter(|row| row.is_alive(self.now)).map(|row| &row.value[..]);
        let guard_holds = match &write.guard {
            Some((names, revision)) => revision.matches(Self::new(names, self.now).get(map, id)?.as_deref()),
            None => true,
        };
        if !guard_holds || write.expected.is_some_and(|expected| !expected.matches(found)) {
            return Ok(Written::Conflict(found.map(Vec::from)));
        }
        let due = write.timer.map_or(NEVER, UnixTime::as_millis);
        let end = write.ttl.map_or(NEVER, |ttl| (self.now + ttl).as_millis());
        self.replace(map, id, old.as_ref(), write.value.map(|value| Row { due, end, value }).as_ref())?;
        if write.tally != 0 {
            let tally = self.tally(map)?.saturating_add(write.tally);
            map.insert(&self.tally_key(), &tally.to_be_bytes())?;
        }
        self.sweep(map)?;
        Ok(Written::Done)
    }

    pub fn set_aside(&self, map: &mut dyn MapMut, id: &str, value: Vec<u8>, aside: &Self) -> Result<Written> {
        let found = self.get(map, id)?;
        if found.as_ref() != Some(&value) {
            return Ok(Written::Conflict(found));
        }
        aside.write(map, id, Write { value: found, ttl: Some(SET_ASIDE_TTL), ..Write::DELETE })?;
        self.write(map, id, Write::DELETE)
    }

    /// Entries in order of id.
    pub fn scan(&self, map: &dyn Map, after: Option<&str>, limit: usize) -> Result<Vec<RawRecord>> {
        let (stem, start) = (self.record_key(""), self.record_key(after.unwrap_or_default()));
        let start = if after.is_some() { Bound::Excluded(&start[..]) } else { Bound::Included(&start[..]) };
        // No UTF-8 text holds the byte ff.
        let pairs = map.range(start, &[&stem[..], &[0xff]].concat(), limit)?;
        Ok(pairs.iter().map(|(key, row)| (text(&key[stem.len()..]), self.live(Some(Row::parse(row))))).collect())
    }

    pub fn claim(&self, map: &mut dyn MapMut, claim: TimerClaim) -> Result<Vec<RawRecord>> {
        self.sweep(map)?;
        let (start, end) = (self.timer_key(0, ""), self.timer_key(claim.now.as_millis().saturating_add(1), ""));
        let mut claimed = Vec::new();
        for (key, _) in map.range(Bound::Included(&start), &end, claim.limit)? {
            let id = text(key.get(start.len()..).unwrap_or_default());
            map.remove(&key)?;
            let leased = self.row(map, &id)?.filter(|row| row.is_alive(self.now));
            let leased = leased.map(|row| Row { due: claim.until.map_or(row.due, UnixTime::as_millis), ..row });
            if leased.is_some() {
                self.replace(map, &id, None, leased.as_ref())?;
            }
            claimed.push((id, leased.map(|row| row.value)));
        }
        Ok(claimed)
    }

    pub fn tally(&self, map: &dyn Map) -> Result<i64> {
        Ok(map.get(&self.tally_key())?.and_then(|bytes| bytes.try_into().ok()).map_or(0, i64::from_be_bytes))
    }

    /// Stores or removes a row, and keeps both indexes in step with it.
    fn replace(&self, map: &mut dyn MapMut, id: &str, old: Option<&Row>, new: Option<&Row>) -> Result<()> {
        let key = self.record_key(id);
        let index_keys = |row: &Row| {
            let timer = (row.due != NEVER).then(|| self.timer_key(row.due, id));
            timer.into_iter().chain((row.end != NEVER).then(|| lifetime_key(row.end, &key)))
        };
        old.into_iter().flat_map(index_keys).try_for_each(|index| map.remove(&index))?;
        new.into_iter().flat_map(index_keys).try_for_each(|index| map.insert(&index, &[]))?;
        match new {
            Some(row) => map.insert(&key, &row.to_bytes()),
            None => map.remove(&key),
        }
    }

    /// Frees expired records of any table, with their timers.
    fn sweep(&self, map: &mut dyn MapMut) -> Result<()> {
        let (start, end) = (lifetime_key(0, &[]), lifetime_key(self.now.as_millis().saturating_add(1), &[]));
        for (key, _) in map.range(Bound::Included(&start), &end, SWEEP)? {
            map.remove(&key)?;
            // After the `r` comes TABLE, which ends at its second colon.
            let name = text(key.get(start.len() + 1..).unwrap_or_default());
            let Some((colon, _)) = name.match_indices(':').nth(1) else { continue };
            let (table, id) = name.split_at(colon + 1);
            let owner = Self { table: table.into(), now: self.now };
            let dead = owner.row(map, id)?;
            owner.replace(map, id, dead.as_ref(), None)?;
        }
        Ok(())
    }

    fn row(&self, map: &dyn Map, id: &str) -> Result<Option<Row>> {
        Ok(map.get(&self.record_key(id))?.as_deref().map(Row::parse))
    }

    fn live(&self, row: Option<Row>) -> Option<Vec<u8>> {
        row.filter(|row| row.is_alive(self.now)).map(|row| row.value)
    }

    fn record_key(&self, id: &str) -> Vec<u8> {
        [b"r", &self.table[..], id.as_bytes()].concat()
    }

    fn timer_key(&self, due: u64, id: &str) -> Vec<u8> {
        [b"t", &self.table[..], &due.to_be_bytes(), id.as_bytes()].concat()
    }

    fn tally_key(&self) -> Vec<u8> {
        [b"n", &self.table[..]].concat()
    }
}

fn lifetime_key(end: u64, record_key: &[u8]) -> Vec<u8> {
    [b"x", &end.to_be_bytes()[..], record_key].concat()
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::time::Duration;

    use super::*;

    fn at(kind: &str, millis: u64) -> Layout {
        Layout::new(&KeyNames::new("ims", kind, None), UnixTime::from_millis(millis))
    }

    fn one_record() -> BTreeMap<Vec<u8>, Vec<u8>> {
        let (timer, ttl) = (Some(UnixTime::from_millis(9)), Some(Duration::from_millis(5)));
        let write = Write { value: Some(b"value".into()), timer, ttl, tally: 2, ..Write::DELETE };
        let mut map = BTreeMap::new();
        assert_eq!(at("note", 1).write(&mut map, "a:b", write).unwrap(), Written::Done);
        map
    }

    #[test]
    fn the_layout_of_format_1_does_not_change() {
        let expected: [(&[u8], &[u8]); 4] = [
            (b"nims:note:", b"\0\0\0\0\0\0\0\x02"),
            (b"rims:note:a:b", b"\0\0\0\0\0\0\0\x09\0\0\0\0\0\0\0\x06value"),
            (b"tims:note:\0\0\0\0\0\0\0\x09a:b", b""),
            (b"x\0\0\0\0\0\0\0\x06rims:note:a:b", b""),
        ];
        assert_eq!(one_record(), expected.map(|(key, value)| (key.to_vec(), value.to_vec())).into());
    }

    #[test]
    fn a_write_to_any_table_frees_dead_records_and_their_timers() {
        let mut map = one_record();
        assert_eq!(at("other", 6).write(&mut map, "c", Write::DELETE).unwrap(), Written::Done);
        assert_eq!(map.into_keys().collect::<Vec<_>>(), [b"nims:note:"]);
    }
}
