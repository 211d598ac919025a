//! From a SIP URI to the addresses to try, in order (RFC 3263 §4).

mod dns;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::timeout;

pub use self::dns::{Dns, Naptr, ResolveError, Srv};
use crate::transport::{DEFAULT_PORT, DEFAULT_TLS_PORT};
use crate::{Scheme, Target, Transport, Uri};

const MAX_TARGETS: usize = 16;
const TOTAL_TIME: Duration = Duration::from_secs(5);
/// Some name servers never answer for NAPTR or SRV. Three such timeouts must leave time to ask for addresses.
const SERVICE_QUERY_TIME: Duration = Duration::from_secs(1);

/// Clones share one cache.
#[derive(Clone)]
pub struct Resolver {
    dns: Arc<dyn Dns>,
    random: Arc<Mutex<StdRng>>,
}

impl Resolver {
    /// Uses the system's name servers and hosts file, which are read when the first name is looked up.
    pub fn system() -> Self {
        Self::new(Arc::new(dns::SystemDns::default()), rand::random())
    }

    /// `seed` drives the weighted choice among SRV records.
    pub fn new(dns: Arc<dyn Dns>, seed: u64) -> Self {
        Self { dns, random: Arc::new(Mutex::new(StdRng::seed_from_u64(seed))) }
    }

    /// From 1 to 16 targets, within 5 s. `maddr` is ignored: it would send a request past any check of the host.
    ///
    /// TLS is chosen only where the URI asks for it, since only a TLS endpoint can send by it.
    pub async fn resolve(&self, uri: &Uri<'_>) -> Result<Vec<Target>, ResolveError> {
        let host = uri.host().filter(|_| uri.scheme() == Scheme::Sip).ok_or(ResolveError::Unsupported)?;
        let transport = match uri.param("transport") {
            None => None,
            Some(name) if name.eq_ignore_ascii_case("udp") => Some(Transport::Udp),
            Some(name) if name.eq_ignore_ascii_case("tcp") => Some(Transport::Tcp),
            Some(name) if name.eq_ignore_ascii_case("tls") => Some(Transport::Tls),
            Some(_) => return Err(ResolveError::Unsupported),
        };
        if let Some(ip) = uri.ip() {
            let addr = SocketAddr::new(ip, uri.port().unwrap_or(default_port(transport)));
            return Ok(vec![Target { transport: transport.unwrap_or(Transport::Udp), addr }]);
        }
        let lookup = timeout(TOTAL_TIME, self.look_up(host, uri.port(), transport));
        let mut targets = lookup.await.map_err(|_| ResolveError::Timeout(host.to_owned()))??;
        targets.truncate(MAX_TARGETS);
        if targets.is_empty() { Err(ResolveError::NotFound(host.to_owned())) } else { Ok(targets) }
    }

    async fn look_up(
        &self,
        host: &str,
        port: Option<u16>,
        transport: Option<Transport>,
    ) -> Result<Vec<Target>, ResolveError> {
        let servers = if port.is_none() { self.servers(host, transport).await } else { Vec::new() };
        if servers.is_empty() {
            return self
                .targets(host, port.unwrap_or(default_port(transport)), transport.unwrap_or(Transport::Udp))
                .await;
        }
        let (mut targets, mut failure) = (Vec::new(), None);
        // RFC 2782: the root as a target says that the service is not offered.
        for (transport, server) in servers.iter().filter(|(_, server)| server.target != ".").take(MAX_TARGETS) {
            // One server whose name fails must not hide the others.
            match self.targets(&server.target, server.port, *transport).await {
                Ok(found) => targets.extend(found),
                Err(error) => failure = Some(error),
            }
        }
        failure.filter(|_| targets.is_empty()).map_or(Ok(targets), Err)
    }

    async fn targets(&self, host: &str, port: u16, transport: Transport) -> Result<Vec<Target>, ResolveError> {
        let addresses = self.dns.addresses(host).await?.into_iter();
        Ok(addresses.map(|ip| Target { transport, addr: SocketAddr::new(ip.to_canonical(), port) }).collect())
    }

    /// The SRV records of every service of `host`, in the order to try them.
    async fn servers(&self, host: &str, transport: Option<Transport>) -> Vec<(Transport, Srv)> {
        let mut servers = Vec::new();
        for (transport, name) in self.services(host, transport).await {
            let records = self.by_priority_and_weight(or_none(self.dns.srv(&name)).await);
            servers.extend(records.into_iter().map(|record| (transport, record)));
        }
        servers
    }

    /// §4.1: the SRV names to ask for, as NAPTR gives them or else as convention does.
    async fn services(&self, host: &str, transport: Option<Transport>) -> Vec<(Transport, String)> {
        let conventional = |transport| match transport {
            Transport::Udp => (transport, format!("_sip._udp.{host}")),
            Transport::Tcp => (transport, format!("_sip._tcp.{host}")),
            Transport::Tls => (transport, format!("_sips._tcp.{host}")),
        };
        if let Some(transport) = transport {
            return vec![conventional(transport)];
        }
        let mut records = or_none(self.dns.naptr(host)).await;
        records.sort_by_key(|record| (record.order, record.preference));
        records.retain(|record| record.flags.eq_ignore_ascii_case("s"));
        let usable = |record: Naptr| match record.service.to_ascii_uppercase().as_str() {
            "SIP+D2U" => Some((Transport::Udp, record.replacement)),
            "SIP+D2T" => Some((Transport::Tcp, record.replacement)),
            _ => None,
        };
        let services: Vec<_> = records.into_iter().filter_map(usable).take(MAX_TARGETS).collect();
        if services.is_empty() { [Transport::Udp, Transport::Tcp].map(conventional).into() } else { services }
    }

    /// RFC 2782: lowest priority first, and within one priority a draw in proportion to weight.
    fn by_priority_and_weight(&self, records: Vec<Srv>) -> Vec<Srv> {
        let mut random = self.random.lock();
        // Each record draws an exponential waiting time with its weight as the rate, and the shortest goes first.
        // A weight of zero keeps a very small chance.
        let mut wait = |weight: u16| -(1.0 - random.random::<f64>()).ln() / f64::from(weight).max(0.001);
        let mut drawn: Vec<_> = records.into_iter().map(|record| (wait(record.weight), record)).collect();
        drawn.sort_by(|(a_wait, a), (b_wait, b)| a.priority.cmp(&b.priority).then(a_wait.total_cmp(b_wait)));
        drawn.into_iter().map(|(_, record)| record).collect()
    }
}

fn default_port(transport: Option<Transport>) -> u16 {
    if transport == Some(Transport::Tls) { DEFAULT_TLS_PORT } else { DEFAULT_PORT }
}

/// NAPTR and SRV are optional, so failing to get them leads on to the next step.
async fn or_none<T>(query: impl Future<Output = Result<Vec<T>, ResolveError>>) -> Vec<T> {
    timeout(SERVICE_QUERY_TIME, query).await.ok().and_then(Result::ok).unwrap_or_default()
}
