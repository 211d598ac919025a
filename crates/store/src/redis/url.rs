//! Where Redis is, in a form that is safe to print.

use std::fmt;
use std::str::FromStr;

use redis::io::tcp::TcpSettings;
use redis::{Client, ConnectionAddr, IntoConnectionInfo};

/// `redis://[[USER]:PASSWORD@]HOST[:PORT][/DB]` or `unix://PATH`. It prints without its user and password.
#[derive(Clone)]
pub struct RedisUrl(pub(super) Client);

/// It does not repeat the text, which may hold a password.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum InvalidRedisUrl {
    #[error("a Redis URL has the form redis://[[USER]:PASSWORD@]HOST[:PORT][/DB]")]
    Malformed,
    #[error("TLS to Redis (rediss://) is not supported")]
    Tls,
}

impl FromStr for RedisUrl {
    type Err = InvalidRedisUrl;

    fn from_str(text: &str) -> Result<Self, InvalidRedisUrl> {
        if text.starts_with("rediss:") {
            return Err(InvalidRedisUrl::Tls);
        }
        text.into_connection_info()
            .and_then(|info| Client::open(info.set_tcp_settings(TcpSettings::default().set_nodelay(true))))
            .map(Self)
            .map_err(|_| InvalidRedisUrl::Malformed)
    }
}

impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let info = self.0.get_connection_info();
        let db = info.redis_settings().db();
        match info.addr() {
            ConnectionAddr::Unix(path) => write!(f, "unix://{}?db={db}", path.display()),
            ConnectionAddr::Tcp(host, port) if host.contains(':') => write!(f, "redis://[{host}]:{port}/{db}"),
            address => write!(f, "redis://{address}/{db}"),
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
            ("unix:///run/redis.sock?pass=hunter2", "unix:///run/redis.sock?db=0"),
        ] {
            assert_eq!(format!("{:?}", text.parse::<RedisUrl>().unwrap()), printed);
        }
    }

    #[test]
    fn other_text_is_refused() {
        assert_eq!("localhost:6379".parse::<RedisUrl>().unwrap_err(), InvalidRedisUrl::Malformed);
        assert_eq!("rediss://redis.test".parse::<RedisUrl>().unwrap_err(), InvalidRedisUrl::Tls);
    }
}
