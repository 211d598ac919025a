//! Tables in Redis: the commands and scripts behind each operation. No command spans two shards.

mod cluster;
mod connection;
mod dial;
mod epochs;
mod multiplexer;
mod node;
mod replication;
mod router;
mod scan;
mod sentinel;
mod tls;
mod url;

use futures_util::future::join_all;
use ims_runtime::{Condition, Context, Entropy, UnixTime};
use redis::{Cmd, ErrorKind, RedisError, RedisWrite, Script, ToRedisArgs};

use self::connection::{CommandAttempt, evalsha};
use self::router::{OperationMetrics, Router};
pub use self::url::RedisUrl;
use crate::keys::{KeyNames, Shard};
use crate::raw::{RawPage, RawRecord, SET_ASIDE_TTL, TimerClaim, Write, Written};
use crate::{Epoch, Options, Revision, StoreError};

pub(crate) struct Redis {
    router: Router,
    entropy: Entropy,
    swap_script: Script,
    claim_script: Script,
    set_aside_script: Script,
    get: OperationMetrics,
    swap: OperationMetrics,
    scan: OperationMetrics,
    claim: OperationMetrics,
    tally: OperationMetrics,
}

impl Redis {
    pub fn new(url: &RedisUrl, context: &Context, options: &Options, ready: Condition) -> Self {
        let operation = |span| OperationMetrics::new(context, options.name, span);
        Self {
            router: Router::new(url, context, options, ready),
            entropy: context.entropy.clone(),
            swap_script: Script::new(include_str!("swap.lua")),
            claim_script: Script::new(include_str!("claim.lua")),
            set_aside_script: Script::new(include_str!("set_aside.lua")),
            get: operation("redis get"),
            swap: operation("redis swap"),
            scan: operation("redis scan"),
            claim: operation("redis claim"),
            tally: operation("redis tally"),
        }
    }

    pub async fn get(&self, names: &KeyNames, id: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let key = names.record(id);
        let mut get = Cmd::with_capacity(2, "GET".len() + key.len());
        let get = &*get.arg("GET").arg(key);
        let exchange = |attempt: CommandAttempt| async move { attempt.read(get).await };
        self.router.run(&self.get, || self.router.on(Shard::of(id), exchange)).await
    }

    pub fn epoch(&self, id: &str) -> Epoch {
        self.router.epochs().and_then(|epochs| epochs.of(Shard::of(id))).unwrap_or(Epoch::CONSTANT)
    }

    pub fn epoch_changes(&self) -> u64 {
        self.router.epochs().map_or(0, |epochs| epochs.changes())
    }

    pub async fn fresh_epoch(&self, id: &str) -> Result<Epoch, StoreError> {
        let Some(epochs) = self.router.epochs() else { return Ok(Epoch::CONSTANT) };
        let exchange = |CommandAttempt { connection, .. }| async move {
            match epochs.refresh(&connection.address, &connection.commands).await {
                // The redirection concerns the epoch key, so it must not change where the shard of `id` is looked for.
                Err(error) if epochs::is_redirect(&error) => Ok(()),
                outcome => outcome,
            }
        };
        self.router.run(&self.get, || self.router.on(Shard::of(id), exchange)).await?;
        Ok(self.epoch(id))
    }

    pub async fn write(&self, names: &KeyNames, id: &str, write: Write) -> Result<Written, StoreError> {
        let (shard, value) = (Shard::of(id), write.value.as_deref().unwrap_or_default());
        let other = write.guard.as_ref().map(|(other, _)| other.record(id));
        let mut call = evalsha(&self.swap_script, 3 + other.iter().len(), value.len() + 2 * id.len());
        call.arg(names.record(id)).arg(names.timers(shard)).arg(names.tally(shard)).arg(other).arg(id);
        call.arg(write.expected.as_ref().map_or(&[][..], |revision| &revision.0)).arg(value);
        call.arg(OrEmpty(write.ttl.map(|ttl| ttl.as_millis() as u64)));
        call.arg(OrEmpty(write.timer.map(UnixTime::as_millis)));
        // Deleting an absent record writes nothing, so WAIT would not cover another client's earlier delete. Adding 0
        // to the tally makes it a write.
        call.arg(OrEmpty((write.tally != 0 || (self.router.waits() && value.is_empty())).then_some(write.tally)));
        call.arg(write.guard.as_ref().map(|(_, revision)| &revision.0[..]));
        let (call, write) = (&call, &write);

        let exchange = |attempt: CommandAttempt| async move {
            // The first attempt may have been applied and only its reply lost. An unconditional write must then not be
            // repeated. A repeated swap succeeded if it finds its own value; if it finds another, the result is
            // unknown.
            let unknown = || RedisError::from((ErrorKind::Client, "the connection was lost during a write"));
            if attempt.repeated && write.expected.is_none() {
                return Err(unknown());
            }
            match attempt.write::<Refused>(&self.swap_script, call).await? {
                None => attempt.confirm().await?,
                Some((found,)) if !attempt.repeated => return Ok(Written::Conflict(found)),
                Some((Some(found),)) if found == value && write.expected != Revision::if_any(value) => {
                    attempt.confirm_earlier(&Cmd::incr(names.tally(shard), 0)).await?;
                }
                Some(_) => return Err(unknown()),
            }
            Ok(Written::Done)
        };
        self.router.run(&self.swap, || self.router.on(shard, exchange)).await
    }

    /// It does not wait for replicas: if it is lost, the next read does it again.
    pub async fn set_aside(&self, names: &KeyNames, id: &str, value: &[u8]) -> Result<Written, StoreError> {
        let (shard, mut call) = (Shard::of(id), evalsha(&self.set_aside_script, 3, value.len()));
        call.arg(names.record(id)).arg(names.timers(shard)).arg(names.damaged().record(id));
        let call = &*call.arg(id).arg(value).arg(SET_ASIDE_TTL.as_millis() as u64);
        let exchange = |attempt: CommandAttempt| async move { attempt.invoke(&self.set_aside_script, call).await };
        let refused: Refused = self.router.run(&self.swap, || self.router.on(shard, exchange)).await?;
        Ok(refused.map_or(Written::Done, |(found,)| Written::Conflict(found)))
    }

    /// With nothing due, this is one round trip of reads and no script. A shard that fails is skipped, and is an error
    /// only if no other shard had a due timer.
    pub async fn claim(&self, names: &KeyNames, claim: TimerClaim) -> Result<Vec<RawRecord>, StoreError> {
        // A random first shard keeps a backlog in one shard from starving the rest, and replicas from competing for the
        // same timers.
        let first = usize::from(self.entropy.bytes::<1>()[0]);
        let shards: Vec<_> = Shard::all().cycle().skip(first).take(Shard::COUNT.into()).collect();
        let count_due = |&shard| (shard, Cmd::zcount(names.timers(shard), "-inf", claim.now.as_millis()));
        let counting = shards.iter().map(count_due).collect();

        let work = || async {
            let counts = self.router.each::<usize>(counting).await?;
            let (mut room, mut claims, mut failure) = (claim.limit, Vec::new(), None);
            for (shard, due) in shards.into_iter().zip(counts) {
                let share = due.map_err(|reason| failure = Some(reason)).unwrap_or_default().min(room);
                if share > 0 {
                    room -= share;
                    claims.push(self.claim_in(names, shard, TimerClaim { limit: share, ..claim }));
                }
            }
            let mut claimed = Vec::new();
            for outcome in join_all(claims).await {
                claimed.extend(outcome.map_err(|reason| failure = Some(reason)).unwrap_or_default());
            }
            failure.filter(|_| claimed.is_empty()).map_or(Ok(claimed), Err)
        };
        self.router.run(&self.claim, work).await
    }

    /// A lease does not wait for replicas: losing it only fires the timer again.
    async fn claim_in(&self, names: &KeyNames, shard: Shard, claim: TimerClaim) -> Result<Vec<RawRecord>, String> {
        let mut call = evalsha(&self.claim_script, 1, 0);
        call.arg(names.timers(shard)).arg(names.stem(shard));
        let call =
            &*call.arg(claim.now.as_millis()).arg(OrEmpty(claim.until.map(UnixTime::as_millis))).arg(claim.limit);
        let exchange = |attempt: CommandAttempt| async move {
            // While the slot migrates, a record that is still on the old master would look deleted, and lose its timer.
            if attempt.asking { Ok(Vec::new()) } else { attempt.invoke(&self.claim_script, call).await }
        };
        self.router.on(shard, exchange).await
    }

    pub async fn scan(&self, names: &KeyNames, cursor: Option<&str>, limit: usize) -> Result<RawPage, StoreError> {
        scan::page(&self.router, &self.scan, names, cursor, limit).await
    }

    pub async fn tally(&self, names: &KeyNames) -> Result<i64, StoreError> {
        let keys = Shard::all().map(|shard| (shard, names.tally(shard))).collect();
        let parts: Vec<Option<i64>> = self.router.get_all(&self.tally, keys).await?;
        Ok(parts.into_iter().flatten().fold(0, i64::saturating_add))
    }
}

/// An optional number for a script, which takes an empty argument for none.
struct OrEmpty<T>(Option<T>);

impl<T: ToRedisArgs> ToRedisArgs for OrEmpty<T> {
    fn write_redis_args<W: ?Sized + RedisWrite>(&self, out: &mut W) {
        match &self.0 {
            Some(number) => number.write_redis_args(out),
            None => out.write_arg(b""),
        }
    }
}

/// What a script answers when it changes nothing: a list with the record's value.
type Refused = Option<(Option<Vec<u8>>,)>;
