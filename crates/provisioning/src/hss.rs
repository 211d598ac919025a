//! [`ManagedHss`]: what the importer and the admin API need of an HSS.

use async_trait::async_trait;
use ims_cx::DeregistrationReason;
use ims_identity::IdentityError;
use ims_runtime::directory::Pool;
use ims_store::{Fault, StoreError};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::problem::{Problem, WarningKind};
use crate::removals::Loss;
use crate::spec::SubscriberSpec;
use crate::subscription::Subscription;

/// The store's name for the table of subscriber records.
pub const SUBSCRIBER_TABLE: &str = "subscriber";

/// An HSS as an operator manages it. An `identity` is a private or public identity in canonical form.
///
/// A method that changes a subscription also has the serving S-CSCF told, with an RTR or a PPR.
#[async_trait]
pub trait ManagedHss: Send + Sync {
    async fn find(&self, identity: &str) -> Result<Option<Subscription>, Unavailable>;

    /// At most `limit` subscriptions, or `None` if the cursor is not the `next` of a page. Records that cannot be read
    /// are added to `skipped`, unless the cause is a wrong sealing key.
    async fn page(
        &self,
        cursor: Option<&str>,
        limit: usize,
        skipped: &mut Unreadable,
    ) -> Result<Option<Page<Subscription>>, Unavailable>;

    async fn status(&self) -> Result<Status, Unavailable>;

    /// What [`Self::provision`] would do with `spec`, or why it would refuse it. Nothing is written.
    async fn check(&self, spec: &SubscriberSpec) -> Result<Result<Provisioned, Vec<Problem>>, Unavailable>;

    async fn provision(&self, spec: &SubscriberSpec, mode: ProvisionMode) -> Result<Provisioned, ProvisionError>;

    /// Applies `operation` to the subscription that has `identity`.
    async fn apply(&self, identity: &str, operation: Operation<'_>) -> Result<(), OperationError>;

    /// Deletes the unreadable record `key`, and returns whether that has deleted a subscriber.
    async fn delete_unreadable(&self, key: &str) -> Result<bool, Unavailable>;

    /// Deletes every record that is damaged or does not open with this sealing key. A dry run only counts them.
    async fn delete_all_unreadable(&self, dry_run: bool) -> Result<Discarded, Unavailable>;
}

/// Which stored subscription a spec may update. If there is none, a new one is created.
#[derive(Clone, Copy)]
pub enum ProvisionMode {
    CreateOnly,
    /// The one with the same first private identity. It takes fewer reads than [`Self::ByAnyIdentity`].
    ByFirstImpi,
    ByAnyIdentity,
}

/// It may hold a password, so it has no `Debug`.
#[derive(Clone, Copy)]
pub enum Operation<'a> {
    Delete,
    /// Network-initiated deregistration: all registrations of a private identity, or all those of a public one's set.
    Deregister(DeregistrationReason),
    /// Network-initiated reauthentication of the same registrations.
    Reauthenticate,
    /// The SIP Digest password of a private identity.
    SetPassword(&'a str),
    /// The GIBA address of a private identity. An empty one clears it.
    SetAddress(&'a str),
    /// Assigns the subscription to one of the S-CSCF pools `to`, if it is still at the pool `from`.
    Move {
        from: &'a str,
        to: &'a [Pool],
    },
}

#[derive(Debug, thiserror::Error)]
pub enum OperationError {
    #[error("no subscriber has the identity {0}")]
    UnknownIdentity(String),
    #[error("{0} is not registered")]
    NotRegistered(String),
    #[error("{0} does not use GIBA; import it with the ip `dynamic` first")]
    NoGiba(String),
    #[error("no pool has the subscriber's mandatory capabilities")]
    NoSuitablePool,
    #[error(transparent)]
    BadStoredImpi(#[from] IdentityError),
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ChangeKind {
    Created,
    Updated,
    Unchanged,
}

/// What a spec does to its subscriber.
#[derive(Debug)]
pub struct Provisioned {
    /// The subscriber's first private identity, which a row need not give.
    pub id: String,
    pub kind: ChangeKind,
    pub loss: Loss,
    pub warnings: Vec<(WarningKind, Problem)>,
}

impl Provisioned {
    pub fn new(spec: &SubscriberSpec, stored: Option<&Subscription>, next: &Subscription, is_exposed: bool) -> Self {
        let (kind, loss) = match stored {
            None => (ChangeKind::Created, Loss::default()),
            Some(stored) if stored == next && !is_exposed => (ChangeKind::Unchanged, Loss::default()),
            Some(stored) => (ChangeKind::Updated, Loss::between(stored, next)),
        };
        Self { id: next.id().to_owned(), kind, loss, warnings: spec.warnings(next) }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ProvisionError {
    /// The spec does not make a subscription, given what is stored.
    #[error("{0}")]
    Invalid(Problem),
    /// One of its identities is already held.
    #[error("{0}")]
    Taken(Problem),
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
}

/// Why the HSS could not answer. Repeating the request is safe, and may help unless a record is unreadable.
#[derive(Debug, thiserror::Error)]
pub enum Unavailable {
    #[error(transparent)]
    Store(StoreError),
    #[error("the subscriber record {id:?} {fault}; {}", Self::remedy(*fault))]
    Unreadable { id: String, fault: Fault },
    #[error("the subscriber was changed by others at every attempt to update it")]
    Contended,
}

impl Unavailable {
    /// What an operator can do about a record with this fault.
    pub fn remedy(fault: Fault) -> &'static str {
        match fault {
            Fault::NoKey | Fault::WrongKey => {
                "start the HSS with the --sealing-key that sealed it, or if that key is lost, run \
                 `ims subscriber delete --unreadable` and import a backup"
            }
            Fault::Damaged => "delete the subscriber and import it again",
            Fault::NewerFormat { .. } => "run the newer version that wrote it",
        }
    }
}

impl From<StoreError> for Unavailable {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Unreadable { kind: SUBSCRIBER_TABLE, id, fault } => Self::Unreadable { id, fault },
            StoreError::Contended { kind: SUBSCRIBER_TABLE, .. } => Self::Contended,
            error => Self::Store(error),
        }
    }
}

/// Part of a listing, in no particular order. A page may be empty without being the last.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
}

/// The stored records that were left out because they cannot be read.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unreadable {
    pub count: u64,
    /// For each of the first ten, a sentence with its id, its fault and the remedy. The HSS logs them all.
    pub causes: Vec<String>,
}

impl Unreadable {
    const MAX_CAUSES: usize = 10;

    pub fn add(&mut self, more: Self) {
        self.count = self.count.saturating_add(more.count);
        self.causes.extend(more.causes);
        self.causes.truncate(Self::MAX_CAUSES);
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Status {
    pub subscribers: u64,
    /// Subscribers with at least one implicit set registered.
    pub registered: u64,
}

/// What deleting the unreadable records did, or in a dry run would do.
#[derive(Debug, Clone, Copy, Serialize, Deserialize, ToSchema)]
pub struct Discarded {
    /// A subscriber has one for each of its identities.
    pub records: u64,
    /// Those that can be read, and stay.
    pub subscribers_left: u64,
}
