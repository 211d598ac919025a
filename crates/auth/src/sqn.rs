//! AKA sequence numbers, laid out as SEQ‖IND (TS 33.102 Annex C).

use std::fmt;
use std::str::FromStr;

use crate::error::{ValueError, check_hex};

/// A 48-bit sequence number. It reads and prints as hex.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sqn(u64);

/// The low bits of an SQN. A card keeps one counter for each value, so issuers that use different values do not
/// invalidate each other's vectors.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ind {
    bits: u8,
    value: u16,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the sequence numbers of this card are used up")]
pub struct SqnExhausted;

impl Ind {
    /// The length that TS 33.102 Annex C.3 suggests, and that most cards have.
    pub const DEFAULT_BITS: u8 = 5;
    const MAX_BITS: u8 = 10;

    /// The index `value` in an IND field of `bits` bits.
    pub fn new(bits: u8, value: u16) -> Result<Self, ValueError> {
        if bits > Self::MAX_BITS {
            return Err(ValueError::TooLarge { name: "the length of IND", max: Self::MAX_BITS.into() });
        }
        let max = (1 << bits) - 1;
        if value > max {
            return Err(ValueError::TooLarge { name: "IND", max: max.into() });
        }
        Ok(Self { bits, value })
    }

    pub fn bits(self) -> u8 {
        self.bits
    }
}

impl Default for Ind {
    fn default() -> Self {
        Self { bits: Self::DEFAULT_BITS, value: 0 }
    }
}

impl Sqn {
    pub const ZERO: Self = Self(0);
    pub const MAX: Self = Self((1 << 48) - 1);
    /// Δ: how far SEQ may jump ahead of the highest that a card has accepted (TS 33.102 Annex C.2.1, C.3).
    pub const DELTA: u64 = 1 << 28;

    pub fn new(value: u64) -> Result<Self, ValueError> {
        if value > Self::MAX.0 { Err(ValueError::TooLarge { name: "SQN", max: Self::MAX.0 }) } else { Ok(Self(value)) }
    }

    pub fn get(self) -> u64 {
        self.0
    }

    /// The SQN to issue after this one: the next SEQ, with `ind`. It is greater than `self` whatever IND `self` had.
    pub fn next(self, ind: Ind) -> Result<Self, SqnExhausted> {
        Self::new((self.seq(ind.bits) + 1) << ind.bits | u64::from(ind.value)).map_err(|_| SqnExhausted)
    }

    /// The counter above an IND field of `ind_bits` bits.
    pub fn seq(self, ind_bits: u8) -> u64 {
        self.0.unbounded_shr(ind_bits.into())
    }

    pub(crate) fn ind(self, ind_bits: u8) -> usize {
        (self.0 & ((1 << ind_bits) - 1)) as usize
    }

    pub(crate) fn from_bytes([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self(u64::from_be_bytes([0, 0, a, b, c, d, e, f]))
    }

    pub(crate) fn to_bytes(self) -> [u8; 6] {
        let [_, _, bytes @ ..] = self.0.to_be_bytes();
        bytes
    }
}

impl FromStr for Sqn {
    type Err = ValueError;

    /// Reads up to 12 hex digits; leading zeros may be left out.
    fn from_str(text: &str) -> Result<Self, ValueError> {
        check_hex("SQN", text)?;
        match u64::from_str_radix(text, 16) {
            Ok(value) if text.len() <= 12 => Ok(Self(value)),
            _ => Err(ValueError::Digits { name: "SQN", expected: 12, found: text.len() }),
        }
    }
}

impl fmt::Display for Sqn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:012x}", self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn next_steps_seq_and_sets_ind() {
        assert_eq!(Sqn(0x3f).next(Ind::new(5, 2).unwrap()), Ok(Sqn(0x42)));
        assert_eq!(Sqn(7).next(Ind::new(0, 0).unwrap()), Ok(Sqn(8)));
    }

    #[test]
    fn next_is_greater_whichever_ind_came_before() {
        for (current, ind) in (0..128).flat_map(|current| (0..32).map(move |ind| (Sqn(current), ind))) {
            assert!(current.next(Ind::new(5, ind).unwrap()).unwrap() > current);
        }
    }

    #[test]
    fn the_last_seq_has_no_successor() {
        assert_eq!(Sqn(Sqn::MAX.0 - 31).next(Ind::default()), Err(SqnExhausted));
        assert_eq!(Sqn(Sqn::MAX.0 - 32).next(Ind::default()), Ok(Sqn(Sqn::MAX.0 - 31)));
    }

    #[test]
    fn values_out_of_range_are_refused() {
        assert_eq!(Ind::new(5, 32).unwrap_err().to_string(), "IND must be at most 31");
        assert!(Ind::new(11, 0).is_err());
        assert!(Sqn::new(1 << 48).is_err());
        for text in ["", "+1", "1000000000000"] {
            assert!(text.parse::<Sqn>().is_err(), "{text}");
        }
        assert_eq!("2A".parse::<Sqn>().unwrap().to_string(), "00000000002a");
    }
}
