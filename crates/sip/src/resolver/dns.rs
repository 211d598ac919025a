//! The DNS queries that RFC 3263 needs.

use std::net::IpAddr;

use async_trait::async_trait;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::LookupIpStrategy;
use hickory_resolver::net::NetError;
use hickory_resolver::proto::rr::{RData, RecordType};
use tokio::sync::OnceCell;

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

/// The system's name servers, through hickory and its cache.
#[derive(Default)]
pub(super) struct SystemDns(OnceCell<TokioResolver>);

impl SystemDns {
    async fn resolver(&self) -> Result<&TokioResolver, NetError> {
        let build = || async {
            let mut builder = TokioResolver::builder_tokio()?;
            builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
            builder.build()
        };
        self.0.get_or_try_init(build).await
    }

    async fn records<T>(
        &self,
        name: &str,
        kind: RecordType,
        read: fn(&RData) -> Option<T>,
    ) -> Result<Vec<T>, ResolveError> {
        let lookup = async { self.resolver().await?.lookup(name, kind).await }.await;
        or_empty(name, lookup.map(|lookup| lookup.answers().iter().filter_map(|record| read(&record.data)).collect()))
    }
}

fn or_empty<T>(name: &str, found: Result<Vec<T>, NetError>) -> Result<Vec<T>, ResolveError> {
    match found {
        Err(error) if error.is_no_records_found() => Ok(Vec::new()),
        found => found.map_err(|error| ResolveError::Dns { name: name.to_owned(), cause: error.to_string() }),
    }
}

#[async_trait]
impl Dns for SystemDns {
    async fn naptr(&self, name: &str) -> Result<Vec<Naptr>, ResolveError> {
        let read = |data: &RData| {
            let RData::NAPTR(record) = data else { return None };
            Some(Naptr {
                order: record.order,
                preference: record.preference,
                flags: String::from_utf8_lossy(&record.flags).into_owned(),
                service: String::from_utf8_lossy(&record.services).into_owned(),
                replacement: record.replacement.to_ascii(),
            })
        };
        self.records(name, RecordType::NAPTR, read).await
    }

    async fn srv(&self, name: &str) -> Result<Vec<Srv>, ResolveError> {
        let read = |data: &RData| {
            let RData::SRV(record) = data else { return None };
            Some(Srv {
                priority: record.priority,
                weight: record.weight,
                port: record.port,
                target: record.target.to_ascii(),
            })
        };
        self.records(name, RecordType::SRV, read).await
    }

    async fn addresses(&self, name: &str) -> Result<Vec<IpAddr>, ResolveError> {
        let lookup = async { self.resolver().await?.lookup_ip(name).await }.await;
        or_empty(name, lookup.map(|lookup| lookup.iter().collect()))
    }
}
