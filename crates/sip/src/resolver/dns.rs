//! The DNS queries that RFC 3263 needs.

use std::net::IpAddr;

use async_trait::async_trait;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ResolveError {
    #[error("only sip: URIs over UDP, TCP or TLS can be reached")]
    Unsupported,
    #[error("{0} has no address")]
    NotFound(String),
    #[error("looking up {0} took too long")]
    Timeout(String),
    #[error("cannot look up {name}: {cause}")]
    Dns { name: String, cause: String },
}

#[derive(Clone, Debug)]
pub struct Naptr {
    pub order: u16,
    pub preference: u16,
    pub flags: String,
    pub service: String,
    pub replacement: String,
}

#[derive(Clone, Debug)]
pub struct Srv {
    pub priority: u16,
    pub weight: u16,
    pub port: u16,
    pub target: String,
}

/// A name without such records gives an empty list, not an error.
#[async_trait]
pub trait Dns: Send + Sync {
    async fn naptr(&self, name: &str) -> Result<Vec<Naptr>, ResolveError>;
    async fn srv(&self, name: &str) -> Result<Vec<Srv>, ResolveError>;
    /// A and AAAA.
    async fn addresses(&self, name: &str) -> Result<Vec<IpAddr>, ResolveError>;
}
