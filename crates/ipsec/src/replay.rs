//! The anti-replay window, which refuses a sequence number seen before (RFC 4303 §3.4.3).

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ReplayWindow {
    highest: u32,
    /// Bit n is set when `highest - n` must be refused.
    seen: u64,
}

impl ReplayWindow {
    /// How many numbers, up to the highest, are told apart. Older ones are refused.
    pub const SIZE: u32 = u64::BITS;

    /// A window that refuses `floor` and all below it. A new association starts above 0.
    pub fn above(floor: u32) -> Self {
        Self { highest: floor, seen: u64::MAX }
    }

    /// The highest number accepted. A window made [`above`](Self::above) it refuses all that this one has accepted.
    pub fn highest(&self) -> u32 {
        self.highest
    }

    /// Records `sequence` and says whether it is new. Only an authenticated number may be given.
    #[must_use]
    pub fn accept(&mut self, sequence: u32) -> bool {
        if sequence > self.highest {
            self.seen = self.seen.checked_shl(sequence - self.highest).unwrap_or(0) | 1;
            self.highest = sequence;
            return true;
        }
        let Some(bit) = 1u64.checked_shl(self.highest - sequence) else { return false };
        let new = self.seen & bit == 0;
        self.seen |= bit;
        new
    }
}
