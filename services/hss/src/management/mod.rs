//! Where the admin API and the importer enter: the HSS as a [`ManagedHss`].

mod operation;
mod provision;
mod unreadable;

use ims_cx::async_trait;
use ims_provisioning::hss::{
    Discarded, ManagedHss, Operation, OperationError, Page, ProvisionError, ProvisionMode, Provisioned, Status,
    Unavailable, Unreadable,
};
use ims_provisioning::subscription::Subscription;
use ims_provisioning::{Problem, SubscriberSpec};
use ims_store::{Fault, StoreError, Table};

use self::provision::Provisioner;
use crate::record::subscriber_record::Kind;
use crate::record::{ONE_SUBSCRIPTION, SubscriberRecord};
use crate::{Hss, sealing_key};

/// Most records are aliases, so it takes several scans to fill a page.
const SCANS_PER_PAGE: usize = 16;
/// In characters. The ids of unreadable records are sent in an HTTP header.
const MAX_NAMED_ID: usize = 128;

#[async_trait]
impl ManagedHss for Hss {
    async fn find(&self, identity: &str) -> Result<Option<Subscription>, Unavailable> {
        Ok(self.subscribers.find(identity).await?.map(|stored| stored.subscription))
    }

    async fn page(
        &self,
        cursor: Option<&str>,
        limit: usize,
        skipped: &mut Unreadable,
    ) -> Result<Option<Page<Subscription>>, Unavailable> {
        let table = &self.subscribers.table;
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

    async fn status(&self) -> Result<Status, Unavailable> {
        let tally = self.subscribers.table.tally().await?.max(0);
        Ok(Status {
            subscribers: (tally / ONE_SUBSCRIPTION).unsigned_abs(),
            registered: (tally % ONE_SUBSCRIPTION).unsigned_abs(),
        })
    }

    async fn check(&self, spec: &SubscriberSpec) -> Result<Result<Provisioned, Vec<Problem>>, Unavailable> {
        Provisioner { subscribers: &self.subscribers, spec }.check().await
    }

    async fn provision(&self, spec: &SubscriberSpec, mode: ProvisionMode) -> Result<Provisioned, ProvisionError> {
        Provisioner { subscribers: &self.subscribers, spec }.provision(mode).await
    }

    async fn apply(&self, identity: &str, operation: Operation<'_>) -> Result<(), OperationError> {
        operation::apply(&self.subscribers, &self.domain, identity, operation).await
    }

    async fn delete_unreadable(&self, key: &str) -> Result<bool, Unavailable> {
        unreadable::delete(&self.subscribers.table, key).await
    }

    async fn delete_all_unreadable(&self, dry_run: bool) -> Result<Discarded, Unavailable> {
        unreadable::delete_all(&self.subscribers.table, dry_run).await
    }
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
