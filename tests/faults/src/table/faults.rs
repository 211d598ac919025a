//! What is done to the core while the phones keep it under load.

use std::time::Duration;

use anyhow::Result;
use rand::RngExt;
use rand::rngs::StdRng;
use tokio::time::sleep;

use super::Scale;
use crate::journal::Allowance;
use crate::lab::{Core, Mode, Network, Role, Setup, Store, Stores};
use crate::phones::{Fleet, Pair};

/// How long a master with waiting writes has no replica, before it is killed.
const STALL: Duration = Duration::from_millis(500);
/// Longer than any registration of the phones.
const DAY: i64 = 86_400;
const TIME_AHEAD: Duration = Duration::from_secs(3);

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
    FlushUnrestored,
    FailOver(Mode),
    StaleFailOver,
    ShardLost,
    Snapshot,
    StateDown,
    StateFrozen,
    SubscribersDown,
    HssDown,
    Damage,
    WrongKey,
    ClockBack(Role),
    ClockAhead(Role),
    Impair,
}

impl Fault {
    pub fn redis_mode(self) -> Mode {
        match self {
            Self::FailOver(mode) => mode,
            Self::StaleFailOver => Mode::StateSentinel,
            Self::ShardLost => Mode::StateCluster,
            Self::StateDown | Self::SubscribersDown => Mode::Persistent,
            _ => Mode::Single,
        }
    }

    pub fn setup(self) -> Setup {
        let own_clock = if let Self::ClockBack(role) | Self::ClockAhead(role) = self { Some(role) } else { None };
        Setup { restoration: !matches!(self, Self::FlushUnrestored), sealed: matches!(self, Self::WrongKey), own_clock }
    }

    /// How often it is done in one run.
    fn rounds(self, scale: &Scale) -> u32 {
        match self {
            Self::PoolDies | Self::StaleFailOver | Self::Impair => 1,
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
            Fault::FlushUnrestored => {
                let began = self.fleet.now();
                self.stores.flush_state().await?;
                // The flush lies between these moments.
                [began, self.fleet.now()].into_iter().for_each(|at| self.fleet.allow(Allowance::OneEach(at)));
                // Challenges are dropped once more when the core notices the new epoch.
                self.fleet.allow(Allowance::InHand(began..self.fleet.now() + 2 * self.scale.grace));
                sleep(outage).await;
            }
            Fault::FailOver(_) => {
                // A write that waits for a replica fails from the stall on.
                self.refusing(async |scene| {
                    scene.stores.stall(scene.network, turn % 2).await?;
                    sleep(STALL).await;
                    scene.stores.fail_over(turn % 2).await
                })
                .await?;
            }
            Fault::StaleFailOver => {
                self.stores.stall(self.network, 0).await?;
                self.during_outage(self.fleet.change_silent(turn)).await?;
                self.refusing(async |scene| scene.stores.fail_over(0).await).await?;
            }
            Fault::ShardLost => self.refusing(async |scene| scene.stores.lose_shard(turn % 3).await).await?,
            Fault::Snapshot => {
                self.stores.save_state().await?;
                self.during_outage(self.fleet.change_silent(turn)).await?;
                self.refusing(async |scene| scene.stores.roll_back_state().await).await?;
            }
            Fault::StateDown => {
                let calls = self.begin_calls().await?;
                self.refusing(async |scene| {
                    scene.stores.server(Store::State).kill().await?;
                    scene.during_outage(scene.end_calls(&calls)).await?;
                    scene.stores.restart(Store::State).await
                })
                .await?;
            }
            Fault::StateFrozen => {
                let calls = self.begin_calls().await?;
                self.refusing(async |scene| {
                    scene.stores.server(Store::State).freeze()?;
                    scene.during_outage(scene.end_calls(&calls)).await?;
                    scene.stores.server(Store::State).thaw()
                })
                .await?;
            }
            Fault::SubscribersDown => {
                self.refusing(async |scene| {
                    scene.stores.server(Store::Subscribers).kill().await?;
                    scene.during_outage(scene.message_and_call()).await?;
                    scene.stores.restart(Store::Subscribers).await
                })
                .await?;
            }
            Fault::HssDown => {
                self.refusing(async |scene| {
                    let replicas = scene.kill_all(Role::Hss).await?;
                    scene.during_outage(scene.message_and_call()).await?;
                    scene.core.start_replicas(Role::Hss, &replicas).await
                })
                .await?;
            }
            Fault::Damage => self.damage().await?,
            Fault::WrongKey => {
                let victim = turn % Role::Scscf.replicas();
                self.core.replica(Role::Scscf, victim).kill().await?;
                self.core.run_with_wrong_key(Role::Scscf, victim, outage).await?;
                self.core.start_replicas(Role::Scscf, &[victim]).await?;
            }
            Fault::ClockBack(_) => self.shift_clock(-20, outage * 2).await?,
            Fault::ClockAhead(_) => self.shift_clock(DAY, TIME_AHEAD).await?,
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

    /// Operations may fail while `fault` runs, which ends when the part is back, and for the grace after it.
    async fn refusing(&mut self, fault: impl AsyncFnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let began = self.fleet.now();
        fault(self).await?;
        self.fleet.allow(Allowance::InHand(began..self.fleet.now() + self.scale.grace));
        self.say("the part is back");
        sleep(self.scale.grace).await;
        Ok(())
    }

    /// The outage lasts until `work` is done too.
    async fn during_outage(&self, work: impl Future<Output = Result<()>>) -> Result<()> {
        tokio::join!(work, sleep(self.scale.outage)).0
    }

    async fn begin_calls(&self) -> Result<Vec<Pair>> {
        let pairs = self.fleet.pairs(&self.fleet.silent)?;
        self.fleet.call(&pairs).await?;
        Ok(pairs)
    }

    async fn end_calls(&self, calls: &[Pair]) -> Result<()> {
        self.fleet.reinvite(calls).await?;
        self.fleet.hang_up(calls).await
    }

    async fn message_and_call(&self) -> Result<()> {
        self.fleet.message(&self.fleet.pairs(&self.fleet.silent)?).await?;
        self.end_calls(&self.begin_calls().await?).await
    }

    /// The P-CSCFs are dead meanwhile, so that none mends a record from its memory.
    async fn damage(&mut self) -> Result<()> {
        let replicas = self.kill_all(Role::Pcscf).await?;
        for pattern in ["ims:*:user[:@]*", "ims:*:association:*"] {
            self.stores.damage(pattern, 3).await?;
        }
        // Nothing but its record has a phone's keys, so these phones must register anew.
        let keyless: Vec<_> = self.fleet.silent_with_ipsec().into_iter().step_by(2).collect();
        for (_, address) in &keyless {
            self.stores.damage(&format!("ims:*:esp@*/{address}/*"), 1).await?;
        }
        self.restart_after(Duration::ZERO, Role::Pcscf, &replicas).await?;
        for (phone, _) in keyless {
            self.fleet.start_over(phone).await?;
        }
        sleep(self.scale.outage).await;
        Ok(())
    }

    async fn shift_clock(&self, seconds: i64, time: Duration) -> Result<()> {
        self.core.set_clock(seconds)?;
        sleep(time).await;
        self.core.set_clock(0)
    }

    async fn kill_all(&mut self, role: Role) -> Result<Vec<usize>> {
        for index in 0..role.replicas() {
            self.core.replica(role, index).kill().await?;
        }
        Ok((0..role.replicas()).collect())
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
        // A P-CSCF answers 503 until it has read its security associations.
        if role == Role::Pcscf {
            self.fleet.allow(Allowance::Answered(self.fleet.now()..self.fleet.now() + self.scale.grace));
        }
        self.core.start_replicas(role, replicas).await
    }

    fn say(&self, what: &str) {
        eprintln!("{:8.3} {what}", self.fleet.now().as_secs_f64());
    }
}
