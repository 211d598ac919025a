//! The branch parameter of our Via (RFC 3261 §8.1.1.7, §16.6 step 8).

use std::fmt;

use super::MAGIC_COOKIE;

/// The cookie, 64 random bits and, in a request that we forward, the second part of RFC 5393 §4.2.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct BranchId {
    pub(crate) random: u64,
    pub(crate) loop_mark: Option<u32>,
}

impl BranchId {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (random, rest) = text.strip_prefix(MAGIC_COOKIE)?.split_at_checked(16)?;
        let loop_mark = match rest {
            "" => None,
            _ => Some(u32::from_str_radix(rest.strip_prefix('.')?, 16).ok()?),
        };
        Some(Self { random: u64::from_str_radix(random, 16).ok()?, loop_mark })
    }
}

impl fmt::Display for BranchId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{MAGIC_COOKIE}{:016x}", self.random)?;
        self.loop_mark.map_or(Ok(()), |mark| write!(f, ".{mark:08x}"))
    }
}
