//! The commands of one attempt at an operation, on one connection.

use std::sync::Arc;

use redis::aio::MultiplexedConnection;
use redis::{Cmd, ErrorKind, FromRedisValue, Pipeline, RedisResult, Script, ServerErrorKind};

use super::dial::Address;
use super::replication::Replication;

/// What all operations on one master share.
pub(super) struct Connection {
    pub address: Address,
    pub commands: MultiplexedConnection,
    /// Present if writes wait for replicas.
    pub replication: Option<Replication>,
}

pub(super) struct Session {
    pub connection: Arc<Connection>,
    /// An earlier attempt lost its connection, and may have been applied.
    pub repeated: bool,
    /// The slot is on its way to this Cluster node, and some of its keys have yet to arrive.
    pub asking: bool,
}

impl Session {
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        self.send(command, &mut self.connection.commands.clone()).await
    }

    pub async fn query_all<T: FromRedisValue>(&self, commands: &Pipeline) -> RedisResult<Vec<T>> {
        commands.query_async(&mut self.connection.commands.clone()).await
    }

    /// Runs a script whose effects need not reach a replica.
    pub async fn invoke<T: FromRedisValue>(&self, script: &Script, call: &Cmd) -> RedisResult<T> {
        self.invoke_on(script, call, self.connection.commands.clone()).await
    }

    /// Runs a script whose effects count once [`Self::confirm`] has returned.
    pub async fn write<T: FromRedisValue>(&self, script: &Script, call: &Cmd) -> RedisResult<T> {
        let Some(replication) = &self.connection.replication else { return self.invoke(script, call).await };
        replication.admit()?;
        self.invoke_on(script, call, replication.writes.clone()).await
    }

    pub async fn confirm(&self) -> RedisResult<()> {
        match &self.connection.replication {
            Some(replication) => replication.confirm().await,
            None => Ok(()),
        }
    }

    /// Confirms a write that went over another socket, by confirming a later one: `no_change` must count as a write.
    pub async fn confirm_earlier(&self, no_change: &Cmd) -> RedisResult<()> {
        let Some(replication) = &self.connection.replication else { return Ok(()) };
        self.send::<()>(no_change, &mut replication.writes.clone()).await?;
        replication.confirm().await
    }

    /// Redis forgets scripts when it restarts, and each node has its own, so one is loaded wherever it is missing.
    async fn invoke_on<T: FromRedisValue>(
        &self,
        script: &Script,
        call: &Cmd,
        mut socket: MultiplexedConnection,
    ) -> RedisResult<T> {
        match self.send(call, &mut socket).await {
            Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                script.load_async(&mut socket).await?;
                self.send(call, &mut socket).await
            }
            reply => reply,
        }
    }

    async fn send<T: FromRedisValue>(&self, command: &Cmd, socket: &mut MultiplexedConnection) -> RedisResult<T> {
        if self.asking { Box::pin(ask(command, socket)).await } else { command.query_async(socket).await }
    }
}

/// `ASKING` holds for the next command on the socket, so nobody else's may come between.
async fn ask<T: FromRedisValue>(command: &Cmd, socket: &mut MultiplexedConnection) -> RedisResult<T> {
    let mut both = redis::pipe();
    both.cmd("ASKING").add_command(command.clone());
    let reply = socket.send_packed_commands(&both, 0, 2).await?.pop().unwrap_or(redis::Value::Nil);
    Ok(T::from_redis_value(reply.extract_error()?)?)
}
