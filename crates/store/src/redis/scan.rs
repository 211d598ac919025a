//! Pages of a set size from `SCAN`, which takes a size only as a hint and counts the keys of other tables too.
//!
//! A listing makes one pass over each master. A position means nothing to another server, so a pass begins again
//! if its master or that master's shards change.

use super::Redis;
use super::session::Session;
use crate::StoreError;
use crate::backend::{Entry, id_from_cursor};
use crate::names::{Names, Shard, fnv};

/// How many keys one `SCAN` looks at: about a millisecond of the server's time.
const MAX_STRIDE: usize = 1000;
/// A page of a sparse table is returned short after this many.
const MAX_SCANS: usize = 100;

#[derive(Clone, Copy)]
struct Place {
    /// The shards that no finished pass has covered, as a set of [`Shard::bit`].
    left: u128,
    /// Where `SCAN` goes on in the pass over the master of the first of them.
    position: u64,
    /// A digest of that master and its shards, unless there is only ever one server.
    pass: Option<u32>,
}

struct Cursor {
    place: Place,
    /// Ids that `SCAN` gave beyond the end of the last page: a few at most.
    spare: Vec<String>,
}

impl Cursor {
    const START: Self = Self { place: Place { left: u128::MAX, position: 0, pass: None }, spare: Vec::new() };

    /// `POSITION[-PASS-LEFT][.SPARE]...`
    fn parse(text: &str) -> Result<Self, StoreError> {
        let mut parts = text.split('.');
        let place = parts.next().and_then(|place| match place.split('-').collect::<Vec<_>>()[..] {
            [position] => {
                let position = position.parse().ok()?;
                Some(Place { left: if position == 0 { 0 } else { u128::MAX }, position, pass: None })
            }
            [position, pass, left] => Some(Place {
                left: u128::from_str_radix(left, 16).ok()?,
                position: position.parse().ok()?,
                pass: Some(u32::from_str_radix(pass, 16).ok()?),
            }),
            _ => None,
        });
        Ok(Self {
            place: place.ok_or(StoreError::BadCursor)?,
            spare: parts.map(id_from_cursor).collect::<Result<_, _>>()?,
        })
    }

    /// `None` at the end of the listing.
    fn into_text(self) -> Option<String> {
        let place = match self.place {
            Place { left: 0, .. } if self.spare.is_empty() => return None,
            Place { left, position: position @ 1.., pass: None } if left == u128::MAX => position.to_string(),
            Place { left, position, pass } => format!("{position}-{:x}-{left:x}", pass.unwrap_or_default()),
        };
        Some(self.spare.iter().fold(place, |text, id| text + "." + &hex::encode(id)))
    }
}

impl Redis {
    pub async fn scan(
        &self,
        names: &Names,
        cursor: Option<&str>,
        limit: usize,
    ) -> Result<(Vec<Entry>, Option<String>), StoreError> {
        let Cursor { mut place, spare: mut ids } = cursor.map_or(Ok(Cursor::START), Cursor::parse)?;
        let mut stride = MAX_STRIDE;
        for _ in 0..MAX_SCANS {
            let room = limit.saturating_sub(ids.len());
            let Some(shard) = Shard::all().find(|shard| place.left & shard.bit() != 0 && room > 0) else { break };
            let step = || self.link.on(shard, move |session| self.scan_once(session, names, place, stride));
            let (next, found) = self.link.run(&self.scan, step).await?;
            if found.len() > room && stride > room {
                // Too many to carry in the cursor: take a shorter step from the same place.
                stride = room.max(stride * room / found.len() / 2);
                continue;
            }
            ids.extend(found);
            place = next;
        }
        let spare = ids.split_off(limit.min(ids.len()));
        let keys = ids.iter().map(|id| (Shard::of(id), names.record(id))).collect();
        let values = self.get_all(&self.scan, keys).await?;
        Ok((ids.into_iter().zip(values).collect(), Cursor { place, spare }.into_text()))
    }

    async fn scan_once(
        &self,
        session: Session,
        names: &Names,
        place: Place,
        stride: usize,
    ) -> redis::RedisResult<(Place, Vec<String>)> {
        let master = &session.connection.address;
        let owned = self.link.shards_at(master);
        let shards = owned.unwrap_or(u128::MAX) & place.left;
        let pass = owned.map(|_| fnv(&format!("{master} {shards}")));
        let from = if pass == place.pass { place.position } else { 0 };

        let mut scan = redis::cmd("SCAN");
        scan.arg(from).arg("MATCH").arg(names.pattern()).arg("COUNT").arg(stride);
        let (position, keys): (u64, Vec<String>) = session.query(&scan).await?;
        let ids = keys.iter().filter_map(|key| names.id_in(key)).filter(|id| shards & Shard::of(id).bit() != 0);
        let left = if position == 0 { place.left & !shards } else { place.left };
        Ok((Place { left, position, pass }, ids.map(String::from).collect()))
    }
}
