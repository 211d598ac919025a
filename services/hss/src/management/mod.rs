//! Where the admin API and the importer enter: the HSS as a [`ManagedHss`].

mod listing;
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

use self::provision::Provisioner;
use crate::Hss;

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
        listing::page(&self.subscribers.table, cursor, limit, skipped).await
    }

    async fn status(&self) -> Result<Status, Unavailable> {
        listing::status(&self.subscribers.table).await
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
