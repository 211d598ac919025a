//! Where Redis is and how to log in, in a form that is safe to print.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use redis::{ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo};

use super::dial::{Dialer, ServerAddress};
use super::tls::Tls;
use crate::InvalidRedisUrl;

const REDIS_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;

/// One of these, with `rediss` in place of `redis` for TLS. It prints without its credentials and parameters.
///
/// - `redis://[[USER]:PASSWORD@]HOST[:PORT][/DB]` or `unix://PATH`
/// - `redis+sentinel://[[USER]:PASSWORD@]HOST[:PORT],.../SERVICE[/DB]`
/// - `redis+cluster://[[USER]:PASSWORD@]HOST[:PORT],...`
#[derive(Clone)]
pub struct RedisUrl {
    pub(super) mode: Mode,
    /// For the servers that hold the data.
    pub(super) dialer: Dialer,
    pub(super) wait: Option<u8>,
}

#[derive(Clone)]
pub(super) enum Mode {
    Single(ServerAddress),
    Sentinel { sentinels: Vec<ServerAddress>, service: String, dialer: Dialer },
    Cluster { seeds: Vec<ServerAddress> },
}

impl FromStr for RedisUrl {
    type Err = InvalidRedisUrl;

    /// Reads the TLS files that the URL names, so that a wrong one is told at the start.
    fn from_str(text: &str) -> Result<Self, InvalidRedisUrl> {
        let text = text.trim();
        let (base, query) = text.split_once('?').unwrap_or((text, ""));
        let (scheme, rest) = base.split_once(':').ok_or(InvalidRedisUrl::Malformed)?;
        let scheme = scheme.to_ascii_lowercase();
        let (transport, mode) = scheme.split_once('+').unwrap_or((&scheme, ""));
        let mut parameters = Parameters::parse(query);
        let wait = parameters.take("wait")?.map(|wait| wait.parse()).transpose();
        let wait = wait.map_err(|_| InvalidRedisUrl::parameter("wait", "expected a number of replicas, up to 255"))?;
        let tls = (transport == "rediss").then(|| parameters.tls()).transpose()?.map(Arc::new);

        let (mode, login) = match (transport, mode) {
            ("redis" | "rediss", "sentinel") => {
                let dialer = Dialer { login: parameters.sentinel_login()?, tls: tls.clone() };
                sentinel(rest, dialer).ok_or(InvalidRedisUrl::MalformedSentinel)?
            }
            ("redis" | "rediss", "cluster") => cluster(rest).ok_or(InvalidRedisUrl::MalformedCluster)?,
            ("rediss", "") => single(&format!("redis:{rest}")).ok_or(InvalidRedisUrl::Malformed)?,
            _ => {
                // A plain URL may carry parameters for other clients, but none that suggests TLS where there is none.
                parameters.0.retain(|name, _| ["ca", "cert", "key", "tls_name"].contains(name));
                single(text).ok_or(InvalidRedisUrl::Malformed)?
            }
        };
        if !parameters.0.is_empty() {
            return Err(InvalidRedisUrl::UnknownParameter);
        }
        Ok(Self { mode, dialer: Dialer { login, tls }, wait })
    }
}

fn single(text: &str) -> Option<(Mode, RedisConnectionInfo)> {
    server(text).map(|(address, login)| (Mode::Single(address), login))
}

fn sentinel(rest: &str, dialer: Dialer) -> Option<(Mode, RedisConnectionInfo)> {
    let (sentinels, login, path) = servers(rest, SENTINEL_PORT)?;
    let (service, db) = path.split_once('/').unwrap_or((path, "0"));
    // An `@` this late means that a password had a bare `/`, and the name would print the rest of it.
    let service = decoded(service).filter(|service| !service.is_empty() && !service.contains('@'))?;
    Some((Mode::Sentinel { sentinels, service, dialer }, login.set_db(db.parse::<u32>().ok()?.into())))
}

fn cluster(rest: &str) -> Option<(Mode, RedisConnectionInfo)> {
    let (seeds, login, path) = servers(rest, REDIS_PORT)?;
    matches!(path, "" | "0").then_some((Mode::Cluster { seeds }, login))
}

fn server(text: &str) -> Option<(ServerAddress, RedisConnectionInfo)> {
    let info = text.into_connection_info().ok()?;
    let address = match info.addr() {
        ConnectionAddr::Tcp(host, port) => ServerAddress::Tcp(host.clone(), *port),
        ConnectionAddr::Unix(path) => ServerAddress::Unix(path.clone()),
        _ => return None,
    };
    Some((address, info.redis_settings().clone()))
}

/// Reads `//[CREDENTIALS@]HOST,.../PATH`.
fn servers(rest: &str, default_port: u16) -> Option<(Vec<ServerAddress>, RedisConnectionInfo, &str)> {
    let rest = rest.strip_prefix("//").filter(|rest| !rest.contains('#'))?;
    let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
    let (credentials, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (mut addresses, mut login) = (Vec::new(), None);
    for host in hosts.split(',') {
        let has_port = host.contains(':') && !host.ends_with(']');
        let port = if has_port { String::new() } else { format!(":{default_port}") };
        let (address, settings) = server(&format!("redis://{credentials}@{host}{port}"))?;
        if !addresses.contains(&address) {
            addresses.push(address);
        }
        login = Some(settings);
    }
    Some((addresses, login?, path.trim_end_matches('/')))
}

fn decoded(text: &str) -> Option<String> {
    percent_decode_str(text).decode_utf8().ok().map(String::from)
}

/// The parameters that have not been taken yet. A `+` stands for itself, as base64 needs.
struct Parameters<'a>(BTreeMap<&'a str, &'a str>);

impl<'a> Parameters<'a> {
    fn parse(query: &'a str) -> Self {
        let pairs = query.split('&').filter(|pair| !pair.is_empty());
        Self(pairs.map(|pair| pair.split_once('=').unwrap_or((pair, ""))).collect())
    }

    fn take(&mut self, name: &'static str) -> Result<Option<String>, InvalidRedisUrl> {
        let value = self.0.remove(name);
        value.map(|value| decoded(value).ok_or_else(|| InvalidRedisUrl::parameter(name, "not UTF-8"))).transpose()
    }

    fn tls(&mut self) -> Result<Tls, InvalidRedisUrl> {
        Tls::new(self.take("ca")?, self.take("cert")?, self.take("key")?, self.take("tls_name")?)
    }

    fn sentinel_login(&mut self) -> Result<RedisConnectionInfo, InvalidRedisUrl> {
        let login = RedisConnectionInfo::default();
        match (self.take("sentinel_username")?, self.take("sentinel_password")?) {
            (None, None) => Ok(login),
            (None, Some(password)) => Ok(login.set_password(password)),
            (Some(user), Some(password)) => Ok(login.set_username(user).set_password(password)),
            (Some(_), None) => Err(InvalidRedisUrl::parameter("sentinel_username", "needs sentinel_password= too")),
        }
    }
}

impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, db) = (if self.dialer.tls.is_some() { "rediss" } else { "redis" }, self.dialer.login.db());
        let list = |all: &[ServerAddress]| all.iter().map(ServerAddress::to_string).collect::<Vec<_>>().join(",");
        match &self.mode {
            Mode::Single(path @ ServerAddress::Unix(_)) => write!(f, "unix://{path}?db={db}"),
            Mode::Single(address) => write!(f, "{scheme}://{address}/{db}"),
            Mode::Sentinel { sentinels, service, .. } => {
                write!(f, "{scheme}+sentinel://{}/{service}/{db}", list(sentinels))
            }
            Mode::Cluster { seeds } => write!(f, "{scheme}+cluster://{}", list(seeds)),
        }
    }
}

impl fmt::Debug for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_prints_without_its_credentials() {
        for (text, printed) in [
            ("redis://core:hunter2@redis.test/3", "redis://redis.test:6379/3"),
            ("redis://:hunter2@[::1]:7000", "redis://[::1]:7000/0"),
            ("valkey://redis.test?protocol=resp3&timeout=5", "redis://redis.test:6379/0"),
            ("unix:///run/redis.sock?pass=hunter2", "unix:///run/redis.sock?db=0"),
            (
                "redis+sentinel://:hunter2@a,[::1],b:1/ims/2?sentinel_password=hunter2",
                "redis+sentinel://a:26379,[::1]:26379,b:1/ims/2",
            ),
            ("redis+cluster://core:hun,ter@2@a,b:7000,a/", "redis+cluster://a:6379,b:7000"),
        ] {
            assert_eq!(format!("{:?}", text.parse::<RedisUrl>().unwrap()), printed);
        }
    }

    #[test]
    fn credentials_and_parameters_are_percent_decoded() {
        let text = "redis+sentinel://core:a%2Fb@s/ims?wait=2&sentinel_username=watch&sentinel_password=c%26+d";
        let url: RedisUrl = text.parse().unwrap();
        let Mode::Sentinel { dialer, .. } = &url.mode else { panic!("{url}") };
        assert_eq!((url.dialer.login.username(), url.dialer.login.password()), (Some("core"), Some("a/b")));
        assert_eq!((dialer.login.username(), dialer.login.password()), (Some("watch"), Some("c&+d")));
        assert_eq!(url.wait, Some(2));
    }

    #[test]
    fn other_text_is_refused_with_its_cause_and_without_its_secrets() {
        for (text, cause) in [
            ("localhost:6379", "a Redis URL has the form"),
            ("redis://:hunter2@a,b:1:2", "a Redis URL has the form"),
            ("redis+ring://a", "a Redis URL has the form"),
            ("redis+sentinel://:hunter2@a", "a Sentinel URL has the form"),
            ("redis+sentinel://a,,b/ims", "a Sentinel URL has the form"),
            ("redis+sentinel://core:1/hunter2@a", "a Sentinel URL has the form"),
            ("redis+cluster://a/1", "names no database"),
            ("redis+cluster://a?sentinel_password=hunter2", "a parameter that it cannot take"),
            ("redis://a?ca=ca.crt", "a parameter that it cannot take"),
            ("redis://a?wait=all", "wait= in the URL: expected a number"),
            ("redis+sentinel://a/ims?sentinel_username=u", "needs sentinel_password="),
            ("rediss://a?ca=/hunter2", "ca= in the URL: cannot read the file"),
            ("rediss://a?ca=base64:hunter2!", "ca= in the URL: not base64"),
            ("rediss://a?ca=base64:aGk=", "ca= in the URL: no certificate"),
            ("rediss://a?key=hunter2", "key= in the URL: needs cert="),
        ] {
            let error = text.parse::<RedisUrl>().unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains("hunter2"), "{text}: {error}");
        }
    }
}
