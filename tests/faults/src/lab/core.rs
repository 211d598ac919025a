//! Two replicas of each role, and two pools of S-CSCFs, each process at a loopback address of its own.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ims_identity::Domain;
use ims_runtime::settings::variable;
use serde_json::json;
use tokio::process::Command;
use tokio::time::sleep;

use super::clock::Clock;
use super::process::{Process, output};
use super::{Stores, eventually};

pub const SIP_PORT: u16 = 5060;
/// The P-CSCF's side towards the core.
pub const CORE_PORT: u16 = 5070;
const CX_PORT: u16 = 50051;
const HTTP_PORT: u16 = 9100;
const ADMIN_PORT: u16 = 8080;
const SEALING_KEY: &str = "sealing_key";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Hss,
    Scscf,
    Icscf,
    Pcscf,
}

impl Role {
    const ALL: [Self; 4] = [Self::Hss, Self::Scscf, Self::Icscf, Self::Pcscf];

    pub fn replicas(self) -> usize {
        if self == Self::Scscf { 4 } else { 2 }
    }

    pub fn command(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    fn address(self, index: usize) -> Ipv4Addr {
        Ipv4Addr::new(127, 0, self as u8 + 1, index as u8 + 1)
    }

    fn sockets(self, port: u16) -> Vec<SocketAddr> {
        (0..self.replicas()).map(|index| (self.address(index), port).into()).collect()
    }
}

/// What differs from the defaults.
#[derive(Clone, Copy)]
pub struct Setup {
    pub restoration: bool,
    pub sealed: bool,
    /// The role whose first replica has a clock that can be set.
    pub own_clock: Option<Role>,
}

pub struct Core {
    ims: PathBuf,
    directory: PathBuf,
    /// By role.
    processes: Vec<Vec<Process>>,
    clock: Option<(Role, Clock)>,
    http: reqwest::Client,
}

impl Core {
    pub async fn start(ims: &Path, directory: &Path, stores: &Stores, setup: Setup) -> Result<Self> {
        let http = reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(2)).build()?;
        let mut core = Self { ims: ims.into(), directory: directory.into(), processes: Vec::new(), clock: None, http };
        for role in Role::ALL {
            let replicas = (0..role.replicas()).map(|index| {
                let (name, arguments) = (format!("{}-{index}", role.command()), arguments(role, index, stores, setup));
                let mut process = Process::new(name, role.address(index), ims, arguments, directory)?;
                // Of the caller's settings, only what to log is passed on.
                if let Some(filter) = std::env::var_os(variable("log")) {
                    process.set_variable(&variable("log"), filter);
                }
                if setup.sealed && role != Role::Icscf {
                    process.set_variable(&variable(SEALING_KEY), sealing_key());
                }
                Ok(process)
            });
            core.processes.push(replicas.collect::<Result<_>>()?);
            if setup.own_clock == Some(role) {
                core.clock = Some((role, Clock::of(core.replica(role, 0), directory).await?));
            }
            core.start_replicas(role, &(0..role.replicas()).collect::<Vec<_>>()).await?;
        }
        Ok(core)
    }

    pub fn pcscfs() -> Vec<SocketAddr> {
        Role::Pcscf.sockets(SIP_PORT)
    }

    /// The S-CSCF replicas of pool 0 or 1.
    pub fn pool(pool: usize) -> [usize; 2] {
        [2 * pool, 2 * pool + 1]
    }

    pub async fn provision(&self, csv: &str) -> Result<()> {
        let file = self.directory.join("subscribers.csv");
        std::fs::write(&file, csv)?;
        let mut import = self.admin(["subscriber", "import"]);
        import.arg(file);
        // On a busy machine the store can miss its deadline, and an import is safe to repeat.
        for _ in 0..3 {
            if output(&mut import).await.is_ok() {
                return Ok(());
            }
        }
        output(&mut import).await.map(drop).context("cannot provision")
    }

    pub async fn deregister(&self, imsi: &str) -> Result<()> {
        output(self.admin(["registration", "deregister"]).arg(imsi)).await.map(drop)
    }

    /// Sets the one clock that can be set this many seconds ahead of the others.
    pub fn set_clock(&self, seconds: i64) -> Result<()> {
        let (role, clock) = self.clock.as_ref().context("no replica has a clock of its own")?;
        clock.set(&self.processes[*role as usize][0], seconds)
    }

    /// Runs a replica that was killed with another sealing key for a while, and kills it again. It may end by itself,
    /// and must not become ready.
    pub async fn run_with_wrong_key(&mut self, role: Role, index: usize, time: Duration) -> Result<()> {
        let (http, process) = (&self.http, &mut self.processes[role as usize][index]);
        let address = process.address;
        process.set_variable(&variable(SEALING_KEY), "c3".repeat(32));
        process.start()?;
        eventually("it runs or ends", async || Ok(probe(http, address, "healthz").await || !process.is_running()?))
            .await?;
        sleep(time).await;
        ensure!(!probe(http, address, "readyz").await, "{} is ready with a wrong sealing key", process.name);
        if process.is_running()? {
            process.kill().await?;
        }
        process.set_variable(&variable(SEALING_KEY), sealing_key());
        Ok(())
    }

    pub fn replica(&mut self, role: Role, index: usize) -> &mut Process {
        &mut self.processes[role as usize][index]
    }

    /// Returns once they are ready.
    pub async fn start_replicas(&mut self, role: Role, indices: &[usize]) -> Result<()> {
        for &index in indices {
            self.replica(role, index).start()?;
        }
        for &index in indices {
            let process = &mut self.processes[role as usize][index];
            eventually(&format!("{} is ready", process.name), async || {
                process.expect_no_crash()?;
                Ok(probe(&self.http, process.address, "readyz").await)
            })
            .await?;
        }
        Ok(())
    }

    pub fn expect_no_crash(&mut self) -> Result<()> {
        self.processes.iter_mut().flatten().try_for_each(Process::expect_no_crash)
    }

    fn admin(&self, words: [&str; 2]) -> Command {
        let mut command = Command::new(&self.ims);
        command.env_clear().args(words).arg(format!("--admin={}:{ADMIN_PORT}", Role::Hss.address(0)));
        command
    }
}

async fn probe(http: &reqwest::Client, address: Ipv4Addr, path: &str) -> bool {
    let answer = http.get(format!("http://{address}:{HTTP_PORT}/{path}")).send().await;
    answer.is_ok_and(|answer| answer.status().is_success())
}

fn arguments(role: Role, index: usize, stores: &Stores, setup: Setup) -> Vec<String> {
    let ip = role.address(index);
    let mut words = vec![role.command(), format!("--http={ip}:{HTTP_PORT}"), "--log-format=text".into()];
    match role {
        Role::Hss => words.extend([format!("--cx={ip}:{CX_PORT}"), format!("--admin={ip}:{ADMIN_PORT}")]),
        Role::Scscf => words.push(format!("--scscf-name={}", pool_name(index / 2))),
        Role::Icscf => {}
        Role::Pcscf => words.extend([format!("--core-sip={ip}:{CORE_PORT}"), "--ipsec".into()]),
    }
    if role != Role::Icscf {
        words.extend(stores.flags());
    }
    if role != Role::Hss {
        words.extend([format!("--sip={ip}:{SIP_PORT}"), format!("--restoration={}", setup.restoration)]);
        words.extend([format!("--directory={}", directory()), format!("--token-key={}", "5a".repeat(32))]);
    }
    words
}

fn sealing_key() -> String {
    "3c".repeat(32)
}

fn pool_name(pool: usize) -> String {
    format!("sip:pool-{pool}.{}", Domain::TEST_NETWORK)
}

/// It never changes, so the core must notice every fault by itself.
fn directory() -> serde_json::Value {
    let scscfs = Role::Scscf.sockets(SIP_PORT);
    let pools =
        scscfs.chunks(2).enumerate().map(|(pool, replicas)| json!({"name": pool_name(pool), "replicas": replicas}));
    json!({
        "icscf": Role::Icscf.sockets(SIP_PORT),
        "scscf": pools.collect::<Vec<_>>(),
        "hss": Role::Hss.sockets(CX_PORT),
        "peers": Core::pcscfs().iter().map(SocketAddr::ip).collect::<Vec<_>>(),
    })
}
