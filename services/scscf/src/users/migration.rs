//! Migration of the per-pool `user` and `watch` tables of formats 1 and 2 into the shared record.
//!
//! A record is moved when it is first read, and a sweep moves the rest. During a rollout, replicas of the old version
//! go on writing the old tables. Until those have stayed empty for a while, every read therefore looks there too, and
//! every registration stays in doubt.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use ims_identity::Impi;
use ims_runtime::UnixTime;
use ims_store::{Change, Due, Loaded, Store, Swap, Table};
use parking_lot::Mutex;
use prost::Message;
use tokio::time::{Instant, sleep, timeout};

use crate::record::{self, Challenge, REPEAT_WINDOW, Registration, SubscriptionList, User, UserRecord};
use crate::{Config, Result, stable_hash};

const BATCH: usize = 32;
const SWEEP_INTERVAL: Duration = Duration::from_secs(2);
/// How long after the last old record the old replicas are taken to have gone.
const QUIET_TIME: Duration = Duration::from_secs(600);
/// How long an old replica is given to read back a record that it has restored.
const READ_BACK_TIME: Duration = Duration::from_secs(1);

/// The table that old records are merged into.
pub trait Merge {
    async fn merge_into(&self, impi: &Impi, merge: impl Fn(&mut UserRecord) + Sync) -> Result<()>;
}

pub struct OldTables {
    config: Arc<Config>,
    users: Table<User>,
    /// By the key of the set.
    lists: Table<SubscriptionList>,
    /// Whether a sweep has looked yet.
    is_swept: AtomicBool,
    /// When this replica last found a record in the old tables.
    last_found: Mutex<Option<Instant>>,
}

impl OldTables {
    pub fn new(config: &Arc<Config>, store: &Store) -> Self {
        let (users, lists) = (store.scoped_table(config.name.as_str()), store.scoped_table(config.name.as_str()));
        Self { config: config.clone(), users, lists, is_swept: false.into(), last_found: Mutex::default() }
    }

    pub fn may_have_records(&self) -> bool {
        !self.is_swept.load(Ordering::Relaxed) || self.is_in_use()
    }

    fn is_in_use(&self) -> bool {
        self.last_found.lock().is_some_and(|at| at.elapsed() < QUIET_TIME)
    }

    /// Marks the registrations as in doubt during a rollout: an old replica may change one, or answer an RTR for it,
    /// without updating the shared record.
    pub fn mark_doubt(&self, UserRecord { user, now, .. }: &mut UserRecord) {
        if self.is_in_use() || UnixTime::from_millis(user.doubted_until) > *now {
            user.put_in_doubt();
        }
    }

    pub async fn run_sweeps(&self, to: &impl Merge) {
        let shutdown = &self.config.cscf.context.shutdown;
        while !shutdown.is_stopping() {
            let swept = self.sweep(to).await.inspect_err(|cause| tracing::debug!(%cause, "cannot migrate records"));
            self.is_swept.fetch_or(swept.is_ok(), Ordering::Relaxed);
            if !swept.is_ok_and(|count| count > BATCH / 2) {
                let _ = timeout(SWEEP_INTERVAL, shutdown.stopping()).await;
            }
        }
    }

    /// Moves one batch, and returns how many that was.
    async fn sweep(&self, to: &impl Merge) -> Result<usize> {
        let now = self.config.now();
        let mut users = self.users.claim_all(BATCH).await?;
        // Subscriptions move with their user. Any that are left were made after the user had moved.
        let lists = if users.is_empty() { self.lists.claim_all(BATCH).await? } else { Vec::new() };
        if !users.is_empty() || !lists.is_empty() {
            *self.last_found.lock() = Some(Instant::now());
        }
        // The answer to a recent challenge may be on its way to an old replica.
        let newest_expiry = now + Duration::from_secs(self.config.settings.reg_await_auth.into());
        users.retain(|due| due.record.open_challenge(now).is_none_or(|it| it.expiry() + REPEAT_WINDOW < newest_expiry));
        let count = users.len() + lists.len();
        let moves = users.into_iter().map(|due| self.move_user(to, due, true));
        join_all(moves.collect::<Vec<_>>()).await.into_iter().collect::<Result<(), _>>()?;
        let moves = lists.into_iter().map(|due| self.move_list(to, due));
        join_all(moves.collect::<Vec<_>>()).await.into_iter().collect::<Result<(), _>>()?;
        Ok(count)
    }

    pub async fn migrate(&self, to: &impl Merge, impi: &Impi) -> Result<()> {
        let Loaded { record, revision, .. } = self.users.get(impi.as_str()).await?;
        let Some(record) = record else { return Ok(()) };
        *self.last_found.lock() = Some(Instant::now());
        self.move_user(to, Due { id: impi.to_string(), record, revision }, false).await
    }

    /// The old record is deleted after it has been copied, and stays if an old replica has written it meanwhile. Its
    /// challenge and its nonce are copied only once it has gone, or both versions could accept one answer.
    ///
    /// An old replica restores a user who has been moved, reads the record back, and refuses the request if it has gone.
    /// Such a record is therefore deleted only by a caller that `may_wait`.
    async fn move_user(&self, to: &impl Merge, due: Due<User>, may_wait: bool) -> Result<()> {
        let (Due { id, mut record, revision }, was_moved) = (due, AtomicBool::new(false));
        let pool = self.config.name.as_str();
        let Ok(impi) = Impi::parse(&id) else { return Ok(self.users.put(&id, Change::delete()).await?) };
        let challenge = record.challenge.take().map(|it| Challenge { server_name: pool.into(), ..it });
        let session = record.digest.take();
        let keys: Vec<_> = record.registrations.iter().map(Registration::key).collect();
        let lists = try_join_all(keys.iter().map(|key| self.lists.get(key)).collect::<Vec<_>>()).await?;
        let copy = |UserRecord { user, now, .. }: &mut UserRecord| {
            was_moved.store(user.migrated_from != 0 || !user.registrations.is_empty(), Ordering::Relaxed);
            user.doubted_until = (*now + QUIET_TIME).as_millis();
            user.absorb(record.clone(), pool);
            for (key, list) in keys.iter().zip(&lists) {
                list.record.iter().for_each(|list| user.absorb_subscriptions(key, list));
            }
        };
        to.merge_into(&impi, copy).await?;
        for (key, list) in keys.iter().zip(&lists).filter(|(_, list)| list.record.is_some()) {
            let _ = self.lists.swap(key, list.revision, Change::delete()).await?;
        }
        let has_proofs = challenge.is_some() || session.is_some();
        if was_moved.into_inner() && !has_proofs && record.last_answer.is_none() {
            if !may_wait {
                return Ok(());
            }
            sleep(READ_BACK_TIME).await;
        }
        let is_deleted = self.users.swap(&id, revision, Change::delete()).await? == Swap::Done;
        if !is_deleted || !has_proofs {
            return Ok(());
        }
        let copy_proofs = |UserRecord { user, .. }: &mut UserRecord| {
            user.challenge = user.challenge.take().into_iter().chain(challenge.clone()).max_by_key(Challenge::expiry);
            if session.is_some() && user.authenticated_at == record.authenticated_at {
                user.digest.clone_from(&session);
            }
        };
        to.merge_into(&impi, copy_proofs).await
    }

    async fn move_list(&self, to: &impl Merge, Due { id, record, revision }: Due<SubscriptionList>) -> Result<()> {
        if let Some(impi) = record::impis(&record.impis).next() {
            to.merge_into(&impi, |it| it.user.absorb_subscriptions(&id, &record)).await?;
        }
        let _ = self.lists.swap(&id, revision, Change::delete()).await?;
        Ok(())
    }
}

impl User {
    /// Merges a record from the table of `pool`, unless another replica has just done so.
    fn absorb(&mut self, old: Self, pool: &str) {
        let digest = stable_hash([old.encode_to_vec()]);
        if std::mem::replace(&mut self.migrated_from, digest) == digest {
            return;
        }
        if self.registrations.is_empty() || old.authenticated_at > self.authenticated_at {
            (self.digest, self.locations, self.scheme) = (None, old.locations, old.scheme);
            (self.authenticated_at, self.tls_protected) = (old.authenticated_at, old.tls_protected);
        }
        self.last_answer = self.last_answer.take().into_iter().chain(old.last_answer).max_by_key(|it| it.until);
        self.vacant_revision = self.vacant_revision.max(old.vacant_revision);
        if self.guesses.sources.is_empty() {
            self.guesses = old.guesses;
        }
        self.outbox.extend(old.outbox);
        // The old version counted each user's calls, and did not set this flag.
        self.has_reached_call_limit = true;
        for set in old.registrations {
            // A pool that was unreachable may still have a record of a user who has since moved to another.
            self.registrations.retain(|own| !own.overlaps(&set.profile) || !own.is_assigned_to(pool));
            if !self.registrations.iter().any(|own| own.overlaps(&set.profile)) {
                self.registrations.push(Registration { server_name: pool.into(), is_shared: false, ..set });
            }
        }
        self.put_in_doubt();
    }

    fn absorb_subscriptions(&mut self, key: &str, old: &SubscriptionList) {
        self.change_subscriptions(key, |list| list.merge(old.clone()));
        let sets = self.registrations.iter_mut().filter(|set| set.key() == key);
        sets.for_each(|set| set.is_shared |= old.impis.len() > 1);
    }
}
