//! Several redis-servers of the test's own: a master with replicas, those behind Sentinels, or a Cluster.

use std::cell::Cell;
use std::path::PathBuf;
use std::time::Duration;

use futures_util::future::join_all;
use ims_runtime::Context;
use ims_store::{Change, Options, Store, StoreError, Table, Update};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use crate::server::{PASSWORD, Server, eventually, free_port};
use crate::{Count, value};

pub const USER_PASSWORD: &str = "open-sesame";
pub const SENTINEL_PASSWORD: &str = "shibboleth";
/// The least that the manual says a user needs.
const DATA_RULES: &str = "~* +get +getrange +set +del +incrby +zadd +zrem +zcount +zrangebyscore +scan +evalsha \
                          +script|load +select +ping +role +wait +asking +cluster|slots";
const SENTINEL_RULES: &str = "+sentinel|master +sentinel|get-master-addr-by-name";
const MASTERS: usize = 3;
/// A spare replica must not move to a master that has none, which would leave its own with nobody to wait for after a
/// failover. Nor may replicas stop standing for election because their votes were split for too long.
const CLUSTER_OPTIONS: &str = "--cluster-enabled yes --cluster-node-timeout 2000 --cluster-require-full-coverage no \
                               --cluster-migration-barrier 9 --cluster-replica-validity-factor 0";

#[derive(Clone, Copy, PartialEq)]
pub enum Security {
    Password,
    /// With client certificates.
    Tls,
}

pub struct Member {
    pub server: Server,
    /// Where the store and the other members reach it. The test itself always uses the server's plain port.
    pub port: u16,
    options: Vec<String>,
}

impl Member {
    pub async fn start(&mut self) {
        self.server.start(&self.options.iter().map(String::as_str).collect::<Vec<_>>());
        self.server.answering().await;
    }

    pub fn run(&self, command: &str) {
        self.server.query::<()>(&command.split(' ').collect::<Vec<_>>()).unwrap();
    }

    pub fn id(&self) -> String {
        self.server.query(&["CLUSTER", "MYID"]).unwrap()
    }

    pub fn keys(&self, pattern: &str) -> Vec<String> {
        self.server.query(&["KEYS", pattern]).unwrap()
    }

    /// Until as many replicas have acknowledged a write.
    async fn until_followed_by(&self, replicas: usize) {
        let mut connection =
            redis::Client::open(crate::server::url(self.server.port)).unwrap().get_connection().unwrap();
        // Replicas are sent it as they are a write, and it leaves no key. With nothing to wait for, WAIT would count
        // one that has its snapshot but will get no command until it first reports, up to a second later.
        redis::cmd("PUBLISH").arg("followed").arg("").exec(&mut connection).unwrap();
        let mut wait = async || redis::cmd("WAIT").arg(replicas).arg(10).query::<usize>(&mut connection).unwrap();
        eventually("the replicas follow", async || wait().await >= replicas).await;
    }
}

pub struct Deployment {
    /// The masters come first.
    pub members: Vec<Member>,
    pub sentinels: Vec<Member>,
    is_cluster: bool,
    certificates: Option<TempDir>,
}

impl Deployment {
    fn new(security: Security, is_cluster: bool) -> Self {
        let certificates = (security == Security::Tls).then(certificates);
        Self { members: Vec::new(), sentinels: Vec::new(), is_cluster, certificates }
    }

    pub async fn replicated(replicas: usize, security: Security) -> Option<Self> {
        let mut all = Self::new(security, false);
        all.add("").await?;
        for _ in 0..replicas {
            all.add(&format!("--replicaof 127.0.0.1 {}", all.members[0].port)).await?;
        }
        all.members[0].until_followed_by(replicas).await;
        Some(all)
    }

    /// The Sentinels are told of each other and of the replicas, which they would take seconds to discover.
    pub async fn sentinel(replicas: usize, security: Security) -> Option<Self> {
        let mut all = Self::replicated(replicas, security).await?;
        let options = format!("--sentinel --user watcher on >{SENTINEL_PASSWORD} {SENTINEL_RULES}");
        all.sentinels = (0..3).map(|_| all.member(&options)).collect::<Option<_>>()?;
        let ports: Vec<_> = all.sentinels.iter().map(|sentinel| sentinel.port).collect();
        for sentinel in &mut all.sentinels {
            let mut lines = vec![
                format!("monitor ims 127.0.0.1 {} 2", all.members[0].port),
                format!("myid {:040}", sentinel.port),
                format!("auth-pass ims {PASSWORD}"),
                "down-after-milliseconds ims 1500".into(),
                "failover-timeout ims 3000".into(),
            ];
            lines
                .extend(all.members[1..].iter().map(|replica| format!("known-replica ims 127.0.0.1 {}", replica.port)));
            let others = ports.iter().filter(|&&port| port != sentinel.port);
            lines.extend(others.map(|port| format!("known-sentinel ims 127.0.0.1 {port} {port:040}")));
            sentinel.server.configure(&lines.iter().map(|line| format!("sentinel {line}\n")).collect::<String>());
            sentinel.start().await;
        }
        Some(all)
    }

    /// Three masters, of which the first has the replicas; or each has one, if `replicas` is 1.
    pub async fn cluster(replicas: usize, security: Security) -> Option<Self> {
        let mut all = Self::new(security, true);
        let followed = if replicas == 1 { vec![0, 1, 2] } else { vec![0; replicas] };
        for index in 0..MASTERS + followed.len() {
            all.add(CLUSTER_OPTIONS).await?;
            all.members[index].run(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        }
        for (index, member) in all.members.iter().enumerate() {
            if index < MASTERS {
                let (first, next) = (index * 16384 / MASTERS, (index + 1) * 16384 / MASTERS);
                member.run(&format!("CLUSTER ADDSLOTSRANGE {first} {}", next - 1));
            }
            all.members[..index].iter().for_each(|other| member.run(&format!("CLUSTER MEET 127.0.0.1 {}", other.port)));
        }
        for (replica, &master) in all.members[MASTERS..].iter().zip(&followed) {
            let id = all.members[master].id();
            eventually("nodes meet", async || replica.server.query::<()>(&["CLUSTER", "REPLICATE", &id]).is_ok()).await;
        }
        for (index, member) in all.members.iter().enumerate() {
            member.server.until_says(&["CLUSTER", "INFO"], "cluster_state:ok\r\ncluster_slots_assigned:16384").await;
            let nodes = || member.server.query::<String>(&["CLUSTER", "NODES"]).unwrap();
            eventually("all know the replicas", async || nodes().matches("slave").count() == followed.len()).await;
            if index < MASTERS {
                member.until_followed_by(followed.iter().filter(|&&master| master == index).count()).await;
            }
        }
        Some(all)
    }

    async fn add(&mut self, options: &str) -> Option<()> {
        let common = format!("--masterauth {PASSWORD} --repl-diskless-sync-delay 0 --enable-debug-command local");
        let mut member = self.member(&format!("{common} --user core on >{USER_PASSWORD} {DATA_RULES} {options}"))?;
        member.start().await;
        self.members.push(member);
        Some(())
    }

    fn member(&self, options: &str) -> Option<Member> {
        let server = Server::stopped()?;
        let (mut port, mut options) = (server.port, options.split_whitespace().map(String::from).collect::<Vec<_>>());
        if self.certificates.is_some() {
            port = free_port();
            options.extend(
                format!("--tls-port {port} --tls-replication yes --tls-cluster yes").split(' ').map(String::from),
            );
            for (option, name) in [("ca-cert", "ca.crt"), ("cert", "tls.crt"), ("key", "tls.key")] {
                options.extend([format!("--tls-{option}-file"), self.file(name).display().to_string()]);
            }
        }
        Some(Member { server, port, options })
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.certificates.as_ref().unwrap().path().join(name)
    }

    /// It ends where another parameter can follow.
    pub fn url(&self) -> String {
        let list = |members: &[Member]| {
            members.iter().map(|member| format!("127.0.0.1:{}", member.port)).collect::<Vec<_>>().join(",")
        };
        let (mode, place) = match (self.is_cluster, &self.sentinels[..]) {
            // One seed, so that the rest must be discovered.
            (true, _) => ("+cluster", list(&self.members[..1]) + "?"),
            (false, []) => ("", list(&self.members[..1]) + "?"),
            (false, all) => (
                "+sentinel",
                format!("{}/ims/3?sentinel_username=watcher&sentinel_password={SENTINEL_PASSWORD}&", list(all)),
            ),
        };
        if self.certificates.is_none() {
            return format!("redis{mode}://core:{USER_PASSWORD}@{place}");
        }
        let [ca, cert, key] = ["ca.crt", "tls.crt", "tls.key"].map(|name| self.file(name).display().to_string());
        format!("rediss{mode}://core:{USER_PASSWORD}@{place}ca={ca}&cert={cert}&key={key}&")
    }

    pub fn table(&self, wait: u8) -> Table<Count> {
        table_at(&format!("{}wait={wait}", self.url()))
    }
}

pub fn table_at(url: &str) -> Table<Count> {
    Store::redis(&url.parse().unwrap(), &Context::new("test"), Options::named("state")).table()
}

/// A CA, and a certificate from it that serves both ends.
pub fn certificates() -> TempDir {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "test CA");
    let ca = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let (key, directory) = (KeyPair::generate().unwrap(), TempDir::new().unwrap());
    let names = CertificateParams::new(["127.0.0.1".to_owned(), "redis.test".to_owned()]).unwrap();
    let cert = names.signed_by(&key, &ca).unwrap();
    for (name, pem) in [("ca.crt", ca.pem()), ("tls.crt", cert.pem()), ("tls.key", key.serialize_pem())] {
        std::fs::write(directory.path().join(name), pem).unwrap();
    }
    directory
}

/// Counts up the records `ids` before, during and after `fault`, until each has been counted again. No count that
/// was confirmed may come a second time, as it would if its write had been lost.
pub async fn counting_through(table: &Table<Count>, ids: &[String], fault: impl Future<Output = ()>) {
    let increment = |count: Option<Count>| {
        let value = count.unwrap_or_default().value + 1;
        Ok::<_, StoreError>(Update::Write(Change::put(Count { value }), value))
    };
    let (confirmed, done) = (vec![Cell::new(0); ids.len()], Cell::new(false));
    let writers = ids.iter().zip(&confirmed).map(async |(id, last)| {
        while !done.get() {
            if let Ok(count) = table.update(id, increment).await {
                assert!(count > last.replace(count), "{id} came to {count} twice");
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        assert!(value(table, id).await >= Some(last.get()));
    });
    let all_move_on = async || {
        let before = confirmed.clone();
        let moved = async || confirmed.iter().zip(&before).all(|(now, before)| now.get() > before.get() + 3);
        eventually("every record is written again", moved).await;
    };
    tokio::join!(join_all(writers), async {
        all_move_on().await;
        fault.await;
        all_move_on().await;
        done.set(true);
    });
}
