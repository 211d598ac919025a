//! How the connections of an endpoint come up: by TCP, by TLS in either role, or through a carrier.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;

use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{Carrier, Flow, SendError, Stream, Transport, socket};
use crate::{DropReason, Limits};

/// A connection being established. It does nothing until it is polled, and ends within a time limit.
pub(super) type Opening = Pin<Box<dyn Future<Output = Result<Box<dyn Stream>, Failure>> + Send>>;

pub(super) struct Failure {
    pub(super) cause: SendError,
    pub(super) error: io::Error,
}

pub(crate) enum Opener {
    Tcp { local: SocketAddr },
    TlsServer { acceptor: TlsAcceptor, handshakes: Arc<Semaphore> },
    TlsClient { local: SocketAddr, connector: TlsConnector, name: ServerName<'static> },
    Carried(Arc<dyn Carrier>),
}

impl Opener {
    pub(crate) fn tls_server(tls: Arc<rustls::ServerConfig>, limits: &Limits) -> Self {
        let handshakes = Arc::new(Semaphore::new(limits.handshakes.min(Semaphore::MAX_PERMITS)));
        Self::TlsServer { acceptor: tls.into(), handshakes }
    }

    pub(crate) fn transport(&self) -> Transport {
        match self {
            Self::Tcp { .. } | Self::Carried(_) => Transport::Tcp,
            Self::TlsServer { .. } | Self::TlsClient { .. } => Transport::Tls,
        }
    }

    pub(super) fn accept(&self, stream: TcpStream, limits: &Limits) -> Result<Opening, DropReason> {
        let stream = undelayed(stream).map_err(|_| DropReason::SendFailed)?;
        let Self::TlsServer { acceptor, handshakes } = self else {
            return Ok(Box::pin(async { Ok(boxed(stream)) }));
        };
        let permit = Arc::clone(handshakes).try_acquire_owned().map_err(|_| DropReason::ConnectionLimit)?;
        let (acceptor, limits) = (acceptor.clone(), *limits);
        Ok(Box::pin(async move {
            let _permit = permit;
            handshake(acceptor.accept(stream), &limits).await
        }))
    }

    /// `None` if this endpoint cannot open that kind of connection, so a request for TLS or ESP never leaves
    /// unprotected.
    pub(super) fn dial(&self, flow: Flow, limits: Limits) -> Option<Opening> {
        match (self, flow.transport, flow.channel) {
            (&Self::Tcp { local }, Transport::Tcp, None) => {
                Some(Box::pin(async move { tcp(local, flow.remote, &limits).await.map(boxed) }))
            }
            (Self::TlsClient { local, connector, name }, Transport::Tls, None) => {
                let (local, connector, name) = (*local, connector.clone(), name.clone());
                Some(Box::pin(async move {
                    handshake(connector.connect(name, tcp(local, flow.remote, &limits).await?), &limits).await
                }))
            }
            (Self::Carried(carrier), Transport::Tcp, Some(channel)) => {
                let carrier = Arc::clone(carrier);
                Some(Box::pin(async move { connected(carrier.connect(channel), &limits).await }))
            }
            _ => None,
        }
    }
}

async fn tcp(local: SocketAddr, remote: SocketAddr, limits: &Limits) -> Result<TcpStream, Failure> {
    connected(async { undelayed(socket::connect(local, remote).await?) }, limits).await
}

async fn connected<S>(connect: impl Future<Output = io::Result<S>>, limits: &Limits) -> Result<S, Failure> {
    let outcome = timeout(limits.connect_time, connect).await.unwrap_or_else(|late| Err(late.into()));
    outcome.map_err(|error| Failure { cause: SendError::Connect(error.kind()), error })
}

async fn handshake<S: Stream + 'static>(
    handshake: impl Future<Output = io::Result<S>>,
    limits: &Limits,
) -> Result<Box<dyn Stream>, Failure> {
    let outcome = timeout(limits.handshake_time, handshake).await.unwrap_or_else(|late| Err(late.into()));
    outcome.map(boxed).map_err(|error| Failure { cause: SendError::Handshake, error })
}

/// Each write is a whole message, which Nagle's algorithm could only delay.
fn undelayed(stream: TcpStream) -> io::Result<TcpStream> {
    stream.set_nodelay(true).map(|()| stream)
}

fn boxed(stream: impl Stream + 'static) -> Box<dyn Stream> {
    Box::new(stream)
}
