//! Tables in Redis: the commands and scripts behind each operation. No command spans two shards.

mod cluster;
mod dial;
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
use ims_runtime::{Condition, Context, Entropy};
use redis::{Cmd, ErrorKind, FromRedisValue, RedisError, Script};

use self::link::{Link, Operation};
use self::session::Session;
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
        let key = names.record(id);
        let mut get = Cmd::with_capacity(2, "GET".len() + key.len());
        let get = &*get.arg("GET").arg(key);
        let exchange = |session: Session| async move { session.query(get).await };
        self.link.run(&self.get, || self.link.on(Shard::of(id), exchange)).await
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
        // Deleting what is not there writes nothing, and WAIT would then not cover whoever did delete it.
        if write.tally != 0 || (self.link.waits && value.is_empty()) {
            call.arg(write.tally);
        }
        let (call, write) = (&call, &write);

        let exchange = |session: Session| async move {
            // The first attempt may have been applied and only its reply lost. A blind write would then apply
            // twice. A swap finds its own revision; if it finds another's, nobody can say what became of it.
            let unknown = || RedisError::from((ErrorKind::Client, "the connection was lost during a write"));
            if session.repeated && write.expected.is_none() {
                return Err(unknown());
            }
            match session.write::<Option<Vec<u8>>>(&self.swap_script, call).await? {
                None => session.confirm().await?,
                Some(_) if !session.repeated => return Ok(Swap::Conflict),
                Some(found) if value.starts_with(&found) => {
                    session.confirm_earlier(&Cmd::incr(names.tally(shard), 0)).await?;
                }
                Some(_) => return Err(unknown()),
            }
            Ok(Swap::Done)
        };
        self.link.run(&self.swap, || self.link.on(shard, exchange)).await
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
        let call = &*call.arg(claim.now.as_millis()).arg(claim.until.as_millis()).arg(claim.limit);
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

/// Starts a call of `script` in one buffer, with room for the usual arguments and `extra` bytes more.
fn evalsha(script: &Script, keys: usize, extra: usize) -> Cmd {
    let mut call = Cmd::with_capacity(12, 320 + extra);
    call.arg("EVALSHA").arg(script.get_hash()).arg(keys);
    call
}
