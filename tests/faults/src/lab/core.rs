//! Two replicas of each role, and two pools of S-CSCFs, each process at a loopback address of its own.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use ims_identity::Domain;
use ims_runtime::settings::variable;
use serde_json::json;
use tokio::process::Command;

use super::process::{Process, output};
use super::{Stores, eventually};

pub const SIP_PORT: u16 = 5060;
/// The P-CSCF's side towards the core.
pub const CORE_PORT: u16 = 5070;
const CX_PORT: u16 = 50051;
const HTTP_PORT: u16 = 9100;
const ADMIN_PORT: u16 = 8080;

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

    fn command(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    fn address(self, index: usize) -> Ipv4Addr {
        Ipv4Addr::new(127, 0, self as u8 + 1, index as u8 + 1)
    }

    fn sockets(self, port: u16) -> Vec<SocketAddr> {
        (0..self.replicas()).map(|index| (self.address(index), port).into()).collect()
    }
}

pub struct Core {
    ims: PathBuf,
    directory: PathBuf,
    /// By role.
    processes: Vec<Vec<Process>>,
    http: reqwest::Client,
}

impl Core {
    pub async fn start(ims: &Path, directory: &Path, stores: &Stores, restoration: bool) -> Result<Self> {
        let http = reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(2)).build()?;
        let mut core = Self { ims: ims.into(), directory: directory.into(), processes: Vec::new(), http };
        for role in Role::ALL {
            let replicas = (0..role.replicas()).map(|index| {
                let command = core.command(role, index, stores, restoration);
                Process::new(format!("{}-{index}", role.command()), role.address(index), command, directory)
            });
            core.processes.push(replicas.collect::<Result<_>>()?);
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
        let admin = format!("--admin={}:{ADMIN_PORT}", Role::Hss.address(0));
        let mut import = self.ims();
        import.args(["subscriber", "import", &admin]).arg(file);
        // On a busy machine the store can miss its deadline, and an import is safe to repeat.
        if output(&mut import).await.is_err() {
            output(&mut import).await.context("cannot provision")?;
        }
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
            let url = format!("http://{}:{HTTP_PORT}/readyz", process.address);
            eventually(&format!("{} is ready", process.name), async || {
                process.expect_no_crash()?;
                Ok(self.http.get(&url).send().await.is_ok_and(|answer| answer.status().is_success()))
            })
            .await?;
        }
        Ok(())
    }

    pub fn expect_no_crash(&mut self) -> Result<()> {
        self.processes.iter_mut().flatten().try_for_each(Process::expect_no_crash)
    }

    /// With none of the caller's settings but what to log.
    fn ims(&self) -> Command {
        let mut command = Command::new(&self.ims);
        command.env_clear().envs(std::env::var_os(variable("log")).map(|filter| (variable("log"), filter)));
        command
    }

    fn command(&self, role: Role, index: usize, stores: &Stores, restoration: bool) -> Command {
        let (mut command, ip) = (self.ims(), role.address(index));
        command.args([role.command(), format!("--http={ip}:{HTTP_PORT}"), "--log-format=text".into()]);
        match role {
            Role::Hss => command.args([format!("--cx={ip}:{CX_PORT}"), format!("--admin={ip}:{ADMIN_PORT}")]),
            Role::Scscf => command.arg(format!("--scscf-name={}", pool_name(index / 2))),
            Role::Icscf => &mut command,
            Role::Pcscf => command.args([format!("--core-sip={ip}:{CORE_PORT}"), "--ipsec".into()]),
        };
        if role != Role::Icscf {
            command.args(stores.flags());
        }
        if role != Role::Hss {
            command.args([format!("--sip={ip}:{SIP_PORT}"), format!("--restoration={restoration}")]);
            command.args([format!("--directory={}", directory()), format!("--token-key={}", "5a".repeat(32))]);
        }
        command
    }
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
