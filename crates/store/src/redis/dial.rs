//! Opening one socket to one server, and logging in.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use redis::{RedisConnectionInfo, RedisError, RedisResult};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::multiplexer::Multiplexer;
use super::tls::Tls;

/// How long a server may take to answer.
pub(super) const DEADLINE: Duration = Duration::from_secs(1);
const CONNECT_DEADLINE: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum ServerAddress {
    Tcp(String, u16),
    Unix(PathBuf),
}

impl fmt::Display for ServerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(host, port) if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp(host, port) => write!(f, "{host}:{port}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

#[derive(Clone)]
pub(super) struct Dialer {
    pub login: RedisConnectionInfo,
    pub tls: Option<Arc<Tls>>,
}

pub(super) struct Socket {
    pub commands: Multiplexer,
    /// Ends when the server closes the socket. Dropping it closes the socket, and fails the commands under way.
    pub driver: AbortOnDropHandle<()>,
}

impl Dialer {
    pub async fn dial(&self, address: &ServerAddress) -> Result<Socket, String> {
        timeout(CONNECT_DEADLINE, self.open(address)).await.unwrap_or_else(|_| Err(timed_out(CONNECT_DEADLINE)))
    }

    async fn open(&self, address: &ServerAddress) -> Result<Socket, String> {
        let describe = |error: std::io::Error| error.to_string();
        let (host, port) = match address {
            ServerAddress::Tcp(host, port) => (host.as_str(), *port),
            ServerAddress::Unix(path) => return self.log_in(UnixStream::connect(path).await.map_err(describe)?).await,
        };
        let stream = TcpStream::connect((host, port)).await.map_err(describe)?;
        stream.set_nodelay(true).map_err(describe)?;
        match &self.tls {
            Some(tls) => self.log_in(tls.connect(host, stream).await?).await,
            None => self.log_in(stream).await,
        }
    }

    async fn log_in(&self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Socket, String> {
        let (commands, driver) = Multiplexer::over(stream);
        let socket = Socket { commands, driver: AbortOnDropHandle::new(tokio::spawn(driver)) };
        if let Some(password) = self.login.password() {
            let reply = socket.commands.query::<()>(redis::cmd("AUTH").arg(self.login.username()).arg(password)).await;
            // A server that does not know the command quotes its arguments, the password among them.
            let cause = |error: RedisError| error.to_string().split(", with args").take(1).collect::<String>();
            reply.map_err(|error| format!("authentication failed: {}", cause(error)))?;
        }
        if self.login.db() != 0 {
            let reply = socket.commands.query::<()>(redis::cmd("SELECT").arg(self.login.db())).await;
            reply.map_err(|error| format!("cannot select the database: {error}"))?;
        }
        Ok(socket)
    }
}

/// The reply, or why none came within the deadline.
pub(super) async fn within_deadline<T>(reply: impl Future<Output = RedisResult<T>>) -> Result<T, String> {
    timeout(DEADLINE, reply).await.map_err(|_| timed_out(DEADLINE))?.map_err(|error| error.to_string())
}

pub(super) fn timed_out(deadline: Duration) -> String {
    format!("no answer from Redis within {deadline:?}")
}
