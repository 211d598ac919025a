//! Rate limit on password guesses against one user, counted by source so that it cannot lock the user out.
//!
//! Only an answer to the open challenge counts against its source, since only that proves that the address is not
//! forged.

use std::time::Duration;

use ims_runtime::UnixTime;

use super::Guesses;
use super::schema::guesses::Source;

/// Shorter than the lifetime of a record that has a stored answer.
const WINDOW: Duration = Duration::from_secs(30);
const PER_SOURCE: u32 = 5;
/// Once all sources together have made this many guesses, each source gets only one.
const UNDER_ATTACK: u32 = 20;
const MAX_SOURCES: usize = 64;

impl Guesses {
    /// The source of all responses to a nonce other than the open one, since their address may be forged.
    pub const BLIND: u64 = 0;

    /// Counts a guess, or says how many seconds its source must wait. `is_known` is a source at which the user is
    /// registered, for which there is always room.
    pub fn make(&mut self, id: u64, is_known: bool, now: UnixTime) -> Result<(), u64> {
        self.forget_old(now);
        let wait = |source: &Source| (source.until - now.as_millis()).div_ceil(1000);
        let is_attack = self.sources.iter().map(|source| source.count).sum::<u32>() >= UNDER_ATTACK;
        let is_full = self.sources.len() >= if is_known { 2 * MAX_SOURCES } else { MAX_SOURCES };
        match self.sources.iter_mut().find(|source| source.id == id) {
            Some(source) if is_attack || source.count >= PER_SOURCE => return Err(wait(source)),
            Some(source) => source.count += 1,
            None if is_full => return Err(wait(&self.sources[0])),
            None => self.sources.push(Source { id, count: 1, until: (now + WINDOW).as_millis() }),
        }
        Ok(())
    }

    /// Cancels the last guess of this source, which was right.
    pub fn take_back(&mut self, id: u64) {
        self.sources.iter_mut().filter(|source| source.id == id).for_each(|source| source.count -= 1);
        self.sources.retain(|source| source.count > 0);
    }

    pub(super) fn forget_old(&mut self, now: UnixTime) {
        self.sources.retain(|source| source.until > now.as_millis());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_number_of_sources_get_few_guesses_and_a_known_one_is_still_admitted() {
        let (mut guesses, now) = (Guesses::default(), UnixTime::from_millis(0));
        let tries = (1..=1000).flat_map(|source| [source; 10]);
        assert_eq!(tries.filter(|&source| guesses.make(source, false, now).is_ok()).count(), 80);
        assert_eq!(guesses.make(2000, false, now), Err(30));
        assert_eq!(guesses.make(2000, true, now), Ok(()));
        assert_eq!(guesses.make(1, false, now + WINDOW), Ok(()));
    }
}
