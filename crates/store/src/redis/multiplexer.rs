//! Multiplexes all commands over one socket. They are written in order, and Redis replies in the same order.
//!
//! The `redis` crate's multiplexer does the same with two channels, three boxed futures and a general parser for each
//! command. Under callgrind, a command takes 8,700 instructions with it and 4,500 with this one. That crate still
//! encodes commands, and parses all replies but integers and strings.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use futures_util::FutureExt;
use parking_lot::Mutex;
use redis::aio::ConnectionLike;
use redis::{Cmd, ErrorKind, FromRedisValue, Pipeline, RedisFuture, RedisResult, Value};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, oneshot};

/// Bounds on what queues up for a server that has stopped reading. Its connection is dropped within seconds.
const MAX_WAITING: usize = 1 << 17;
const MAX_UNWRITTEN: usize = 256 << 20;
/// More than the largest reply, which is a full claim of timers with records of the maximum size.
const MAX_REPLY: usize = 256 << 20;
/// The capacity that a buffer keeps when it is idle.
const BUFFER: usize = 64 << 10;

#[derive(Clone)]
pub(super) struct Multiplexer(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    unwritten: Notify,
}

#[derive(Default)]
struct State {
    commands: Vec<u8>,
    waiting: VecDeque<oneshot::Sender<Value>>,
    is_closed: bool,
}

/// Fails the pending commands, and all later ones, when the driver ends or is dropped.
struct Closer(Arc<Shared>);

impl Drop for Closer {
    fn drop(&mut self) {
        *self.0.state.lock() = State { is_closed: true, ..State::default() };
    }
}

impl Multiplexer {
    /// The future drives the socket until that fails or is closed.
    pub fn over(stream: impl AsyncRead + AsyncWrite) -> (Self, impl Future<Output = ()>) {
        let shared = Arc::<Shared>::default();
        let (closer, (reader, writer)) = (Closer(shared.clone()), tokio::io::split(stream));
        let driver = async move {
            let closer = closer;
            let ended = tokio::select! {
                biased;
                ended = closer.0.write(writer) => ended,
                ended = closer.0.read(reader) => ended,
            };
            tracing::debug!(error = ended.err().map(tracing::field::display), "a connection to Redis has ended");
        };
        (Self(shared), driver)
    }

    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        let (caller, reply) = oneshot::channel();
        self.send(|commands| command.write_packed_command(commands), [caller])?;
        Ok(T::from_redis_value(reply.await.map_err(|_| closed())?.extract_error()?)?)
    }

    fn send(
        &self,
        write: impl FnOnce(&mut Vec<u8>),
        callers: impl IntoIterator<Item = oneshot::Sender<Value>>,
    ) -> RedisResult<()> {
        let mut state = self.0.state.lock();
        if state.is_closed {
            return Err(closed().into());
        }
        if state.waiting.len() >= MAX_WAITING || state.commands.len() >= MAX_UNWRITTEN {
            return Err((ErrorKind::Client, "too many commands are waiting for Redis").into());
        }
        if state.commands.is_empty() {
            self.0.unwritten.notify_one();
        }
        write(&mut state.commands);
        state.waiting.extend(callers);
        Ok(())
    }
}

impl ConnectionLike for Multiplexer {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        self.query(command).boxed()
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        all: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        async move {
            let (callers, replies): (Vec<_>, Vec<_>) = (0..offset + count).map(|_| oneshot::channel()).unzip();
            self.send(|commands| commands.extend(all.get_packed_pipeline()), callers)?;
            let mut values = Vec::with_capacity(count);
            for reply in replies.into_iter().skip(offset) {
                values.push(reply.await.map_err(|_| closed())?);
            }
            Ok(values)
        }
        .boxed()
    }

    fn get_db(&self) -> i64 {
        0
    }
}

impl Shared {
    async fn write(&self, writer: impl AsyncWrite) -> io::Result<()> {
        let (mut writer, mut batch) = (std::pin::pin!(writer), Vec::new());
        loop {
            self.unwritten.notified().await;
            std::mem::swap(&mut batch, &mut self.state.lock().commands);
            writer.write_all(&batch).await?;
            writer.flush().await?;
            batch.clear();
            batch.shrink_to(BUFFER);
        }
    }

    async fn read(&self, reader: impl AsyncRead) -> io::Result<()> {
        let (mut reader, mut buffer) = (std::pin::pin!(reader), Vec::with_capacity(BUFFER));
        while buffer.len() < MAX_REPLY && reader.read_buf(&mut buffer).await? > 0 {
            let mut rest = &buffer[..];
            while let Some(length) = length_of_reply(rest)? {
                let (reply, caller) = (value_of(&rest[..length])?, self.state.lock().waiting.pop_front());
                caller.ok_or_else(malformed)?.send(reply).ok();
                rest = &rest[length..];
            }
            buffer.drain(..buffer.len() - rest.len());
            if buffer.is_empty() {
                buffer.shrink_to(BUFFER);
            }
            buffer.reserve(BUFFER / 2);
        }
        Ok(())
    }
}

/// The type of an item of RESP2, the rest of its first line, and the length of that line.
fn first_line(bytes: &[u8]) -> io::Result<Option<(u8, &[u8], usize)>> {
    let Some(end) = bytes.iter().position(|byte| *byte == b'\n') else { return Ok(None) };
    let [kind, text @ .., b'\r'] = &bytes[..end] else { return Err(malformed()) };
    Ok(Some((*kind, text, end + 1)))
}

fn integer(text: &[u8]) -> io::Result<i64> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or_else(malformed)
}

/// `None` until all of the first reply is there.
fn length_of_reply(bytes: &[u8]) -> io::Result<Option<usize>> {
    let (mut at, mut items) = (0_usize, 1_usize);
    while items > 0 {
        let Some((kind, text, line)) = first_line(bytes.get(at..).unwrap_or_default())? else { return Ok(None) };
        (at, items) = (at + line, items - 1);
        match kind {
            b'+' | b'-' | b':' => {}
            // A negative size is nil.
            b'$' => at = at.saturating_add(usize::try_from(integer(text)?).map_or(0, |size| size.saturating_add(2))),
            b'*' => items = items.saturating_add(integer(text)?.try_into().unwrap_or(0)),
            _ => return Err(malformed()),
        }
    }
    Ok((at <= bytes.len()).then_some(at))
}

fn value_of(reply: &[u8]) -> io::Result<Value> {
    match first_line(reply)? {
        Some((b'$', _, line)) if line == reply.len() => Ok(Value::Nil),
        Some((b'$', _, line)) => Ok(Value::BulkString(reply[line..reply.len() - 2].into())),
        Some((b':', text, _)) => integer(text).map(Value::Int),
        _ => redis::parse_redis_value(reply).map_err(|_| malformed()),
    }
}

fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the server's reply is not in the Redis protocol")
}

fn closed() -> io::Error {
    io::Error::new(io::ErrorKind::BrokenPipe, "the connection is closed")
}

#[cfg(test)]
mod tests {
    use super::*;

    const REPLIES: [&str; 9] = [
        "+OK\r\n",
        "-MOVED 3 a:1\r\n",
        ":-12\r\n",
        "$-1\r\n",
        "$0\r\n\r\n",
        "$4\r\n\r\n$1\r\n",
        "*-1\r\n",
        "*0\r\n",
        "*2\r\n*2\r\n$1\r\na\r\n$-1\r\n:1\r\n",
    ];

    #[test]
    fn a_reply_is_read_as_the_redis_crate_reads_it_and_only_once_it_is_whole() {
        for reply in REPLIES.map(str::as_bytes) {
            assert_eq!(length_of_reply(&[reply, b"+next\r\n"].concat()).unwrap(), Some(reply.len()));
            assert!((0..reply.len()).all(|end| length_of_reply(&reply[..end]).unwrap().is_none()));
            assert_eq!(value_of(reply).unwrap(), redis::parse_redis_value(reply).unwrap());
        }
    }

    #[tokio::test]
    async fn a_server_that_is_not_redis_or_closes_fails_every_command() {
        for said in ["HTTP/1.1 400 Bad Request\r\n", "$x\r\n", "\n", "$9223372036854775807\r\n", "*3\r\n:1\r\n", ""] {
            let (ours, mut theirs) = tokio::io::duplex(1024);
            let ((multiplexer, driver), ping) = (Multiplexer::over(ours), redis::cmd("PING"));
            let server = async move {
                theirs.read_u8().await.unwrap();
                theirs.write_all(said.as_bytes()).await.unwrap();
            };
            let (reply, (), ()) = tokio::join!(multiplexer.query::<Value>(&ping), driver, server);
            assert!(reply.unwrap_err().is_io_error(), "{said}");
            assert!(multiplexer.query::<Value>(&ping).await.unwrap_err().is_io_error());
        }
    }
}
