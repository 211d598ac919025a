//! One row: a new core, the load, the fault, the check, and the row's line of the table.

use std::time::Duration;

use anyhow::{Context, Result};
use ims_identity::Domain;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::time::sleep;

use super::faults::Scene;
use super::rows::{Demand, ROWS, Row};
use super::{Options, Scale, overload};
use crate::checker::{Breach, Report};
use crate::lab::{Core, Network, Stores};
use crate::phones::{Addressing, Fleet, Plan, Population};

pub const HEADER: &str = "\
| Fault | Operations | Failed | Cap | Worst delay | Registered | Deregistered | Retried | In doubt | Lost | Wrong | Result |
|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|---|";
const LONGEST_DELAY: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Trial {
    row: String,
    #[command(flatten)]
    options: Options,
}

impl Trial {
    pub async fn run(self) -> Result<bool> {
        let network = Network::claim().await?;
        if self.row == overload::NAME {
            return overload::run(&self.options).await;
        }
        let row = ROWS.iter().find(|row| row.entry.name == self.row).context("no such row")?;
        let directory = self.options.logs.join(row.entry.name);
        let (scale, seed) = (&self.options.scale(), self.options.seed);
        let mut stores = Stores::start(row.fault.redis_mode(), &directory).await?;
        let mut core = Core::start(&self.options.ims, &directory, &stores, row.fault.setup()).await?;
        let (population, domain) = (Population { phones: scale.phones, first: 0 }, Domain::TEST_NETWORK.parse()?);
        core.provision(&population.csv()?).await?;
        let plan = Plan {
            keep_alive: None,
            population,
            domain,
            pcscfs: Core::pcscfs(),
            addressing: Addressing::Loopback,
            rate: scale.rate,
            most_in_hand: scale.most_in_hand,
            seed,
        };
        let fleet = Fleet::start(plan).await?;

        let random = StdRng::seed_from_u64(seed);
        let mut scene = Scene { core: &mut core, stores: &mut stores, network: &network, fleet: &fleet, scale, random };
        fleet.under_load(scene.play(row.fault)).await?;
        sleep(scale.rest).await;
        let report = Report::of(fleet.probe().await?);
        std::fs::write(directory.join("phones.log"), report.stories()?)?;
        eprint!("{report}");
        core.expect_no_crash()?;

        let objections = objections(row.demand, &report, scale);
        println!("{}", line(row, &report, &objections));
        Ok(objections.is_empty())
    }
}

fn objections(demand: Demand, report: &Report, scale: &Scale) -> Vec<&'static str> {
    let Report { verdict, figures, .. } = report;
    let (is_control, is_unnoticed) = (demand == Demand::Losses, demand == Demand::Unnoticed);
    let all = [
        (!report.is_conclusive(), "too little was checked"),
        (is_control && verdict.count(Breach::Lost) == 0, "the checker saw no loss"),
        (!is_control && !verdict.violations.is_empty(), "violations"),
        (demand == Demand::NothingWrong && figures.repeated > 0, "a MESSAGE came twice"),
        (scale.judges_time && is_unnoticed && figures.worst_delay >= LONGEST_DELAY, "too slow"),
        (scale.judges_time && !is_control && !verdict.tried_again.is_empty(), "the check needed a second MESSAGE"),
    ];
    all.into_iter()
        .filter_map(|(applies, objection)| applies.then_some(objection))
        .chain(report.broken_caps())
        .collect()
}

fn line(row: &Row, report: &Report, objections: &[&str]) -> String {
    let Report { verdict, figures, caps, .. } = report;
    let lost = verdict.count(Breach::Lost);
    let result = match objections {
        [] if row.demand == Demand::Losses => "loses, as it must".to_owned(),
        [] => "holds".to_owned(),
        _ => format!("**fails**: {}", objections.join(", ")),
    };
    format!(
        "| {} | {} | {} | {} | {:.2} s | {} | {} | {} | {} | {lost} | {} | {result} |",
        row.entry.title,
        figures.operations,
        figures.failed,
        caps.may_fail,
        figures.worst_delay.as_secs_f64(),
        verdict.registered,
        verdict.deregistered,
        figures.retried,
        verdict.in_doubt,
        verdict.violations.len() - lost,
    )
}

/// The line of a row that has no figures of the checker's.
pub fn bare_line(title: &str, result: &str) -> String {
    format!("| {title} |{} {result} |", " |".repeat(10))
}
