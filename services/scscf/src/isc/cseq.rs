//! The CSeq of third-party REGISTERs, which must rise for as long as their Call-ID is used (RFC 3261 §10.2).
//!
//! It follows the clock, so it also rises after a deregistration, a move to another pool or a loss of the store. A
//! short-lived record keeps apart the requests of one second, and those of replicas whose clocks differ.

use std::time::Duration;

use ims_runtime::UnixTime;
use ims_store::{Change, Table, Update};

use crate::Result;
use crate::record::CseqCounter;

/// The start of 2025, in seconds since 1970. Counted from there, a CSeq stays below 2^31 until 2093.
const EPOCH: u64 = 1_735_689_600;
/// How far one replica's clock may be behind another's.
const CLOCK_SKEW: Duration = Duration::from_secs(30);

/// Returns the first of `count` numbers that are above all earlier ones for this set.
pub(super) async fn reserve_cseqs(table: &Table<CseqCounter>, now: UnixTime, set: &str, count: u32) -> Result<u32> {
    let by_clock = (now.as_millis() / 1000).saturating_sub(EPOCH) as u32;
    let reserve = |stored: Option<CseqCounter>| {
        let first = stored.map_or(1, |it| it.next).max(by_clock);
        let next = first.saturating_add(count);
        let ttl = Duration::from_secs((next - by_clock).into()) + CLOCK_SKEW;
        Ok(Update::Write(Change::put(CseqCounter { next }).ttl(ttl), first))
    };
    table.update(set, reserve).await
}
