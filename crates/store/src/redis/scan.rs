//! Pages of a set size from `SCAN`, which takes a size only as a hint and counts the keys of other tables too.

use super::Redis;
use crate::StoreError;
use crate::backend::{Entry, id_from_cursor};
use crate::names::Names;

/// How many keys one `SCAN` looks at: about a millisecond of the server's time.
const MAX_STRIDE: usize = 1000;
/// A page of a sparse table is returned short after this many.
const MAX_SCANS: usize = 100;

struct Cursor {
    /// Where `SCAN` goes on, unless it has finished.
    position: Option<u64>,
    /// Ids that it gave beyond the end of the last page: a few at most.
    spare: Vec<String>,
}

impl Cursor {
    fn parse(text: &str) -> Result<Self, StoreError> {
        let mut parts = text.split('.');
        let position: u64 = parts.next().and_then(|part| part.parse().ok()).ok_or(StoreError::BadCursor)?;
        let spare = parts.map(id_from_cursor).collect::<Result<_, _>>()?;
        Ok(Self { position: (position != 0).then_some(position), spare })
    }

    /// `None` at the end of the listing.
    fn into_text(self) -> Option<String> {
        let position = self.position.or((!self.spare.is_empty()).then_some(0))?;
        Some(self.spare.iter().fold(position.to_string(), |text, id| text + "." + &hex::encode(id)))
    }
}

impl Redis {
    pub async fn scan(
        &self,
        names: &Names,
        cursor: Option<&str>,
        limit: usize,
    ) -> Result<(Vec<Entry>, Option<String>), StoreError> {
        let start = Cursor { position: Some(0), spare: Vec::new() };
        let Cursor { mut position, spare: mut ids } = cursor.map_or(Ok(start), Cursor::parse)?;
        let mut stride = MAX_STRIDE;
        for _ in 0..MAX_SCANS {
            let room = limit.saturating_sub(ids.len());
            let Some(from) = position.filter(|_| room > 0) else { break };
            let (next, found) = self.scan_once(names, from, stride).await?;
            if found.len() > room && stride > room {
                // Too many to carry in the cursor: take a shorter step from the same place.
                stride = room.max(stride * room / found.len() / 2);
                continue;
            }
            ids.extend(found);
            position = (next != 0).then_some(next);
        }
        let spare = ids.split_off(limit.min(ids.len()));
        let keys: Vec<String> = ids.iter().map(|id| names.record(id)).collect();
        let values = self.get_all(&self.scan, keys.into_iter()).await?;
        Ok((ids.into_iter().zip(values).collect(), Cursor { position, spare }.into_text()))
    }

    async fn scan_once(&self, names: &Names, from: u64, stride: usize) -> Result<(u64, Vec<String>), StoreError> {
        let mut scan = redis::cmd("SCAN");
        let scan = &*scan.arg(from).arg("MATCH").arg(names.pattern()).arg("COUNT").arg(stride);
        let exchange = |mut connection, _| async move { scan.query_async(&mut connection).await };
        let (next, keys): (u64, Vec<String>) = self.link.run(&self.scan, exchange).await?;
        Ok((next, keys.iter().filter_map(|key| names.id_in(key)).map(String::from).collect()))
    }
}
