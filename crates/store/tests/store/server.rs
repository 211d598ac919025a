//! A redis-server of the test's own.

use std::io::ErrorKind;
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use ims_runtime::Context;
use ims_store::{Options, Store};
use tempfile::TempDir;

pub const PASSWORD: &str = "hunter2";

pub struct Server {
    pub port: u16,
    directory: TempDir,
    process: Option<Child>,
}

impl Server {
    /// A server that has a port but has not been started. `None` means that the test must be skipped.
    pub fn stopped() -> Option<Self> {
        if Command::new("redis-server").arg("--version").output().is_err_and(|e| e.kind() == ErrorKind::NotFound) {
            assert!(std::env::var_os("KUBE_IMS_TEST_REQUIRE_TOOLS").is_none(), "redis-server is not installed");
            eprintln!("skipped: redis-server is not installed");
            return None;
        }
        Some(Self { port: free_port(), directory: TempDir::new().unwrap(), process: None })
    }

    pub async fn started() -> Option<Self> {
        let mut server = Self::stopped()?;
        server.start(&[]);
        server.answering().await;
        Some(server)
    }

    pub fn start(&mut self, options: &[&str]) {
        let mut command = Command::new("redis-server");
        let config = self.directory.path().join("redis.conf");
        command.args(config.exists().then_some(config));
        command.args(["--bind", "127.0.0.1", "--port", &self.port.to_string(), "--save", ""]);
        command.args(["--requirepass", PASSWORD, "--dir"]).arg(self.directory.path()).args(options);
        self.process = Some(command.stdout(Stdio::null()).spawn().unwrap());
    }

    /// Gives it a file to start from, which a Sentinel needs.
    pub fn configure(&self, text: &str) {
        std::fs::write(self.directory.path().join("redis.conf"), text).unwrap();
    }

    pub async fn answering(&self) {
        eventually("Redis answers", async || self.query::<()>(&["PING"]).is_ok()).await;
    }

    pub async fn until_says(&self, words: &[&str], text: &str) {
        let says = async || self.query::<String>(words).is_ok_and(|reply| reply.contains(text));
        eventually(&format!("{words:?} says {text}"), says).await;
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    pub fn store(&self, context: &Context, options: Options) -> Store {
        Store::redis(&url(self.port).parse().unwrap(), context, options)
    }

    /// Runs a command on a connection apart from the store's.
    pub fn query<T: redis::FromRedisValue>(&self, words: &[&str]) -> redis::RedisResult<T> {
        redis::cmd(words[0]).arg(&words[1..]).query(&mut redis::Client::open(url(self.port))?.get_connection()?)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

/// It is free, and so is the one 10,000 above, which a Cluster node takes too. Both are below those that the system
/// gives to outgoing connections, so a server that is killed can have them back.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let is_free = |port| TcpListener::bind(("127.0.0.1", port)).is_ok();
    let ports = (0..10_000).map(|_| std::process::id() % 40 * 250 + TAKEN.fetch_add(1, Ordering::Relaxed));
    ports.map(|n| 10_000 + (n % 10_000) as u16).find(|&port| is_free(port) && is_free(port + 10_000)).unwrap()
}

pub fn url(port: u16) -> String {
    format!("redis://:{PASSWORD}@127.0.0.1:{port}")
}

/// Waits for another process. The limit only keeps a broken test from hanging.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..6000 {
        if holds().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("gave up waiting until {what}");
}
