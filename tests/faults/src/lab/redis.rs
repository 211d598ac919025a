//! The two stores, in each way that Redis can be run. No server persists anything unless its mode says so.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tokio::process::Command;

use super::process::{Process, output, run};
use super::{Network, eventually};

pub const PORT: u16 = 6379;
/// After which Sentinel and Cluster take a silent master for dead.
const DOWN_AFTER_MS: u32 = 2000;
const STORES: [&str; 2] = ["state", "subscribers"];
/// The rules that the manual of 7175d36 gives.
const RELEASED_ACL: &str = "~* +get +getrange +set +del +incrby +zadd +zrem +zcount +zrangebyscore +scan +evalsha \
                            +script|load +select +ping +role +wait +asking +cluster|slots";
/// Cuts in half the value of every Nth record whose key matches, and counts them.
const DAMAGE: &str = "
    local damaged = 0
    for index, key in ipairs(redis.call('KEYS', ARGV[1])) do
      if (index - 1) % ARGV[2] == 0 and redis.call('TYPE', key).ok == 'string' and not key:find('/tally$') then
        local value = redis.call('GET', key)
        redis.call('SET', key, value:sub(1, math.floor(#value / 2)), 'KEEPTTL')
        damaged = damaged + 1
      end
    end
    return damaged";

#[derive(Clone, Copy)]
pub enum Store {
    State,
    Subscribers,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// A server for each store.
    Single,
    /// The same, and each comes back from a kill with all that it had acknowledged.
    Persistent,
    /// A server for each store, where the core may do only what [`RELEASED_ACL`] allows.
    Restricted,
    /// A master and two replicas for each store, three Sentinels, and waiting writes.
    Sentinel,
    /// The same for the state store alone, and no write waits.
    StateSentinel,
    /// Three masters with two replicas each for both stores, and waiting writes.
    Cluster,
    /// Three masters without replicas, for the state store alone.
    StateCluster,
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
            Mode::Single => stores.start_singles("").await?,
            Mode::Persistent => stores.start_singles("appendonly yes\nappendfsync no").await?,
            Mode::Restricted => stores.start_singles(&format!("user ims on >ims {RELEASED_ACL}")).await?,
            Mode::Sentinel => stores.start_sentinel(&STORES).await?,
            Mode::StateSentinel => stores.start_sentinel(&STORES[..1]).await?,
            Mode::Cluster => stores.start_cluster(2).await?,
            Mode::StateCluster => stores.start_cluster(0).await?,
        }
        if matches!(mode, Mode::StateSentinel | Mode::StateCluster) {
            stores.add_server(STORES[1], "").await?;
        }
        Ok(stores)
    }

    pub fn flags(&self) -> Vec<String> {
        let [state, subscribers] = [0, 1].map(|store| match (self.mode, store) {
            (Mode::Single | Mode::Persistent, _) => format!("redis://{}", hosts(&self.servers[store..=store])),
            (Mode::Restricted, _) => format!("redis://ims:ims@{}", hosts(&self.servers[store..=store])),
            (Mode::StateSentinel | Mode::StateCluster, 1) => format!("redis://{}", hosts(&self.servers[3..])),
            (Mode::Sentinel | Mode::StateSentinel, _) => {
                format!("redis+sentinel://{}/{}", hosts(&self.sentinels), STORES[store])
            }
            (Mode::Cluster, _) => format!("redis+cluster://{}", hosts(&self.servers)),
            (Mode::StateCluster, _) => format!("redis+cluster://{}", hosts(&self.servers[..3])),
        });
        let wait = matches!(self.mode, Mode::Sentinel | Mode::Cluster).then(|| "--redis-wait=1".to_owned());
        [format!("--redis={state}"), format!("--subscriber-redis={subscribers}")].into_iter().chain(wait).collect()
    }

    /// In a mode with a server for each store.
    pub fn server(&mut self, store: Store) -> &mut Process {
        &mut self.servers[store as usize]
    }

    /// Starts a server that was killed, and returns once it has loaded what it had saved.
    pub async fn restart(&mut self, store: Store) -> Result<()> {
        start(self.server(store)).await
    }

    pub async fn flush_state(&self) -> Result<()> {
        ensure!(ask(&self.servers[0], "dbsize").await? != "0", "the state store was empty before the flush");
        ensure!(ask(&self.servers[0], "flushall").await? == "OK", "the state store was not flushed");
        Ok(())
    }

    pub async fn save_state(&self) -> Result<()> {
        ensure!(ask(&self.servers[0], "save").await? == "OK", "the state store made no snapshot");
        Ok(())
    }

    /// Kills the state store, which comes back from its snapshot.
    pub async fn roll_back_state(&mut self) -> Result<()> {
        let unsaved = field(&ask(&self.servers[0], "info persistence").await?, "rdb_changes_since_last_save")?;
        ensure!(unsaved > 0, "the snapshot lacks nothing");
        self.servers[0].kill().await?;
        start(&mut self.servers[0]).await?;
        ensure!(ask(&self.servers[0], "dbsize").await? != "0", "the snapshot was not loaded");
        Ok(())
    }

    /// Kills a master of a Cluster without replicas, and returns once it is back with its slots and none of its keys.
    pub async fn lose_shard(&mut self, which: usize) -> Result<()> {
        let master = &mut self.servers[which];
        ensure!(ask(master, "dbsize").await? != "0", "{} was empty before the fault", master.name);
        master.kill().await?;
        start(master).await?;
        eventually("it serves its slots", async || cluster_is_up(master).await).await
    }

    /// Damages every `nth` of the state store's records whose key matches `pattern`, and at least one.
    pub async fn damage(&self, pattern: &str, nth: usize) -> Result<()> {
        let mut command = Command::new("redis-cli");
        command.args(["-h", &self.servers[0].address.to_string(), "eval", DAMAGE, "0", pattern, &nth.to_string()]);
        let answer = output(&mut command).await?;
        ensure!(answer.parse().is_ok_and(|count: usize| count > 0), "no record {pattern} was damaged: {answer}");
        Ok(())
    }

    pub async fn count_state_keys(&self, pattern: &str) -> Result<usize> {
        Ok(ask(&self.servers[0], &format!("keys {pattern}")).await?.lines().count())
    }

    /// One of the first masters takes writes that no replica gets. This stays so after its death, since the kernel would
    /// still deliver what it had written.
    pub async fn stall(&self, network: &Network, which: usize) -> Result<()> {
        let (master, replicas) = self.servers[3 * which..3 * which + 3].split_first().context("no such master")?;
        ensure!(is_master(master).await?, "{} had lost its place before the fault", master.name);
        network.stall_replication(master, &replicas.iter().collect::<Vec<_>>()).await
    }

    /// Kills that master, and returns once one of its replicas has taken over.
    pub async fn fail_over(&mut self, which: usize) -> Result<()> {
        let (master, replicas) = self.servers[3 * which..3 * which + 3].split_first_mut().context("no such master")?;
        master.kill().await?;
        eventually("a replica has taken over, and has the other as its own", async || {
            Ok(has_replicas(&replicas[0], 1).await? || has_replicas(&replicas[1], 1).await?)
        })
        .await
    }

    async fn start_singles(&mut self, settings: &str) -> Result<()> {
        for store in STORES {
            self.add_server(store, settings).await?;
        }
        Ok(())
    }

    async fn start_sentinel(&mut self, stores: &[&str]) -> Result<()> {
        let mut watched = String::new();
        for store in stores {
            let master = self.add_server(store, "").await?;
            for _ in 0..2 {
                self.add_server(store, &format!("replicaof {master} {PORT}")).await?;
            }
            watched += &format!("sentinel monitor {store} {master} {PORT} 2\n");
            watched += &format!("sentinel down-after-milliseconds {store} {DOWN_AFTER_MS}\n");
            watched += &format!("sentinel failover-timeout {store} {}\n", 3 * DOWN_AFTER_MS);
        }
        self.await_replicas(2).await?;
        for _ in 0..3 {
            let sentinel = self.launch("sentinel", &watched, &["--sentinel"]).await?;
            self.sentinels.push(sentinel);
        }
        for sentinel in &self.sentinels {
            let knows_all =
                async || Ok(ask(sentinel, "info").await?.matches("slaves=2,sentinels=3").count() == stores.len());
            eventually("the Sentinels know each other", knows_all).await?;
        }
        Ok(())
    }

    async fn start_cluster(&mut self, replicas: usize) -> Result<()> {
        for index in 0..3 * (1 + replicas) {
            let settings = format!(
                "cluster-enabled yes\ncluster-config-file nodes-{index}.conf\ncluster-node-timeout {DOWN_AFTER_MS}\n\
                 cluster-require-full-coverage no\ncluster-allow-replica-migration no"
            );
            self.add_server("cluster", &settings).await?;
        }
        for (index, shard) in self.servers.chunks(1 + replicas).enumerate() {
            let (first, last) = (index * 16384 / 3, (index + 1) * 16384 / 3 - 1);
            ask(&shard[0], &format!("cluster set-config-epoch {}", index + 1)).await?;
            ask(&shard[0], &format!("cluster addslotsrange {first} {last}")).await?;
        }
        for server in &self.servers[1..] {
            ask(server, &format!("cluster meet {} {PORT}", self.servers[0].address)).await?;
        }
        for shard in self.servers.chunks(1 + replicas) {
            let follow = format!("cluster replicate {}", ask(&shard[0], "cluster myid").await?);
            for replica in &shard[1..] {
                eventually("a replica knows its master", async || Ok(ask(replica, &follow).await? == "OK")).await?;
            }
        }
        for server in &self.servers {
            let is_whole = async || {
                let nodes = ask(server, "cluster nodes").await?;
                Ok([("master", 3), ("slave", 3 * replicas)]
                    .iter()
                    .all(|(part, all)| nodes.matches(part).count() == *all)
                    && cluster_is_up(server).await?)
            };
            eventually("the Cluster is whole", is_whole).await?;
        }
        self.await_replicas(replicas).await
    }

    async fn await_replicas(&self, count: usize) -> Result<()> {
        for master in self.servers.iter().step_by(1 + count) {
            eventually("the replicas are in step", async || has_replicas(master, count).await).await?;
        }
        Ok(())
    }

    async fn add_server(&mut self, name: &str, settings: &str) -> Result<Ipv4Addr> {
        let files = format!("dbfilename {name}-{0}.rdb\nappenddirname {name}-{0}", self.servers.len());
        let settings = format!("{files}\nsave \"\"\nrepl-diskless-sync-delay 0\nrepl-diskless-load swapdb\n{settings}");
        let server = self.launch(name, &settings, &[]).await?;
        let address = server.address;
        self.servers.push(server);
        Ok(address)
    }

    async fn launch(&self, name: &str, settings: &str, flags: &[&str]) -> Result<Process> {
        let number = u8::try_from(self.servers.len() + self.sentinels.len() + 1)?;
        let (name, address) = (format!("redis-{name}-{number}"), Ipv4Addr::new(127, 0, 9, number));
        let file = format!("{name}.conf");
        let own = format!("bind {address}\nbind-source-addr {address}\nport {PORT}\nprotected-mode no");
        std::fs::write(self.directory.join(&file), format!("{own}\n{settings}\n"))?;
        let arguments = [file.as_str()].iter().chain(flags).map(|word| word.to_string()).collect();
        let mut process = Process::new(name, address, Path::new("redis-server"), arguments, &self.directory)?;
        start(&mut process).await?;
        Ok(process)
    }
}

async fn start(server: &mut Process) -> Result<()> {
    server.start()?;
    eventually("Redis answers", async || {
        server.expect_no_crash()?;
        Ok(ask(server, "ping").await.is_ok_and(|answer| answer == "PONG"))
    })
    .await
}

fn field(info: &str, name: &str) -> Result<u64> {
    let value = info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.trim().parse().ok());
    value.with_context(|| format!("Redis does not tell {name}"))
}

async fn cluster_is_up(server: &Process) -> Result<bool> {
    Ok(ask(server, "cluster info").await?.contains("cluster_state:ok"))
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
