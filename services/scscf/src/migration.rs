//! Moving the `user` and `watch` records of formats 1 and 2, which each pool had a table of, into the shared record.
//!
//! A record is moved when it is first read, and a sweep moves those of silent phones. During a rollout, replicas of the
//! old version go on writing the old tables. So until those have stayed empty for a while, every read looks there too,
//! and every registration stays in doubt.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use ims_identity::Impi;
use ims_runtime::UnixTime;
use ims_store::{Change, Due, Loaded, Record, Store, Swap, Table};
use parking_lot::Mutex;
use prost::Message;
use tokio::time::{Instant, timeout};

use crate::draft::Draft;
use crate::record::{self, Challenge, REPEAT_WINDOW, Registration, User, Watch};
use crate::refusal::Refusal;
use crate::{Name, Scscf, digest_of};

const BATCH: usize = 32;
const SWEEP_INTERVAL: Duration = Duration::from_secs(2);
/// How long after the last old record the old replicas are taken to have gone.
const QUIET_TIME: Duration = Duration::from_secs(600);

impl Record for Watch {
    const KIND: &'static str = "watch";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
    const REBUILDABLE: bool = true;
}

pub struct OldTables {
    users: Table<User>,
    /// By the key of the set.
    watches: Table<Watch>,
    /// Whether a sweep has looked yet.
    is_swept: AtomicBool,
    /// When this replica last met a record there.
    last_found: Mutex<Option<Instant>>,
}

impl OldTables {
    pub fn new(store: &Store, pool: &Name) -> Self {
        let (users, watches) = (store.scoped_table(pool.as_str()), store.scoped_table(pool.as_str()));
        Self { users, watches, is_swept: false.into(), last_found: Mutex::default() }
    }

    pub fn may_have_records(&self) -> bool {
        !self.is_swept.load(Ordering::Relaxed) || self.is_in_use()
    }

    fn is_in_use(&self) -> bool {
        self.last_found.lock().is_some_and(|at| at.elapsed() < QUIET_TIME)
    }

    /// An old replica may change a registration, or answer an RTR for it, and leave this record as it is.
    pub fn mark_doubt(&self, Draft { user, now, .. }: &mut Draft) {
        if self.is_in_use() || UnixTime::from_millis(user.doubted_until) > *now {
            user.doubt();
        }
    }
}

impl Scscf {
    pub(crate) async fn sweep_old_tables(self: Arc<Self>) {
        let shutdown = &self.cscf.context.shutdown;
        while !shutdown.is_stopping() {
            let swept = self.sweep().await.inspect_err(|cause| tracing::debug!(%cause, "cannot migrate records"));
            self.old_tables.is_swept.fetch_or(swept.is_ok(), Ordering::Relaxed);
            if !swept.is_ok_and(|count| count > BATCH / 2) {
                let _ = timeout(SWEEP_INTERVAL, shutdown.stopping()).await;
            }
        }
    }

    /// Moves one batch, and returns how many that was.
    async fn sweep(self: &Arc<Self>) -> Result<usize, Refusal> {
        let (old, now) = (&self.old_tables, self.cscf.context.clock.now());
        let mut users = old.users.claim_all(BATCH).await?;
        // A user's subscriptions go with the user. Those that are left were made after that.
        let watches = if users.is_empty() { old.watches.claim_all(BATCH).await? } else { Vec::new() };
        if !users.is_empty() || !watches.is_empty() {
            *old.last_found.lock() = Some(Instant::now());
        }
        // The answer to a recent challenge may be on its way to an old replica.
        let newest_expiry = now + Duration::from_secs(self.settings.reg_await_auth.into());
        users.retain(|due| due.record.open_challenge(now).is_none_or(|it| it.expiry() + REPEAT_WINDOW < newest_expiry));
        let count = users.len() + watches.len();
        let moves = users.into_iter().map(|due| self.move_user(due));
        join_all(moves.collect::<Vec<_>>()).await.into_iter().collect::<Result<(), _>>()?;
        let moves = watches.into_iter().map(|due| self.move_watch(due));
        join_all(moves.collect::<Vec<_>>()).await.into_iter().collect::<Result<(), _>>()?;
        Ok(count)
    }

    pub(crate) async fn migrate(self: &Arc<Self>, impi: &Impi) -> Result<(), Refusal> {
        let Loaded { record, revision, .. } = self.old_tables.users.get(impi.as_str()).await?;
        let Some(record) = record else { return Ok(()) };
        *self.old_tables.last_found.lock() = Some(Instant::now());
        self.move_user(Due { id: impi.to_string(), record, revision }).await
    }

    /// The old record is deleted after it has been copied, and stays if an old replica has written it meanwhile. Its
    /// challenge and its nonce are copied only once it has gone, or both versions could accept one answer.
    async fn move_user(self: &Arc<Self>, Due { id, mut record, revision }: Due<User>) -> Result<(), Refusal> {
        let (old, pool) = (&self.old_tables, self.name.as_str());
        let Ok(impi) = Impi::parse(&id) else { return Ok(old.users.put(&id, Change::delete()).await?) };
        let challenge = record.challenge.take().map(|it| Challenge { server_name: pool.into(), ..it });
        let session = record.digest.take();
        let keys: Vec<_> = record.registrations.iter().map(Registration::key).collect();
        let watches = try_join_all(keys.iter().map(|key| old.watches.get(key)).collect::<Vec<_>>()).await?;
        let copy = |Draft { user, now, .. }: &mut Draft| {
            user.doubted_until = (*now + QUIET_TIME).as_millis();
            user.absorb(record.clone(), pool);
            for (key, watch) in keys.iter().zip(&watches) {
                watch.record.iter().for_each(|watch| user.absorb_watch(key, watch));
            }
        };
        self.merge_into(&impi, copy).await?;
        for (key, watch) in keys.iter().zip(&watches).filter(|(_, watch)| watch.record.is_some()) {
            let _ = old.watches.swap(key, watch.revision, Change::delete()).await?;
        }
        let is_deleted = old.users.swap(&id, revision, Change::delete()).await? == Swap::Done;
        if !is_deleted || (challenge.is_none() && session.is_none()) {
            return Ok(());
        }
        let copy_proofs = |Draft { user, .. }: &mut Draft| {
            user.challenge = user.challenge.take().into_iter().chain(challenge.clone()).max_by_key(Challenge::expiry);
            if session.is_some() && user.authenticated_at == record.authenticated_at {
                user.digest.clone_from(&session);
            }
        };
        self.merge_into(&impi, copy_proofs).await
    }

    async fn move_watch(self: &Arc<Self>, Due { id, record, revision }: Due<Watch>) -> Result<(), Refusal> {
        if let Some(impi) = record::impis(&record.impis).next() {
            self.merge_into(&impi, |draft| draft.user.absorb_watch(&id, &record)).await?;
        }
        let _ = self.old_tables.watches.swap(&id, revision, Change::delete()).await?;
        Ok(())
    }

    async fn merge_into(self: &Arc<Self>, impi: &Impi, merge: impl Fn(&mut Draft) + Sync) -> Result<(), Refusal> {
        let attempt = || async {
            let mut draft = self.read(impi).await?;
            let indexed = draft.user.index_keys();
            merge(&mut draft);
            draft.effects.checks_index = true;
            Ok(self.save(draft, indexed).await?.then_some(()))
        };
        self.users.until_stored(impi.as_str(), attempt).await
    }
}

impl User {
    /// Takes in a record from the table of `pool`, unless another replica just has.
    fn absorb(&mut self, old: Self, pool: &str) {
        let digest = digest_of([old.encode_to_vec()]);
        if std::mem::replace(&mut self.migrated_from, digest) == digest {
            return;
        }
        if self.registrations.is_empty() || old.authenticated_at > self.authenticated_at {
            (self.digest, self.locations, self.scheme) = (None, old.locations, old.scheme);
            (self.authenticated_at, self.tls_protected) = (old.authenticated_at, old.tls_protected);
        }
        self.last = self.last.take().into_iter().chain(old.last).max_by_key(|it| it.until);
        self.vacant_revision = self.vacant_revision.max(old.vacant_revision);
        if self.guesses.sources.is_empty() {
            self.guesses = old.guesses;
        }
        self.outbox.extend(old.outbox);
        // The old version counted each user's calls.
        self.has_reached_call_limit = true;
        for set in old.registrations {
            // A pool that was away may have a record of a user who has moved on.
            self.registrations.retain(|own| !own.overlaps(&set.profile) || !own.is_assigned_to(pool));
            if !self.registrations.iter().any(|own| own.overlaps(&set.profile)) {
                self.registrations.push(Registration { server_name: pool.into(), is_shared: false, ..set });
            }
        }
        self.doubt();
    }

    fn absorb_watch(&mut self, key: &str, old: &Watch) {
        self.change_watch(key, |watch| watch.merge(old.clone()));
        let sets = self.registrations.iter_mut().filter(|set| set.key() == key);
        sets.for_each(|set| set.is_shared |= old.impis.len() > 1);
    }
}
