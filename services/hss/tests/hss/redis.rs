//! A redis-server of the test's own.

use std::io::ErrorKind;
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use ims_hss::Settings;
use ims_store::Store;
use tempfile::TempDir;

use crate::rig::Rig;

pub struct Redis {
    port: u16,
    process: Child,
    _directory: TempDir,
}

impl Redis {
    /// `None` means that the test must be skipped.
    pub fn start() -> Option<Self> {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let directory = TempDir::new().unwrap();
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", "", "--dir"]).arg(directory.path());
        match command.stdout(Stdio::null()).spawn() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                assert!(std::env::var_os("KUBE_IMS_TEST_REQUIRE_TOOLS").is_none(), "redis-server is not installed");
                eprintln!("skipped: redis-server is not installed");
                None
            }
            process => Some(Self { port, process: process.unwrap(), _directory: directory }),
        }
    }

    /// An HSS with its own connection, once that is up.
    pub async fn replica(&self, seed: u64) -> Rig {
        let url = format!("redis://127.0.0.1:{}", self.port).parse().unwrap();
        let rig = Rig::on(seed, Settings::default(), |context, options| Store::redis(&url, context, options));
        for _ in 0..6000 {
            if rig.context.health.unmet().is_empty() {
                return rig;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        panic!("Redis did not start");
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}
