//! An upgrade on the same Redis, one replica at a time, while phones that registered before it go on.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use ims_identity::Domain;
use tokio::time::{sleep, timeout};

use crate::checker::Report;
use crate::journal::Allowance;
use crate::lab::Role::{Hss, Icscf, Pcscf, Scscf};
use crate::lab::{Core, Mode, Network, Role, Setup, Stores, eventually, in_namespaces};
use crate::phones::{Addressing, Fleet, Plan, Population};

/// They make 8 sleepers and 16 calls, two to be ended in each stage.
const PHONES: u32 = 200;
/// Silent phones that neither send nor get anything until the upgrade is over. They have every make.
const SLEEPERS: usize = 8;
/// Of load, after each stage's replicas are ready.
const STAGE_TIME: Duration = Duration::from_secs(4);
/// The keys that the new S-CSCF must have migrated in the end.
const OLD_KEYS: [&str; 2] = ["ims:*:user@*", "ims:*:watch@*"];
/// No order takes nearly as long.
const LONGEST_ROLLOUT: Duration = Duration::from_secs(900);

/// By the role that goes first.
#[derive(Clone, Copy, Debug, ValueEnum)]
enum Order {
    Hss,
    Scscf,
    Pcscf,
}

impl Order {
    fn roles(self) -> [Role; 4] {
        match self {
            Self::Hss => [Hss, Scscf, Icscf, Pcscf],
            Self::Scscf => [Scscf, Pcscf, Hss, Icscf],
            Self::Pcscf => [Pcscf, Icscf, Scscf, Hss],
        }
    }

    fn name(self) -> String {
        self.roles()[0].command()
    }
}

#[derive(clap::Args)]
struct Options {
    /// The program to upgrade from
    #[arg(long, value_name = "PATH")]
    old: PathBuf,
    /// The program to upgrade to
    #[arg(long, value_name = "PATH")]
    ims: PathBuf,
    /// Decides what each phone does
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Each order replaces the directory of its name here with the logs of its processes and phones
    #[arg(long, value_name = "DIR", default_value = "target/upgrade/logs")]
    logs: PathBuf,
}

#[derive(clap::Args)]
pub struct Upgrade {
    /// Run only the orders that begin with these roles
    #[arg(value_name = "ROLE", default_values = ["hss", "scscf", "pcscf"])]
    orders: Vec<Order>,
    #[command(flatten)]
    options: Options,
}

impl Upgrade {
    pub async fn run(self) -> Result<bool> {
        let Options { old, ims, seed, logs } = &self.options;
        let old = old.canonicalize().with_context(|| format!("--old {}", old.display()))?;
        let ims = ims.canonicalize().with_context(|| format!("--ims {}", ims.display()))?;
        let (logs, mut all_held) = (std::path::absolute(logs)?, true);
        for order in self.orders {
            let (name, roles) = (order.name(), order.roles().map(Role::command).join(", "));
            eprintln!("==> {roles}");
            let mut command = in_namespaces(&logs.join(&name))?;
            command.args(["rollout", &name, &format!("--seed={seed}")]);
            command.arg("--old").arg(&old).arg("--ims").arg(&ims).arg("--logs").arg(&logs);
            let ended = timeout(LONGEST_ROLLOUT, command.status()).await;
            let held = ended.ok().transpose().context("cannot run unshare")?.is_some_and(|status| status.success());
            println!("{roles}: {}", if held { "holds" } else { "fails" });
            all_held &= held;
        }
        if !all_held {
            eprintln!("Failed with seed {seed}. The logs are in {}.", logs.display());
        }
        Ok(all_held)
    }
}

#[derive(clap::Args)]
pub struct Rollout {
    order: Order,
    #[command(flatten)]
    options: Options,
}

impl Rollout {
    pub async fn run(self) -> Result<bool> {
        Network::claim().await?;
        let directory = self.options.logs.join(self.order.name());
        let stores = Stores::start(Mode::Restricted, &directory).await?;
        let setup = Setup { restoration: true, sealed: true, own_clock: None };
        let mut core = Core::start(&self.options.old, &directory, &stores, setup).await?;
        let population = Population { phones: PHONES, first: 0 };
        core.provision(&population.csv()?).await?;
        let plan = Plan {
            population,
            domain: Domain::TEST_NETWORK.parse()?,
            pcscfs: Core::pcscfs(),
            addressing: Addressing::Loopback,
            rate: 25,
            most_in_hand: 10,
            keep_alive: None,
            seed: self.options.seed,
        };
        let fleet = Fleet::start(plan).await?;

        // What the phones were told is worth reading even if the upgrade stops half way.
        let upgraded = self.upgrade(&mut core, &stores, &fleet).await;
        let report = Report::of(fleet.probe().await?);
        std::fs::write(directory.join("phones.log"), report.stories()?)?;
        eprint!("{report}");
        upgraded?;
        core.expect_no_crash()?;
        let is_clean = report.verdict.violations.is_empty() && report.verdict.tried_again.is_empty();
        Ok(report.is_conclusive() && is_clean && report.broken_caps().next().is_none())
    }

    async fn upgrade(&self, core: &mut Core, stores: &Stores, fleet: &Fleet) -> Result<()> {
        let (sleepers, talkers) = fleet.silent.split_at(SLEEPERS);
        let subscribers = &fleet.silent[..2 * SLEEPERS];
        for &phone in subscribers {
            fleet.subscribe(phone).await?;
        }
        let mut calls = fleet.pairs(talkers)?;
        fleet.call(&calls).await?;
        for pattern in OLD_KEYS {
            ensure!(stores.count_state_keys(pattern).await? > 0, "the old program has written no {pattern}");
        }

        // The first stage of a role leaves old and new replicas side by side, in each pool of the S-CSCF too.
        let stages = self.order.roles().into_iter().flat_map(|role| [(role, 0, "half"), (role, 1, "all")]);
        for (role, first, share) in stages {
            fleet.under_load(self.replace(core, fleet, role, first)).await?;
            let reached = fleet.message_around(sleepers).await?;
            fleet.reinvite(&calls).await?;
            fleet.hang_up(&calls.split_off(calls.len().saturating_sub(2))).await?;
            let (now, role) = (fleet.now().as_secs_f64(), role.command());
            eprintln!("{now:8.3} {role}, {share} new: {reached} phones tried, {} calls go on", calls.len());
        }

        for pattern in OLD_KEYS {
            let is_gone = async || Ok(stores.count_state_keys(pattern).await? == 0);
            eventually(&format!("no {pattern} is left"), is_gone).await?;
        }
        // The others are left for the check.
        for &phone in subscribers.iter().step_by(3).chain(subscribers.iter().skip(1).step_by(3)) {
            fleet.expect_notice(phone, async |imsi| core.deregister(imsi).await).await?;
        }
        Ok(())
    }

    /// Every second replica of a role, from `first` on.
    async fn replace(&self, core: &mut Core, fleet: &Fleet, role: Role, first: usize) -> Result<()> {
        for index in (first..role.replicas()).step_by(2) {
            let began = fleet.now();
            core.replica(role, index).stop().await?;
            core.replica(role, index).program.clone_from(&self.options.ims);
            core.start_replicas(role, &[index]).await?;
            // A phone has no other P-CSCF to turn to.
            if role == Pcscf {
                fleet.allow(Allowance::InHand(began..fleet.now()));
            }
        }
        sleep(STAGE_TIME).await;
        Ok(())
    }
}
