//! Detects that a master has lost writes, and agrees with the other processes on its next epoch.
//!
//! Each master has one epoch key, with the first shard that it owns. Two signs end an epoch:
//!
//! - Its marker, a script that names it, is not loaded. Redis 7 neither saves nor replicates scripts, so this shows a
//!   restart or a promotion even to a process that has just started.
//! - The key is gone, or is behind what this process has seen. Every probe counts it up, so this shows a flush, or
//!   older data in the same server process.

use std::collections::HashMap;

use ims_runtime::{Clock, Context, Entropy, UnixTime};
use parking_lot::Mutex;
use redis::{Cmd, ErrorKind, RedisResult, Script, ServerErrorKind};

use super::connection::{evalsha, invoke, or_empty};
use super::dial::ServerAddress;
use super::multiplexer::Multiplexer;
use crate::Epoch;
use crate::keys::{self, Shard};

/// Each round but the last means that another process has begun an epoch meanwhile.
const MAX_ROUNDS: usize = 8;

/// The value of an epoch key: `ID GENERATION LOSS_AT COUNT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct EpochValue {
    id: u64,
    /// Above the generation of every epoch known to the process that began this one, and 0 if it knew of none.
    generation: u64,
    loss_at: UnixTime,
    count: u64,
}

impl EpochValue {
    fn parse(text: &str) -> Option<Self> {
        let numbers: Vec<u64> = text.split(' ').map(|number| number.parse().ok()).collect::<Option<_>>()?;
        let [id, generation, loss_at, count] = numbers[..] else { return None };
        Some(Self { id, generation, loss_at: UnixTime::from_millis(loss_at), count })
    }

    fn epoch(self) -> Epoch {
        Epoch::new(self.id, (self.generation > 0).then_some(self.loss_at))
    }

    /// Whether a store that has lost nothing can give this reading after `earlier`.
    fn follows(self, earlier: Self) -> bool {
        if self.id == earlier.id { self.count >= earlier.count } else { self.generation > earlier.generation }
    }
}

pub(super) struct Epochs {
    prefix: String,
    script: Script,
    clock: Clock,
    entropy: Entropy,
    state: Mutex<State>,
}

struct State {
    /// By shard. `None` unless this is a Cluster.
    owners: Option<Vec<Option<ServerAddress>>>,
    /// The latest reading of each epoch key, by its shard.
    readings: HashMap<usize, EpochValue>,
    /// The epochs of a Cluster's masters.
    masters: HashMap<ServerAddress, Epoch>,
    /// By shard. A shard keeps its epoch until its new master has answered.
    shards: Vec<Option<Epoch>>,
    changes: u64,
}

impl State {
    fn set(&mut self, master: &ServerAddress, epoch: Epoch) {
        let owns = |index: usize| self.owners.as_ref().is_none_or(|owners| owners[index].as_ref() == Some(master));
        let owned = self.shards.iter_mut().enumerate().filter(|(index, _)| owns(*index));
        let changed = owned.filter_map(|(_, shard)| shard.replace(epoch)).filter(|before| *before != epoch).count();
        self.changes += u64::from(changed > 0);
        if self.owners.is_some() {
            self.masters.insert(master.clone(), epoch);
        }
    }
}

impl Epochs {
    pub fn new(context: &Context, prefix: &str) -> Self {
        let shards = vec![None; Shard::COUNT.into()];
        let state = State { owners: None, readings: HashMap::new(), masters: HashMap::new(), shards, changes: 0 };
        Self {
            prefix: prefix.into(),
            script: Script::new(include_str!("epoch.lua")),
            clock: context.clock,
            entropy: context.entropy.clone(),
            state: Mutex::new(state),
        }
    }

    /// `None` until the shard's master has answered.
    pub fn of(&self, shard: Shard) -> Option<Epoch> {
        self.state.lock().shards[shard.index()]
    }

    pub fn changes(&self) -> u64 {
        self.state.lock().changes
    }

    /// Takes the master of each shard of a Cluster.
    pub fn set_owners(&self, owners: &[Option<ServerAddress>]) {
        let mut state = self.state.lock();
        state.owners = Some(Shard::all().map(|shard| owners.get(shard.index()).cloned().flatten()).collect());
        for (master, epoch) in std::mem::take(&mut state.masters) {
            if owners.iter().flatten().any(|owner| *owner == master) {
                state.set(&master, epoch);
            }
        }
    }

    /// The shard of a master's epoch key, unless it owns none.
    pub fn first_shard(&self, master: &ServerAddress) -> Option<Shard> {
        let state = self.state.lock();
        Shard::all().find(|shard| state.owners.as_ref().is_none_or(|all| all[shard.index()].as_ref() == Some(master)))
    }

    /// Gives a master whose epoch key cannot be read a random epoch, so that all its records are checked meanwhile.
    pub fn distrust(&self, master: &ServerAddress) {
        self.state.lock().set(master, Epoch::new(self.entropy.u64(), Some(self.clock.now())));
    }

    /// Reads the epoch key, and runs a full [`Self::probe`] only if it has changed.
    pub async fn refresh(&self, master: &ServerAddress, socket: &Multiplexer) -> RedisResult<()> {
        let Some(shard) = self.first_shard(master) else { return Ok(()) };
        let known = self.state.lock().readings.get(&shard.index()).copied();
        let value: Option<Vec<u8>> = or_empty(socket.query(&Cmd::get(keys::epoch(&self.prefix, shard))).await)?;
        let found = value.and_then(|value| EpochValue::parse(str::from_utf8(&value).ok()?));
        if found.zip(known).is_some_and(|(found, known)| found.id == known.id && found.follows(known)) {
            return Ok(());
        }
        Box::pin(self.probe(master, socket)).await
    }

    /// Counts the master's epoch key up, and begins a new epoch if the one in it has ended.
    pub async fn probe(&self, master: &ServerAddress, socket: &Multiplexer) -> RedisResult<()> {
        let Some(shard) = self.first_shard(master) else { return Ok(()) };
        let mut replacement: Option<[String; 2]> = None;
        for _ in 0..MAX_ROUNDS {
            // Taken before the command is sent, since a later reading may overtake its reply.
            let known = self.state.lock().readings.get(&shard.index()).copied();
            let mut call = evalsha(&self.script, 1, 0);
            call.arg(keys::epoch(&self.prefix, shard)).arg(replacement.as_ref().map(|both| &both[..]));
            let value: Option<String> = invoke(&self.script, &call, socket, false).await?;
            let found = value.as_deref().and_then(EpochValue::parse);
            if let Some(found) = found.filter(|found| known.is_none_or(|known| found.follows(known)))
                && is_marked(found.id, socket).await?
            {
                self.note(master, shard, found);
                return Ok(());
            }
            let earlier = [found, known].into_iter().flatten().map(|reading| reading.generation).max();
            let earlier = earlier.or(self.of(shard).map(|_| 0));
            let (id, generation) = (self.entropy.u64().max(2), earlier.map_or(0, |it| it.saturating_add(1)));
            // The marker comes first, so that nobody finds the new epoch without it.
            marker(id).load_async(&mut socket.clone()).await?;
            let ended = value.as_deref().and_then(|value| value.rsplit_once(' ')).map_or("", |(epoch, _)| epoch);
            replacement = Some([ended.into(), format!("{id} {generation} {}", self.clock.now().as_millis())]);
        }
        Err((ErrorKind::Client, "the epoch key changed at every attempt to read it").into())
    }

    fn note(&self, master: &ServerAddress, shard: Shard, found: EpochValue) {
        let mut state = self.state.lock();
        let before = state.readings.get(&shard.index()).copied();
        let latest = before.filter(|before| !found.follows(*before)).unwrap_or(found);
        state.readings.insert(shard.index(), latest);
        state.set(master, latest.epoch());
        drop(state);
        if before.is_some_and(|before| before.id != latest.id) {
            tracing::warn!(%master, "the state store may have lost writes; its records are checked as they are used");
        }
    }
}

fn marker(id: u64) -> Script {
    Script::new(&format!("return 'ims epoch {id}'"))
}

async fn is_marked(id: u64, socket: &Multiplexer) -> RedisResult<bool> {
    match socket.query::<()>(&evalsha(&marker(id), 0, 0)).await {
        Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => Ok(false),
        reply => reply.map(|()| true),
    }
}

/// Whether a Cluster node has redirected a command for its epoch key, whose slot is moving or has moved.
pub(super) fn is_redirect(error: &redis::RedisError) -> bool {
    matches!(error.kind(), ErrorKind::Server(ServerErrorKind::Moved | ServerErrorKind::Ask))
}
