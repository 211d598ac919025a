//! The branch parameter of our Via (RFC 3261 §8.1.1.7, §16.6 step 8).

use std::fmt;

use super::MAGIC_COOKIE;

/// Six bits a character, because each hop's branch is repeated in every response and in all later hops.
const DIGITS: &[u8; 64] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz-_";
const RANDOM_DIGITS: usize = 11;
const MARK_DIGITS: usize = 5;
/// The bits of a loop mark that a branch has room for.
pub(crate) const MARK_MASK: u32 = (1 << (6 * MARK_DIGITS)) - 1;

/// The cookie, 64 random bits and, in a request that we forward, the second part of RFC 5393 §4.2.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct BranchId {
    pub(crate) random: u64,
    pub(crate) loop_mark: Option<u32>,
}

impl BranchId {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (random, mark) = text.strip_prefix(MAGIC_COOKIE)?.split_at_checked(RANDOM_DIGITS)?;
        let loop_mark = match mark.len() {
            0 => None,
            MARK_DIGITS => Some(read(mark)?.try_into().ok()?),
            _ => return None,
        };
        Some(Self { random: read(random)?, loop_mark })
    }
}

impl fmt::Display for BranchId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(MAGIC_COOKIE)?;
        write::<RANDOM_DIGITS>(f, self.random)?;
        self.loop_mark.map_or(Ok(()), |mark| write::<MARK_DIGITS>(f, mark.into()))
    }
}

fn read(digits: &str) -> Option<u64> {
    digits.bytes().try_fold(0, |sum: u64, digit| Some(sum.checked_mul(64)? + memchr::memchr(digit, DIGITS)? as u64))
}

fn write<const N: usize>(f: &mut fmt::Formatter<'_>, number: u64) -> fmt::Result {
    let digits: [u8; N] = std::array::from_fn(|at| DIGITS[(number >> (6 * (N - 1 - at)) & 63) as usize]);
    f.write_str(str::from_utf8(&digits).map_err(|_| fmt::Error)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_branch_is_short_and_reads_back() {
        for (random, loop_mark, length) in [(0, None, 18), (u64::MAX, Some(MARK_MASK), 23), (1 << 63, Some(0), 23)] {
            let text = BranchId { random, loop_mark }.to_string();
            assert_eq!((BranchId::parse(&text), text.len()), (Some(BranchId { random, loop_mark }), length));
        }
        assert_eq!(BranchId::parse("z9hG4bK___________"), None);
    }
}
