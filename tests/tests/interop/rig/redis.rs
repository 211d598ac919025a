//! A redis-server of the test's own.

use std::process::Command;

use tempfile::TempDir;

use super::process::Process;
use super::{free_port, installed};

pub struct Redis {
    pub port: u16,
    data: TempDir,
    process: Option<Process>,
}

impl Redis {
    /// A server that has a port and has not been started. `None` means that the test must skip.
    pub fn stopped() -> Option<Self> {
        installed(&["redis-server"]).then(|| Self { port: free_port(), data: TempDir::new().unwrap(), process: None })
    }

    pub async fn started() -> Option<Self> {
        let mut redis = Self::stopped()?;
        redis.start().await;
        Some(redis)
    }

    /// It comes back with what it had acknowledged, which the append-only file holds before any answer leaves.
    pub async fn start(&mut self) {
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--port", &self.port.to_string(), "--save", "", "--appendonly", "yes"]);
        let process = self.process.insert(Process::start(command.arg("--dir").arg(self.data.path())));
        process.line("stdout", "Ready to accept connections").await;
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn key_count(&self) -> usize {
        let mut connection = ::redis::Client::open(self.url()).unwrap().get_connection().unwrap();
        ::redis::cmd("DBSIZE").query(&mut connection).unwrap()
    }
}
