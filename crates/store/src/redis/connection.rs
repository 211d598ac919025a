//! A connection to a master, and the commands of one attempt at an operation on it.

use std::sync::Arc;

use redis::aio::ConnectionLike;
use redis::{Cmd, ErrorKind, FromRedisValue, Pipeline, RedisResult, Script, ServerErrorKind, Value};

use super::dial::ServerAddress;
use super::multiplexer::Multiplexer;
use super::replication::Replication;

/// What all operations on one master share.
pub(super) struct Connection {
    pub address: ServerAddress,
    pub commands: Multiplexer,
    /// Present if writes wait for replicas.
    pub replication: Option<Replication>,
}

pub(super) struct CommandAttempt {
    pub connection: Arc<Connection>,
    /// An earlier attempt lost its connection, and may have been applied.
    pub repeated: bool,
    /// The attempt follows an `ASK`: the slot is migrating to this Cluster node, and some of its keys may not be here
    /// yet.
    pub asking: bool,
}

impl CommandAttempt {
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        send(command, &self.connection.commands, self.asking).await
    }

    /// Like [`Self::query`], but a key of another type reads as an empty value, which is a damaged record.
    pub async fn read<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        or_empty(self.query(command).await)
    }

    pub async fn read_all<T: FromRedisValue>(&self, commands: &Pipeline) -> RedisResult<Vec<T>> {
        let replies = self.connection.commands.clone().req_packed_commands(commands, 0, commands.len()).await?;
        replies.into_iter().map(|reply| or_empty(reply.extract_error())).collect()
    }

    /// Runs a script whose effects need not reach a replica.
    pub async fn invoke<T: FromRedisValue>(&self, script: &Script, call: &Cmd) -> RedisResult<T> {
        invoke(script, call, &self.connection.commands, self.asking).await
    }

    /// Runs a script whose effects count once [`Self::confirm`] has returned.
    pub async fn write<T: FromRedisValue>(&self, script: &Script, call: &Cmd) -> RedisResult<T> {
        let Some(replication) = &self.connection.replication else { return self.invoke(script, call).await };
        replication.admit()?;
        invoke(script, call, &replication.writes, self.asking).await
    }

    pub async fn confirm(&self) -> RedisResult<()> {
        match &self.connection.replication {
            Some(replication) => replication.confirm().await,
            None => Ok(()),
        }
    }

    /// Confirms a write that was sent on an earlier connection, by confirming a later one. Redis must count `no_change`
    /// as a write.
    pub async fn confirm_earlier(&self, no_change: &Cmd) -> RedisResult<()> {
        let Some(replication) = &self.connection.replication else { return Ok(()) };
        send::<()>(no_change, &replication.writes, self.asking).await?;
        replication.confirm().await
    }
}

async fn send<T: FromRedisValue>(command: &Cmd, socket: &Multiplexer, asking: bool) -> RedisResult<T> {
    if asking { Box::pin(ask(command, socket)).await } else { socket.query(command).await }
}

/// Redis forgets scripts when it restarts, and each node has its own, so one is loaded wherever it is missing.
pub(super) async fn invoke<T: FromRedisValue>(
    script: &Script,
    call: &Cmd,
    socket: &Multiplexer,
    asking: bool,
) -> RedisResult<T> {
    match send(call, socket, asking).await {
        Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
            Box::pin(script.load_async(&mut socket.clone())).await?;
            send(call, socket, asking).await
        }
        reply => reply,
    }
}

pub(super) fn or_empty<T: FromRedisValue>(reply: RedisResult<Value>) -> RedisResult<T> {
    match reply {
        Err(error) if error.code() == Some("WRONGTYPE") => {
            T::from_redis_value(Value::BulkString(Vec::new())).map_err(|_| error)
        }
        reply => Ok(T::from_redis_value(reply?)?),
    }
}

/// `ASKING` applies to the next command on the socket, so both are sent together.
async fn ask<T: FromRedisValue>(command: &Cmd, socket: &Multiplexer) -> RedisResult<T> {
    let mut both = redis::pipe();
    both.cmd("ASKING").add_command(command.clone());
    let reply = socket.clone().req_packed_commands(&both, 0, 2).await?.pop().unwrap_or(Value::Nil);
    Ok(T::from_redis_value(reply.extract_error()?)?)
}

/// Starts a call of `script` in one buffer, with room for the usual arguments and `extra` bytes more.
pub(super) fn evalsha(script: &Script, keys: usize, extra: usize) -> Cmd {
    let mut call = Cmd::with_capacity(12, 320 + extra);
    call.arg("EVALSHA").arg(script.get_hash()).arg(keys);
    call
}
