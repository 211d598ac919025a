//! Makes pages of a fixed size from `SCAN`, which takes a size only as a hint and counts the keys of other tables too.
//!
//! A listing makes one pass over each master. A position means nothing to another server, so a pass begins again
//! if its master or that master's shards change.

use super::connection::CommandAttempt;
use super::router::{OperationMetrics, Router};
use crate::StoreError;
use crate::keys::{KeyNames, Shard, fnv};
use crate::raw::{RawPage, id_from_cursor};

/// How many keys one `SCAN` looks at: about a millisecond of the server's time.
const MAX_STRIDE: usize = 1000;
/// A page of a sparse table is returned short after this many.
const MAX_SCANS: usize = 100;

#[derive(Clone, Copy)]
struct ScanProgress {
    /// The shards that no finished pass has covered, as a set of [`Shard::bit`].
    remaining: u128,
    /// The `SCAN` cursor of the current pass, which is over the master of the first remaining shard.
    position: u64,
    /// A digest of that master and its shards, unless there is only ever one server.
    pass: Option<u32>,
}

struct Cursor {
    progress: ScanProgress,
    /// Ids that `SCAN` gave beyond the end of the last page: a few at most.
    surplus: Vec<String>,
}

impl Cursor {
    const START: Self =
        Self { progress: ScanProgress { remaining: u128::MAX, position: 0, pass: None }, surplus: Vec::new() };

    /// `POSITION[-PASS-REMAINING][.SURPLUS]...`
    fn parse(text: &str) -> Result<Self, StoreError> {
        let mut parts = text.split('.');
        let progress = parts.next().and_then(|progress| match progress.split('-').collect::<Vec<_>>()[..] {
            [position] => {
                let position = position.parse().ok()?;
                Some(ScanProgress { remaining: if position == 0 { 0 } else { u128::MAX }, position, pass: None })
            }
            [position, pass, remaining] => Some(ScanProgress {
                remaining: u128::from_str_radix(remaining, 16).ok()?,
                position: position.parse().ok()?,
                pass: Some(u32::from_str_radix(pass, 16).ok()?),
            }),
            _ => None,
        });
        let surplus = parts.map(id_from_cursor).collect::<Result<_, _>>()?;
        Ok(Self { progress: progress.ok_or(StoreError::BadCursor)?, surplus })
    }

    /// `None` at the end of the listing.
    fn into_text(self) -> Option<String> {
        let progress = match self.progress {
            ScanProgress { remaining: 0, .. } if self.surplus.is_empty() => return None,
            ScanProgress { remaining, position: position @ 1.., pass: None } if remaining == u128::MAX => {
                position.to_string()
            }
            ScanProgress { remaining, position, pass } => {
                format!("{position}-{:x}-{remaining:x}", pass.unwrap_or_default())
            }
        };
        Some(self.surplus.iter().fold(progress, |text, id| text + "." + &hex::encode(id)))
    }
}

pub(super) async fn page(
    router: &Router,
    operation: &OperationMetrics,
    names: &KeyNames,
    cursor: Option<&str>,
    limit: usize,
) -> Result<RawPage, StoreError> {
    let Cursor { mut progress, surplus: mut ids } = cursor.map_or(Ok(Cursor::START), Cursor::parse)?;
    let mut stride = MAX_STRIDE;
    for _ in 0..MAX_SCANS {
        let room = limit.saturating_sub(ids.len());
        let Some(shard) = Shard::all().find(|shard| progress.remaining & shard.bit() != 0 && room > 0) else { break };
        let step = || router.on(shard, move |attempt| scan_once(router, attempt, names, progress, stride));
        let (next, found) = router.run(operation, step).await?;
        if found.len() > room && stride > room {
            // Too many ids to carry in the cursor: repeat the step with a smaller COUNT.
            stride = room.max(stride * room / found.len() / 2);
            continue;
        }
        ids.extend(found);
        progress = next;
    }
    let surplus = ids.split_off(limit.min(ids.len()));
    let keys = ids.iter().map(|id| (Shard::of(id), names.record(id))).collect();
    let values = router.get_all(operation, keys).await?;
    Ok((ids.into_iter().zip(values).collect(), Cursor { progress, surplus }.into_text()))
}

async fn scan_once(
    router: &Router,
    attempt: CommandAttempt,
    names: &KeyNames,
    progress: ScanProgress,
    stride: usize,
) -> redis::RedisResult<(ScanProgress, Vec<String>)> {
    let master = &attempt.connection.address;
    let owned = router.shards_at(master);
    let shards = owned.unwrap_or(u128::MAX) & progress.remaining;
    let pass = owned.map(|_| fnv(&format!("{master} {shards}")));
    let from = if pass == progress.pass { progress.position } else { 0 };

    let mut scan = redis::cmd("SCAN");
    scan.arg(from).arg("MATCH").arg(names.pattern()).arg("COUNT").arg(stride);
    let (position, keys): (u64, Vec<String>) = attempt.query(&scan).await?;
    let ids = keys.iter().filter_map(|key| names.id_in(key)).filter(|id| shards & Shard::of(id).bit() != 0);
    let remaining = if position == 0 { progress.remaining & !shards } else { progress.remaining };
    Ok((ScanProgress { remaining, position, pass }, ids.map(String::from).collect()))
}
