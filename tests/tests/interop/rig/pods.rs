//! The four roles, each started by its own command as a pod would be, on ports known beforehand.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};

use super::core::{await_readiness, get};
use super::process::Process;
use super::redis::Redis;
use super::subscribers::{self, DOMAIN, EVERYONE};
use super::{eventually, free_port, ims};

pub const ROLES: [&str; 4] = ["pcscf", "icscf", "scscf", "hss"];

pub struct Pods {
    pub pcscf: SocketAddr,
    pub icscf: SocketAddr,
    pub scscf: SocketAddr,
    pub cx: SocketAddr,
    admin: SocketAddr,
    redis: String,
    http: HashMap<&'static str, SocketAddr>,
    running: HashMap<&'static str, Process>,
}

impl Pods {
    /// Chooses the addresses and starts nothing.
    pub fn plan(redis: &Redis) -> Self {
        let [pcscf, icscf, scscf, cx, admin] = std::array::from_fn(|_| free_address());
        let http = ROLES.map(|role| (role, free_address())).into();
        Self { pcscf, icscf, scscf, cx, admin, redis: redis.url(), http, running: HashMap::new() }
    }

    /// Returns once the role answers its probes, ready or not.
    pub async fn start(&mut self, role: &'static str, flags: &[&str]) {
        let Self { pcscf, icscf, scscf, cx, admin, redis, .. } = &*self;
        let own = match role {
            "pcscf" => format!("--sip {pcscf} --core-sip {} --redis {redis}", free_address()),
            "icscf" => format!("--sip {icscf}"),
            "scscf" => format!("--sip {scscf} --redis {redis}"),
            _ => format!("--cx {cx} --admin {admin} --redis {redis}"),
        };
        let mut command = ims::command(&[role, "--http", &self.http(role).to_string(), "--config", "ims.yaml"]);
        let pool = format!("{{name: 'sip:scscf.{DOMAIN}', replicas: ['{scscf}']}}");
        let config = format!("directory:\n  icscf: ['{icscf}']\n  scscf: [{pool}]\n  hss: ['{cx}']\n");
        let process = Process::with_files(command.args(own.split(' ')).args(flags), &[("ims.yaml", &config)]);
        self.running.insert(role, process);
        eventually(&format!("{role} answers its probes"), async || {
            assert!(self.process(role).is_running(), "{role} ended");
            get(self.http(role), "/healthz").await.is_some_and(|(status, _)| status == 200)
        })
        .await;
    }

    /// Starts every role and provisions.
    pub async fn start_all(&mut self, flags: &[&str]) {
        for role in ROLES.into_iter().rev() {
            self.start(role, flags).await;
        }
        self.provision().await;
    }

    pub async fn await_ready(&self) {
        for role in ROLES {
            await_readiness(self.http(role), 200, "ready").await;
        }
    }

    /// Imports every subscriber, once every role is ready.
    pub async fn provision(&self) {
        self.await_ready().await;
        let mut import = ims::command(&["subscriber", "import", "all.csv", "--admin", &self.admin.to_string()]);
        Process::with_files(&mut import, &[("all.csv", &subscribers::csv(&EVERYONE))]).finish().await.success();
    }

    pub fn http(&self, role: &str) -> SocketAddr {
        self.http[role]
    }

    pub fn process(&mut self, role: &str) -> &mut Process {
        self.running.get_mut(role).unwrap()
    }
}

fn free_address() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, free_port()).into()
}
