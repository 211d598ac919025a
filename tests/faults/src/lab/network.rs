//! The loopback interface of a new network namespace, and its firewall.

use anyhow::{Result, ensure};

use super::core::{CORE_PORT, SIP_PORT};
use super::process::{Process, run};
use super::redis;
use super::relay::{self, Relay};

/// Having one shows that the firewall is not the machine's.
pub struct Network(());

impl Network {
    pub async fn claim() -> Result<Self> {
        ensure!(run("ip link show up").await?.is_empty(), "this is not a new network namespace: an interface is up");
        run("ip link set lo up").await?;
        Ok(Self(()))
    }

    /// Nothing reaches the process or leaves it. Packets are dropped as they arrive, so no sender gets an error.
    pub async fn cut_off(&self, process: &Process) -> Result<()> {
        let (group, address) = (process.group(), process.address);
        self.rule(&format!("OUTPUT -m owner --gid-owner {group} -j CONNMARK --set-mark {group}")).await?;
        self.rule(&format!("INPUT -m connmark --mark {group} -j DROP")).await?;
        self.rule(&format!("INPUT -d {address} -j DROP")).await
    }

    /// The replicas of a Redis master get nothing more from it, while its clients and Sentinels notice nothing.
    pub async fn stall_replication(&self, master: &Process, others: &[&Process]) -> Result<()> {
        let others: Vec<_> = others.iter().map(|process| process.address.to_string()).collect();
        let (from, to, port) = (master.address, others.join(","), redis::PORT);
        self.rule(&format!("INPUT -p tcp -s {from} --sport {port} -d {to} -j DROP")).await
    }

    /// Loses, repeats and delays UDP and ESP on every hop, and loses SIP's TCP segments.
    pub async fn impair(&self, seed: u64) -> Result<Relay> {
        let relay = Relay::start(seed)?;
        let (tos, loss) = (relay::TOS, relay::LOSS);
        self.rule(&format!("INPUT -m tos --tos {tos} -j ACCEPT")).await?;
        self.rule("INPUT -p udp -j DROP").await?;
        self.rule("INPUT -p 50 -j DROP").await?;
        let tcp = format!("INPUT -p tcp -m multiport --ports {SIP_PORT},{CORE_PORT}");
        self.rule(&format!("{tcp} -m statistic --mode random --probability {loss} -j DROP")).await?;
        Ok(relay)
    }

    pub async fn heal(&self) -> Result<()> {
        run("iptables --flush").await.map(drop)
    }

    async fn rule(&self, rule: &str) -> Result<()> {
        run(&format!("iptables --append {rule}")).await.map(drop)
    }
}
