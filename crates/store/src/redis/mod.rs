//! Tables in Redis: the commands and scripts behind each operation. No command spans two shards.

mod link;
mod scan;
mod url;

use futures_util::future::try_join_all;
use ims_runtime::{Condition, Context, Entropy};
use redis::aio::MultiplexedConnection;
use redis::{Cmd, ErrorKind, FromRedisValue, RedisError, RedisResult, Script, ServerErrorKind};

use self::link::{Link, Operation};
pub use self::url::{InvalidRedisUrl, RedisUrl};
use crate::backend::{Claim, Entry, Write};
use crate::names::{Names, Shard};
use crate::{Options, StoreError, Swap};

pub(crate) struct Redis {
    link: Link,
    entropy: Entropy,
    swap_script: Script,
    claim_script: Script,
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
            get: operation("redis get"),
            swap: operation("redis swap"),
            scan: operation("redis scan"),
            claim: operation("redis claim"),
            tally: operation("redis tally"),
        }
    }

    pub async fn get(&self, names: &Names, id: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let get = &Cmd::get(names.record(id));
        self.link.run(&self.get, |mut connection, _| async move { get.query_async(&mut connection).await }).await
    }

    pub async fn write(&self, names: &Names, id: &str, write: Write) -> Result<Swap, StoreError> {
        let (shard, value) = (Shard::of(id), write.value.as_deref().unwrap_or_default());
        let mut call = evalsha(&self.swap_script, 3, value.len() + 2 * id.len());
        call.arg(names.record(id)).arg(names.timers(shard)).arg(names.tally(shard)).arg(id);
        call.arg(write.expected.as_ref().map_or(&[][..], |revision| &revision.0)).arg(value);
        for number in [write.ttl.map(|ttl| ttl.as_millis() as u64), write.timer.map(|due| due.as_millis())] {
            match number {
                Some(number) => call.arg(number),
                None => call.arg(""),
            };
        }
        let (call, write) = (&*call.arg(write.tally), &write);

        let exchange = |mut connection, repeated: bool| async move {
            // The first attempt may have been applied and only its reply lost. A blind write would then apply
            // twice. A swap finds its own revision; if it finds another's, nobody can say what became of it.
            let unknown = || RedisError::from((ErrorKind::Client, "the connection was lost during a write"));
            if repeated && write.expected.is_none() {
                return Err(unknown());
            }
            match invoke::<Option<Vec<u8>>>(&self.swap_script, call, &mut connection).await? {
                None => Ok(Swap::Done),
                Some(_) if !repeated => Ok(Swap::Conflict),
                Some(found) if value.starts_with(&found) => Ok(Swap::Done),
                Some(_) => Err(unknown()),
            }
        };
        self.link.run(&self.swap, exchange).await
    }

    /// With nothing due, this is one round trip of reads and no script.
    pub async fn claim(&self, names: &Names, claim: Claim) -> Result<Vec<Entry>, StoreError> {
        // Starting anywhere keeps a backlog in one shard from starving the rest, and replicas out of each other's way.
        let first = usize::from(self.entropy.bytes::<1>()[0]);
        let shards = || Shard::all().cycle().skip(first).take(Shard::COUNT.into());
        let mut count_due = redis::pipe();
        for shard in shards() {
            count_due.zcount(names.timers(shard), "-inf", claim.now.as_millis());
        }
        let count_due = &count_due;

        let exchange = |mut connection: MultiplexedConnection, _| async move {
            let counts: Vec<usize> = count_due.query_async(&mut connection).await?;
            let (mut room, mut claims) = (claim.limit, Vec::new());
            for (shard, due) in shards().zip(counts) {
                let share = due.min(room);
                if share > 0 {
                    room -= share;
                    claims.push(self.claim_in(connection.clone(), names, shard, Claim { limit: share, ..claim }));
                }
            }
            Ok(try_join_all(claims).await?.into_iter().flatten().collect())
        };
        self.link.run(&self.claim, exchange).await
    }

    async fn claim_in(
        &self,
        mut connection: MultiplexedConnection,
        names: &Names,
        shard: Shard,
        claim: Claim,
    ) -> RedisResult<Vec<Entry>> {
        let mut call = evalsha(&self.claim_script, 1, 0);
        call.arg(names.timers(shard)).arg(names.stem(shard));
        call.arg(claim.now.as_millis()).arg(claim.until.as_millis()).arg(claim.limit);
        invoke(&self.claim_script, &call, &mut connection).await
    }

    pub async fn tally(&self, names: &Names) -> Result<i64, StoreError> {
        let parts: Vec<Option<i64>> = self.get_all(&self.tally, Shard::all().map(|shard| names.tally(shard))).await?;
        Ok(parts.into_iter().flatten().fold(0, i64::saturating_add))
    }

    /// A pipeline rather than MGET, whose keys would have to share a slot.
    async fn get_all<T: FromRedisValue>(
        &self,
        operation: &Operation,
        keys: impl Iterator<Item = String>,
    ) -> Result<Vec<Option<T>>, StoreError> {
        let mut gets = redis::pipe();
        for key in keys {
            gets.get(key);
        }
        if gets.is_empty() {
            return Ok(Vec::new());
        }
        let gets = &gets;
        self.link.run(operation, |mut connection, _| async move { gets.query_async(&mut connection).await }).await
    }
}

/// Starts a call of `script` in one buffer, with room for the usual arguments and `extra` bytes more.
fn evalsha(script: &Script, keys: usize, extra: usize) -> Cmd {
    let mut call = Cmd::with_capacity(12, 320 + extra);
    call.arg("EVALSHA").arg(script.get_hash()).arg(keys);
    call
}

/// Redis forgets scripts when it restarts, so one is loaded whenever it turns out to be missing.
async fn invoke<T: FromRedisValue>(script: &Script, call: &Cmd, to: &mut MultiplexedConnection) -> RedisResult<T> {
    match call.query_async(to).await {
        Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
            script.load_async(to).await?;
            call.query_async(to).await
        }
        reply => reply,
    }
}
