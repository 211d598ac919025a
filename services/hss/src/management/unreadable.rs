//! Deletes the subscriber records that cannot be read.
//!
//! An import never overwrites such a record. Its SQN, and the secrets that the file leaves out, would be lost silently,
//! although the sealing key may only have been mistyped.

use std::collections::HashSet;

use futures_util::{StreamExt, TryStreamExt, stream};
use ims_identity::{Impi, Impu};
use ims_provisioning::hss::{Discarded, Unavailable};
use ims_store::{Change, Fault, Table};

use crate::record::subscriber_record::Kind;
use crate::record::{ONE_SUBSCRIPTION, SubscriberRecord, weight};

const PAGE: usize = 1000;
const DELETIONS_IN_FLIGHT: usize = 256;

/// Deletes the record only if its key is a private identity. A public identity has only an alias, and the subscriber
/// would reappear with the right sealing key.
pub async fn delete(table: &Table<SubscriberRecord>, key: &str) -> Result<bool, Unavailable> {
    Ok(presumed_weight(key) > 0 && table.discard(key, -presumed_weight(key)).await?)
}

/// Deletes every record that is damaged or locked by another key, and corrects the tally.
pub async fn delete_all(table: &Table<SubscriberRecord>, dry_run: bool) -> Result<Discarded, Unavailable> {
    let (mut expected, mut cursor) = (table.tally().await?, None);
    let (mut kept, mut counted, mut is_count_complete, mut records) = (HashSet::new(), 0, true, 0);
    loop {
        let (page, mut lost) = (table.survey(cursor.as_deref(), PAGE).await?, Vec::new());
        for (key, found) in page.records {
            match found.map(|(record, _)| record.kind) {
                // A listing may repeat a record.
                Ok(Some(Kind::Subscription(it))) => counted += if kept.insert(key) { weight(&it) } else { 0 },
                Ok(Some(Kind::Alias(_)) | None) => {}
                Err(Fault::NewerFormat { .. }) => is_count_complete = false,
                Err(Fault::NoKey | Fault::WrongKey | Fault::Damaged) => lost.push(key),
            }
        }
        let deletions = stream::iter(lost).map(|key| async move {
            let weight = presumed_weight(&key);
            Ok::<_, Unavailable>((dry_run || table.discard(&key, -weight).await?).then_some(weight))
        });
        let deleted: Vec<_> = deletions.buffer_unordered(DELETIONS_IN_FLIGHT).try_collect().await?;
        for weight in deleted.into_iter().flatten() {
            (records, expected) = (records + 1, expected - weight);
        }
        cursor = page.next;
        if cursor.is_none() {
            break;
        }
    }
    // The weights of the deleted records were presumed. The count of what is left is exact, so it replaces the tally,
    // unless others have changed that meanwhile.
    if !dry_run && is_count_complete && counted != expected && table.tally().await? == expected {
        // No identity is empty, so this changes only the tally.
        table.put("", Change::delete().tally(counted - expected)).await?;
    }
    Ok(Discarded { records, subscribers_left: kept.len() as u64 })
}

/// What a record probably adds to the tally, judged by its key alone: most private identities are the first of their
/// subscription.
fn presumed_weight(key: &str) -> i64 {
    if Impu::parse(key).is_err() && Impi::parse(key).is_ok() { ONE_SUBSCRIPTION } else { 0 }
}
