//! Key names. They are part of the stored format: after a change, no record written before could be found.
//!
//! | Key | Holds |
//! |---|---|
//! | `PREFIX:{SHARD}:KIND:ID` | a record |
//! | `PREFIX:{SHARD}:KIND/timers` | a sorted set of ids by due time |
//! | `PREFIX:{SHARD}:KIND/tally` | the shard's part of the tally |
//! | `PREFIX:{SHARD}:KIND/damaged:ID` | a damaged record that was set aside |
//! | `PREFIX:{SHARD}:/epoch` | the epoch of the master whose first shard this is |
//!
//! Redis Cluster hashes only the first pair of braces, so a record shares a slot with its timer and tally. The id is
//! untrusted text, but it comes last, where it cannot alter the slot or the kind. Everything before it is escaped.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, utf8_percent_encode};

/// One of the fixed parts into which every table is divided.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Shard(u8);

impl Shard {
    pub const COUNT: u8 = 128;

    /// The hash is folded because its low bits alone mix poorly.
    pub fn of(id: &str) -> Self {
        Self(fnv(id).to_be_bytes().into_iter().fold(0, |folded, byte| folded ^ byte) % Self::COUNT)
    }

    pub fn all() -> impl Iterator<Item = Self> + Clone {
        (0..Self::COUNT).map(Self)
    }

    pub fn index(self) -> usize {
        self.0.into()
    }

    /// Its bit in a bitmap of shards.
    pub fn bit(self) -> u128 {
        1 << self.0
    }

    /// The Redis Cluster slot of its keys: the XMODEM CRC-16 of the hash tag, modulo 16384.
    pub fn slot(self) -> u16 {
        let shift = |crc: u16, _| if crc & 0x8000 == 0 { crc << 1 } else { (crc << 1) ^ 0x1021 };
        self.tag().into_iter().fold(0, |crc, byte| (0..8).fold(crc ^ (u16::from(byte) << 8), shift)) % 16384
    }

    fn tag(self) -> [u8; 2] {
        let mut digits = [0; 2];
        hex::encode_to_slice([self.0], &mut digits).expect("a byte is two hex digits");
        digits
    }
}

/// 32-bit FNV-1a.
pub(crate) fn fnv(text: &str) -> u32 {
    text.bytes().fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}

/// The names that belong to one table.
#[derive(Debug)]
pub(crate) struct KeyNames {
    prefix: String,
    kind: String,
}

impl KeyNames {
    pub fn new(prefix: &str, kind: &str, scope: Option<&str>) -> Self {
        let kind = match scope {
            Some(scope) => format!("{}@{}", escaped(kind), escaped(scope)),
            None => escaped(kind).to_string(),
        };
        Self { prefix: escaped(prefix).to_string(), kind }
    }

    /// Where this table's damaged records are set aside.
    pub fn damaged(&self) -> Self {
        Self { prefix: self.prefix.clone(), kind: format!("{}/damaged", self.kind) }
    }

    pub fn record(&self, id: &str) -> String {
        self.key(Shard::of(id), ":", id)
    }

    /// What the keys of a shard's records start with.
    pub fn stem(&self, shard: Shard) -> String {
        self.key(shard, ":", "")
    }

    pub fn timers(&self, shard: Shard) -> String {
        self.key(shard, "/", "timers")
    }

    pub fn tally(&self, shard: Shard) -> String {
        self.key(shard, "/", "tally")
    }

    /// A `SCAN` pattern for this table's records and nothing else.
    pub fn pattern(&self) -> String {
        format!("{}:{{??}}:{}:*", self.prefix, self.kind)
    }

    /// The id in a key that matches [`Self::pattern`].
    pub fn id_in<'k>(&self, key: &'k str) -> Option<&'k str> {
        key.splitn(4, ':').nth(3)
    }

    /// `PREFIX:KIND:`, for stores that have no shards.
    pub fn unsharded(&self) -> String {
        [&self.prefix, ":", &self.kind, ":"].concat()
    }

    fn key(&self, shard: Shard, separator: &str, tail: &str) -> String {
        let mut key = String::with_capacity(self.prefix.len() + ":{00}:/".len() + self.kind.len() + tail.len());
        key.extend([&self.prefix, ":{"]);
        key.extend(shard.tag().map(char::from));
        key.extend(["}:", &self.kind, separator, tail]);
        key
    }
}

pub(crate) fn epoch(prefix: &str, shard: Shard) -> String {
    KeyNames::new(prefix, "", None).key(shard, "/", "epoch")
}

/// A key that is never set. Deleting it tests whether the server accepts writes.
pub(crate) fn probe(prefix: &str) -> String {
    format!("{}:probe", escaped(prefix))
}

/// Percent-encodes whatever could be taken for a separator, a hash tag or a pattern.
fn escaped(text: &str) -> PercentEncode<'_> {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(text, RESERVED)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_names_of_format_1_do_not_change() {
        // The published FNV-1a hash of "foobar" is bf9cf968, which folds to b2, and so to shard 32 in hex.
        let (names, shard) = (KeyNames::new("ims", "binding", None), Shard::of("foobar"));
        assert_eq!(names.record("foobar"), "ims:{32}:binding:foobar");
        assert_eq!(names.timers(shard), "ims:{32}:binding/timers");
        assert_eq!(names.tally(shard), "ims:{32}:binding/tally");
        let scoped = KeyNames::new("ims", "binding", Some("sip:scscf.test"));
        assert_eq!(scoped.record("foobar"), "ims:{32}:binding@sip%3Ascscf.test:foobar");
        assert_eq!(scoped.unsharded(), "ims:binding@sip%3Ascscf.test:");
    }

    #[test]
    fn a_prefix_or_scope_cannot_hold_a_tag_or_a_pattern() {
        assert_eq!(KeyNames::new("{a}", "k", Some("*:[")).pattern(), "%7Ba%7D:{??}:k@%2A%3A%5B:*");
    }

    #[test]
    fn consecutive_imsis_spread_over_all_shards() {
        let mut counts = [0; Shard::COUNT as usize];
        (0..12_800).for_each(|n| counts[usize::from(Shard::of(&format!("00101{n:010}@ims.test")).0)] += 1);
        assert!(counts.iter().all(|count| (50..150).contains(count)), "{counts:?}");
    }
}
