//! The two stores, in each way that Redis can be run. No server persists anything.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::process::Command;
use tokio::time::sleep;

use super::process::{Process, run};
use super::{Network, eventually};

pub const PORT: u16 = 6379;
/// After which Sentinel and Cluster take a silent master for dead.
const DOWN_AFTER_MS: u32 = 2000;
/// How long a master takes writes that no replica gets, before it is killed.
const STALL: Duration = Duration::from_millis(500);
const STORES: [&str; 2] = ["state", "subscribers"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// A server for each store.
    Single,
    /// A master and two replicas for each store, and three Sentinels.
    Sentinel,
    /// Three masters with two replicas each, for both stores.
    Cluster,
}

pub struct Stores {
    mode: Mode,
    directory: PathBuf,
    /// Each master comes before its replicas.
    servers: Vec<Process>,
    sentinels: Vec<Process>,
}

impl Stores {
    pub async fn start(mode: Mode, directory: &Path) -> Result<Self> {
        let mut stores = Self { mode, directory: directory.into(), servers: Vec::new(), sentinels: Vec::new() };
        match mode {
            Mode::Single => {
                for store in STORES {
                    stores.add_server(store, "").await?;
                }
            }
            Mode::Sentinel => stores.start_sentinel().await?,
            Mode::Cluster => stores.start_cluster().await?,
        }
        Ok(stores)
    }

    pub fn flags(&self) -> Vec<String> {
        let [state, subscribers] = [0, 1].map(|store| match self.mode {
            Mode::Single => format!("redis://{}", hosts(&self.servers[store..=store])),
            Mode::Sentinel => format!("redis+sentinel://{}/{}", hosts(&self.sentinels), STORES[store]),
            Mode::Cluster => format!("redis+cluster://{}", hosts(&self.servers)),
        });
        let wait = (self.mode != Mode::Single).then(|| "--redis-wait=1".to_owned());
        [format!("--redis={state}"), format!("--subscriber-redis={subscribers}")].into_iter().chain(wait).collect()
    }

    pub async fn flush_state(&self) -> Result<()> {
        ensure!(ask(&self.servers[0], "dbsize").await? != "0", "the state store was empty before the flush");
        ensure!(ask(&self.servers[0], "flushall").await? == "OK", "the state store was not flushed");
        Ok(())
    }

    /// Kills one of the first masters while its replicas lag, and returns once one of them has taken over.
    pub async fn fail_over(&mut self, network: &Network, which: usize) -> Result<()> {
        let (master, replicas) = self.servers[3 * which..3 * which + 3].split_first_mut().context("no such master")?;
        ensure!(is_master(master).await?, "{} had lost its place before the fault", master.name);
        network.stall_replication(master, &replicas.iter().collect::<Vec<_>>()).await?;
        sleep(STALL).await;
        master.kill().await?;
        // The firewall stays as it is: the kernel would still deliver what the dead master had written.
        eventually("a replica has taken over, and has the other as its own", async || {
            Ok(has_replicas(&replicas[0], 1).await? || has_replicas(&replicas[1], 1).await?)
        })
        .await
    }

    async fn start_sentinel(&mut self) -> Result<()> {
        let mut watched = String::new();
        for store in STORES {
            let master = self.add_server(store, "").await?;
            for _ in 0..2 {
                self.add_server(store, &format!("replicaof {master} {PORT}")).await?;
            }
            watched += &format!("sentinel monitor {store} {master} {PORT} 2\n");
            watched += &format!("sentinel down-after-milliseconds {store} {DOWN_AFTER_MS}\n");
            watched += &format!("sentinel failover-timeout {store} {}\n", 3 * DOWN_AFTER_MS);
        }
        self.await_replicas().await?;
        for _ in 0..3 {
            let sentinel = self.launch("sentinel", &watched, &["--sentinel"]).await?;
            self.sentinels.push(sentinel);
        }
        for sentinel in &self.sentinels {
            let knows_all = async || Ok(ask(sentinel, "info").await?.matches("slaves=2,sentinels=3").count() == 2);
            eventually("the Sentinels know each other", knows_all).await?;
        }
        Ok(())
    }

    async fn start_cluster(&mut self) -> Result<()> {
        for index in 0..9 {
            let settings = format!(
                "cluster-enabled yes\ncluster-config-file nodes-{index}.conf\ncluster-node-timeout {DOWN_AFTER_MS}\n\
                 cluster-require-full-coverage no\ncluster-allow-replica-migration no"
            );
            self.add_server("cluster", &settings).await?;
        }
        for (index, shard) in self.servers.chunks(3).enumerate() {
            let (first, last) = (index * 16384 / 3, (index + 1) * 16384 / 3 - 1);
            ask(&shard[0], &format!("cluster set-config-epoch {}", index + 1)).await?;
            ask(&shard[0], &format!("cluster addslotsrange {first} {last}")).await?;
        }
        for server in &self.servers[1..] {
            ask(server, &format!("cluster meet {} {PORT}", self.servers[0].address)).await?;
        }
        for shard in self.servers.chunks(3) {
            let follow = format!("cluster replicate {}", ask(&shard[0], "cluster myid").await?);
            for replica in &shard[1..] {
                eventually("a replica knows its master", async || Ok(ask(replica, &follow).await? == "OK")).await?;
            }
        }
        for server in &self.servers {
            let is_whole = async || {
                Ok(ask(server, "cluster nodes").await?.matches("slave").count() == 6
                    && ask(server, "cluster info").await?.contains("cluster_state:ok"))
            };
            eventually("the Cluster is whole", is_whole).await?;
        }
        self.await_replicas().await
    }

    async fn await_replicas(&self) -> Result<()> {
        for master in self.servers.iter().step_by(3) {
            eventually("the replicas are in step", async || has_replicas(master, 2).await).await?;
        }
        Ok(())
    }

    async fn add_server(&mut self, name: &str, settings: &str) -> Result<Ipv4Addr> {
        let settings = format!("save \"\"\nrepl-diskless-sync-delay 0\nrepl-diskless-load swapdb\n{settings}");
        let server = self.launch(name, &settings, &[]).await?;
        let address = server.address;
        self.servers.push(server);
        Ok(address)
    }

    async fn launch(&self, name: &str, settings: &str, flags: &[&str]) -> Result<Process> {
        let number = u8::try_from(self.servers.len() + self.sentinels.len() + 1)?;
        let (name, address) = (format!("redis-{name}-{number}"), Ipv4Addr::new(127, 0, 9, number));
        let file = self.directory.join(format!("{name}.conf"));
        let own = format!("bind {address}\nbind-source-addr {address}\nport {PORT}\nprotected-mode no");
        std::fs::write(&file, format!("{own}\n{settings}\n"))?;
        let mut command = Command::new("redis-server");
        command.arg(file).args(flags);
        let mut process = Process::new(name, address, command, &self.directory)?;
        process.start()?;
        eventually("Redis listens", async || {
            process.expect_no_crash()?;
            Ok(ask(&process, "ping").await.is_ok())
        })
        .await?;
        Ok(process)
    }
}

fn hosts(servers: &[Process]) -> String {
    servers.iter().map(|server| format!("{}:{PORT}", server.address)).collect::<Vec<_>>().join(",")
}

async fn ask(server: &Process, command: &str) -> Result<String> {
    run(&format!("redis-cli -h {} -p {PORT} {command}", server.address)).await
}

/// Sentinel closes every connection of a server that it reconfigures, so one failure says nothing.
async fn replication(server: &Process) -> Result<String> {
    match ask(server, "info replication").await {
        Err(_) => ask(server, "info replication").await,
        answer => answer,
    }
}

async fn is_master(server: &Process) -> Result<bool> {
    Ok(replication(server).await?.contains("role:master"))
}

async fn has_replicas(server: &Process, count: usize) -> Result<bool> {
    Ok(replication(server).await?.matches("state=online").count() >= count)
}
