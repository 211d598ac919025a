//! Lists and counts the subscriptions.

use ims_provisioning::hss::{Page, Status, Unavailable, Unreadable};
use ims_provisioning::subscription::Subscription;
use ims_store::{Fault, StoreError, Table};

use crate::record::subscriber_record::Kind;
use crate::record::{ONE_SUBSCRIPTION, SubscriberRecord};
use crate::sealing_key;

/// Most records are aliases, so it takes several scans to fill a page.
const SCANS_PER_PAGE: usize = 16;
/// In characters. The ids of unreadable records are sent in an HTTP header.
const MAX_NAMED_ID: usize = 128;

pub async fn page(
    table: &Table<SubscriberRecord>,
    cursor: Option<&str>,
    limit: usize,
    skipped: &mut Unreadable,
) -> Result<Option<Page<Subscription>>, Unavailable> {
    let (mut page, mut faults) = (Page { items: Vec::new(), next: cursor.map(str::to_owned) }, Vec::new());
    for _ in 0..SCANS_PER_PAGE {
        let scanned = match table.survey(page.next.as_deref(), limit - page.items.len()).await {
            Err(StoreError::BadCursor) => return Ok(None),
            scanned => scanned?,
        };
        for (id, found) in scanned.records {
            match found.map(|(record, _)| record.kind) {
                Ok(Some(Kind::Subscription(subscription))) => page.items.push(subscription),
                Ok(Some(Kind::Alias(_)) | None) => {}
                Err(fault) => faults.push((id, fault)),
            }
        }
        page.next = scanned.next;
        if page.next.is_none() || page.items.len() >= limit {
            break;
        }
    }
    skip(table, faults, skipped).await?;
    Ok(Some(page))
}

pub async fn status(table: &Table<SubscriberRecord>) -> Result<Status, Unavailable> {
    let tally = table.tally().await?.max(0);
    Ok(Status {
        subscribers: (tally / ONE_SUBSCRIPTION).unsigned_abs(),
        registered: (tally % ONE_SUBSCRIPTION).unsigned_abs(),
    })
}

/// Adds the records that a listing leaves out to `skipped`. With a wrong sealing key the listing would be empty, so
/// that is an error.
async fn skip(
    table: &Table<SubscriberRecord>,
    faults: Vec<(String, Fault)>,
    skipped: &mut Unreadable,
) -> Result<(), Unavailable> {
    if let Some((id, fault)) = faults.iter().find(|(_, fault)| matches!(fault, Fault::NoKey | Fault::WrongKey))
        && sealing_key::is_wrong(table).await?
    {
        return Err(Unavailable::Unreadable { id: id.clone(), fault: *fault });
    }
    for (id, fault) in faults {
        let id = id.chars().take(MAX_NAMED_ID).collect();
        let cause = Unavailable::Unreadable { id, fault }.to_string();
        tracing::warn!(cause, "a listing has left a record out");
        skipped.add(Unreadable { count: 1, causes: vec![cause] });
    }
    Ok(())
}
