//! What is done to the core while the phones keep it under load.

use std::time::Duration;

use anyhow::Result;
use rand::RngExt;
use rand::rngs::StdRng;
use tokio::time::sleep;

use super::Scale;
use crate::lab::{Core, Mode, Network, Role, Stores};
use crate::phones::Fleet;

#[derive(Clone, Copy)]
pub enum Fault {
    Quiet,
    Kill(Role),
    KillChallenged(Role),
    Freeze(Role),
    CutOff(Role),
    PoolDies,
    PoolReturns,
    PoolFrozen,
    Flush,
    FailOver(Mode),
    Impair,
}

impl Fault {
    pub fn redis_mode(self) -> Mode {
        if let Self::FailOver(mode) = self { mode } else { Mode::Single }
    }

    /// How often it is done in one run.
    fn rounds(self, scale: &Scale) -> u32 {
        match self {
            Self::PoolDies | Self::Impair => 1,
            // Each store's master, or two of the Cluster's three.
            Self::FailOver(_) => scale.rounds.min(2),
            _ => scale.rounds,
        }
    }
}

pub struct Scene<'a> {
    pub core: &'a mut Core,
    pub stores: &'a mut Stores,
    pub network: &'a Network,
    pub fleet: &'a Fleet,
    pub scale: &'a Scale,
    pub random: StdRng,
}

impl Scene<'_> {
    pub async fn play(&mut self, fault: Fault) -> Result<()> {
        // Victims take turns, from one that the seed picks.
        let first = self.random.random_range(0..4);
        for round in 0..fault.rounds(self.scale) {
            sleep(self.scale.calm.mul_f64(self.random.random_range(0.75..1.25))).await;
            self.say("the fault begins");
            self.inflict(fault, first + round as usize).await?;
            self.say("the fault is over");
        }
        sleep(self.scale.calm).await;
        Ok(())
    }

    async fn inflict(&mut self, fault: Fault, turn: usize) -> Result<()> {
        let outage = self.scale.outage;
        match fault {
            Fault::Quiet => sleep(outage).await,
            Fault::Kill(role) => {
                let victim = turn % role.replicas();
                self.core.replica(role, victim).kill().await?;
                self.restart_after(outage, role, &[victim]).await?;
            }
            Fault::KillChallenged(role) => {
                let victim = turn % role.replicas();
                self.fleet.while_challenged(self.scale.challenged(), self.core.replica(role, victim).kill()).await?;
                self.restart_after(outage, role, &[victim]).await?;
            }
            Fault::Freeze(role) => {
                let victim = self.core.replica(role, turn % role.replicas());
                victim.freeze()?;
                sleep(outage).await;
                victim.thaw()?;
            }
            Fault::CutOff(role) => {
                self.network.cut_off(self.core.replica(role, turn % role.replicas())).await?;
                sleep(outage).await;
                self.network.heal().await?;
            }
            Fault::PoolDies => {
                self.kill_pool(turn % 2).await?;
                sleep(outage).await;
            }
            Fault::PoolReturns => {
                let replicas = self.kill_pool(turn % 2).await?;
                self.restart_after(outage, Role::Scscf, &replicas).await?;
            }
            Fault::PoolFrozen => {
                let replicas = Core::pool(turn % 2);
                replicas.iter().try_for_each(|&index| self.core.replica(Role::Scscf, index).freeze())?;
                sleep(outage).await;
                replicas.iter().try_for_each(|&index| self.core.replica(Role::Scscf, index).thaw())?;
            }
            Fault::Flush => {
                self.stores.flush_state().await?;
                sleep(outage).await;
            }
            Fault::FailOver(_) => {
                self.stores.fail_over(self.network, turn % 2).await?;
                sleep(outage).await;
            }
            Fault::Impair => {
                let relay = self.network.impair(self.random.random()).await?;
                sleep(outage * 2 * self.scale.rounds).await;
                self.network.heal().await?;
                let counts = relay.stop().await?;
                self.say(&format!("{counts:?}"));
            }
        }
        Ok(())
    }

    async fn kill_pool(&mut self, pool: usize) -> Result<[usize; 2]> {
        let replicas = Core::pool(pool);
        for index in replicas {
            self.core.replica(Role::Scscf, index).kill().await?;
        }
        Ok(replicas)
    }

    async fn restart_after(&mut self, outage: Duration, role: Role, replicas: &[usize]) -> Result<()> {
        sleep(outage).await;
        self.core.start_replicas(role, replicas).await
    }

    fn say(&self, what: &str) {
        eprintln!("{:8.3} {what}", self.fleet.now().as_secs_f64());
    }
}
