//! Tables in Redis: the commands and scripts behind each operation. No command spans two shards.

mod cluster;
mod dial;
mod epochs;
mod link;
mod node;
mod pipe;
mod replication;
mod scan;
mod sentinel;
mod session;
mod tls;
mod url;

use futures_util::future::join_all;
use ims_runtime::{Condition, Context, Entropy, UnixTime};
use redis::{Cmd, ErrorKind, FromRedisValue, RedisError, RedisWrite, Script, ToRedisArgs};

use self::link::{Link, Operation};
use self::session::Session;
pub use self::url::{InvalidRedisUrl, RedisUrl};
use crate::backend::{Claim, Entry, Write, Written};
use crate::damage::KEPT_FOR;
use crate::names::{Names, Shard};
use crate::{Epoch, Options, Revision, StoreError};

pub(crate) struct Redis {
    link: Link,
    entropy: Entropy,
    swap_script: Script,
    claim_script: Script,
    set_aside_script: Script,
    get: Operation,
    swap: Operation,
    scan: Operation,
    claim: Operation,
    tally: Operation,
}

impl Redis {
    pub fn new(url: &RedisUrl, context: &Context, options: &Options, ready: Condition) -> Self {
        let operation = |span| Operation::new(context, options.name, span);
        Self {
            link: Link::new(url, context, options, ready),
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

    pub async fn get(&self, names: &Names, id: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let key = names.record(id);
        let mut get = Cmd::with_capacity(2, "GET".len() + key.len());
        let get = &*get.arg("GET").arg(key);
        let exchange = |session: Session| async move { session.read(get).await };
        self.link.run(&self.get, || self.link.on(Shard::of(id), exchange)).await
    }

    pub fn epoch(&self, id: &str) -> Epoch {
        self.link.epochs().and_then(|epochs| epochs.of(Shard::of(id))).unwrap_or(Epoch::CONSTANT)
    }

    pub fn epoch_changes(&self) -> u64 {
        self.link.epochs().map_or(0, |epochs| epochs.changes())
    }

    pub async fn fresh_epoch(&self, id: &str) -> Result<Epoch, StoreError> {
        let Some(epochs) = self.link.epochs() else { return Ok(Epoch::CONSTANT) };
        let exchange = |Session { connection, .. }| async move {
            match epochs.refresh(&connection.address, &connection.commands).await {
                // The redirection is for the epoch key, and says nothing of the shard of `id`.
                Err(error) if epochs::is_redirect(&error) => Ok(()),
                outcome => outcome,
            }
        };
        self.link.run(&self.get, || self.link.on(Shard::of(id), exchange)).await?;
        Ok(self.epoch(id))
    }

    pub async fn write(&self, names: &Names, id: &str, write: Write) -> Result<Written, StoreError> {
        let (shard, value) = (Shard::of(id), write.value.as_deref().unwrap_or_default());
        let other = write.beside.as_ref().map(|(other, _)| other.record(id));
        let mut call = evalsha(&self.swap_script, 3 + other.iter().len(), value.len() + 2 * id.len());
        call.arg(names.record(id)).arg(names.timers(shard)).arg(names.tally(shard)).arg(other).arg(id);
        call.arg(write.expected.as_ref().map_or(&[][..], |revision| &revision.0)).arg(value);
        call.arg(OrEmpty(write.ttl.map(|ttl| ttl.as_millis() as u64)));
        call.arg(OrEmpty(write.timer.map(UnixTime::as_millis)));
        // Deleting what is not there writes nothing, and WAIT would then not cover whoever did delete it.
        call.arg(OrEmpty((write.tally != 0 || (self.link.waits && value.is_empty())).then_some(write.tally)));
        call.arg(write.beside.as_ref().map(|(_, revision)| &revision.0[..]));
        let (call, write) = (&call, &write);

        let exchange = |session: Session| async move {
            // The first attempt may have been applied and only its reply lost. A blind write would then apply
            // twice. A swap finds its own value; if it finds another's, nobody can say what became of it.
            let unknown = || RedisError::from((ErrorKind::Client, "the connection was lost during a write"));
            if session.repeated && write.expected.is_none() {
                return Err(unknown());
            }
            match session.write::<Refused>(&self.swap_script, call).await? {
                None => session.confirm().await?,
                Some((found,)) if !session.repeated => return Ok(Written::Conflict(found)),
                Some((Some(found),)) if found == value && write.expected != Revision::if_any(value) => {
                    session.confirm_earlier(&Cmd::incr(names.tally(shard), 0)).await?;
                }
                Some(_) => return Err(unknown()),
            }
            Ok(Written::Done)
        };
        self.link.run(&self.swap, || self.link.on(shard, exchange)).await
    }

    /// It does not wait for replicas: if it is lost, the next read does it again.
    pub async fn set_aside(&self, names: &Names, id: &str, value: &[u8]) -> Result<Written, StoreError> {
        let (shard, mut call) = (Shard::of(id), evalsha(&self.set_aside_script, 3, value.len()));
        call.arg(names.record(id)).arg(names.timers(shard)).arg(names.damaged().record(id));
        let call = &*call.arg(id).arg(value).arg(KEPT_FOR.as_millis() as u64);
        let exchange = |session: Session| async move { session.invoke(&self.set_aside_script, call).await };
        let refused: Refused = self.link.run(&self.swap, || self.link.on(shard, exchange)).await?;
        Ok(refused.map_or(Written::Done, |(found,)| Written::Conflict(found)))
    }

    /// With nothing due, this is one round trip of reads and no script. A shard that fails is passed over, and is an
    /// error only if no other had anything.
    pub async fn claim(&self, names: &Names, claim: Claim) -> Result<Vec<Entry>, StoreError> {
        // Starting anywhere keeps a backlog in one shard from starving the rest, and replicas out of each other's way.
        let first = usize::from(self.entropy.bytes::<1>()[0]);
        let shards: Vec<_> = Shard::all().cycle().skip(first).take(Shard::COUNT.into()).collect();
        let count_due = |&shard| (shard, Cmd::zcount(names.timers(shard), "-inf", claim.now.as_millis()));
        let counting = shards.iter().map(count_due).collect();

        let work = || async {
            let counts = self.link.each::<usize>(counting).await?;
            let (mut room, mut claims, mut failure) = (claim.limit, Vec::new(), None);
            for (shard, due) in shards.into_iter().zip(counts) {
                let share = due.map_err(|reason| failure = Some(reason)).unwrap_or_default().min(room);
                if share > 0 {
                    room -= share;
                    claims.push(self.claim_in(names, shard, Claim { limit: share, ..claim }));
                }
            }
            let mut claimed = Vec::new();
            for outcome in join_all(claims).await {
                claimed.extend(outcome.map_err(|reason| failure = Some(reason)).unwrap_or_default());
            }
            failure.filter(|_| claimed.is_empty()).map_or(Ok(claimed), Err)
        };
        self.link.run(&self.claim, work).await
    }

    /// A lease does not wait for replicas: losing it only fires the timer again.
    async fn claim_in(&self, names: &Names, shard: Shard, claim: Claim) -> Result<Vec<Entry>, String> {
        let mut call = evalsha(&self.claim_script, 1, 0);
        call.arg(names.timers(shard)).arg(names.stem(shard));
        let call =
            &*call.arg(claim.now.as_millis()).arg(OrEmpty(claim.until.map(UnixTime::as_millis))).arg(claim.limit);
        let exchange = |session: Session| async move {
            // A record that has yet to arrive would look deleted, and lose its timer.
            if session.asking { Ok(Vec::new()) } else { session.invoke(&self.claim_script, call).await }
        };
        self.link.on(shard, exchange).await
    }

    pub async fn tally(&self, names: &Names) -> Result<i64, StoreError> {
        let keys = Shard::all().map(|shard| (shard, names.tally(shard))).collect();
        let parts: Vec<Option<i64>> = self.get_all(&self.tally, keys).await?;
        Ok(parts.into_iter().flatten().fold(0, i64::saturating_add))
    }

    /// Not MGET, whose keys would have to share a slot.
    async fn get_all<T: FromRedisValue>(
        &self,
        operation: &Operation,
        keys: Vec<(Shard, String)>,
    ) -> Result<Vec<Option<T>>, StoreError> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let gets = keys.into_iter().map(|(shard, key)| (shard, Cmd::get(key))).collect();
        self.link.run(operation, || async { self.link.each(gets).await?.into_iter().collect() }).await
    }
}

/// A number for a script, to which an empty argument means none.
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

/// Starts a call of `script` in one buffer, with room for the usual arguments and `extra` bytes more.
fn evalsha(script: &Script, keys: usize, extra: usize) -> Cmd {
    let mut call = Cmd::with_capacity(12, 320 + extra);
    call.arg("EVALSHA").arg(script.get_hash()).arg(keys);
    call
}
