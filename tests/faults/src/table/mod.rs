//! The table: each row runs in a network and a process namespace of its own, which end with it.

mod faults;
mod overload;
mod rows;
mod trial;

use std::path::PathBuf;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use clap::value_parser;
use tokio::time::timeout;

use self::rows::{Entry, entries};
pub use self::trial::Trial;
use self::trial::{HEADER, bare_line};
use crate::lab::in_namespaces;

/// No row takes nearly as long.
const LONGEST_ROW: Duration = Duration::from_secs(900);

struct Scale {
    phones: u32,
    rate: u32,
    /// A low limit lets a busy machine slow the load, which would otherwise become an overload.
    most_in_hand: usize,
    /// How often a fault is done in one row.
    rounds: u32,
    /// Before and after each fault.
    calm: Duration,
    outage: Duration,
    /// Between the load and the check, for the timers that a fault has started.
    rest: Duration,
    /// For the core to notice that a part is back.
    grace: Duration,
    judges_time: bool,
}

impl Scale {
    /// Phones that hold a challenge when a kill is aimed at them.
    fn challenged(&self) -> usize {
        (self.rate as usize / 4).max(8)
    }
}

const FULL: Scale = Scale {
    phones: 2000,
    rate: 150,
    most_in_hand: usize::MAX,
    rounds: 4,
    calm: Duration::from_secs(3),
    outage: Duration::from_secs(4),
    rest: Duration::from_secs(12),
    grace: Duration::from_secs(1),
    judges_time: true,
};

const SHORT: Scale = Scale {
    phones: 120,
    rate: 25,
    most_in_hand: 10,
    rounds: 1,
    calm: Duration::from_millis(1500),
    outage: Duration::from_secs(3),
    rest: Duration::ZERO,
    grace: Duration::from_millis(2500),
    judges_time: false,
};

#[derive(clap::Args)]
struct Options {
    /// The program to test
    #[arg(long, value_name = "PATH")]
    ims: PathBuf,
    /// Fewer rows and phones, and no verdict on time: for debug builds and busy machines
    #[arg(long)]
    short: bool,
    /// How many phones [default: 2000; short: 120]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(100..=5000))]
    phones: Option<u32>,
    /// Steps of the load a second [default: 150; short: 25]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1000))]
    rate: Option<u32>,
    /// How often each fault is done [default: 4; short: 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=50))]
    rounds: Option<u32>,
    /// Decides what each phone does, the victims, the moments and the fate of each packet
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Each row replaces the directory of its name here with the logs of its processes and phones
    #[arg(long, value_name = "DIR", default_value = "target/faults")]
    logs: PathBuf,
}

impl Options {
    fn scale(&self) -> Scale {
        let usual = if self.short { SHORT } else { FULL };
        let (phones, rate) = (self.phones.unwrap_or(usual.phones), self.rate.unwrap_or(usual.rate));
        Scale { phones, rate, rounds: self.rounds.unwrap_or(usual.rounds), ..usual }
    }
}

#[derive(clap::Args)]
pub struct Table {
    /// Run only these rows
    #[arg(value_name = "ROW", value_parser = PossibleValuesParser::new(entries().map(|row| row.name)))]
    rows: Vec<String>,
    #[command(flatten)]
    options: Options,
}

impl Table {
    pub async fn run(mut self) -> Result<bool> {
        let Options { ims, logs, .. } = &mut self.options;
        *ims = ims.canonicalize().with_context(|| format!("--ims {}", ims.display()))?;
        *logs = std::path::absolute(&logs)?;
        let (mut lines, mut failed) = (vec![HEADER.to_owned()], Vec::new());
        for row in entries().filter(|row| self.includes(row)) {
            eprintln!("==> {}", row.name);
            let began = Instant::now();
            let (line, held) = self.run_row(&row).await?;
            eprintln!("{line} in {} s", began.elapsed().as_secs());
            lines.push(line);
            failed.extend((!held).then_some(row.name));
        }
        println!("{}", lines.join("\n"));
        if !failed.is_empty() {
            let Options { seed, logs, .. } = &self.options;
            eprintln!("Failed with seed {seed}: {}. The logs are in {}.", failed.join(" "), logs.display());
        }
        Ok(failed.is_empty())
    }

    fn includes(&self, entry: &Entry) -> bool {
        match self.rows.as_slice() {
            [] => entry.in_short_form || !self.options.short,
            named => named.iter().any(|name| name == entry.name),
        }
    }

    async fn run_row(&self, row: &Entry) -> Result<(String, bool)> {
        let Options { ims, short, seed, logs, .. } = &self.options;
        let Scale { phones, rate, rounds, .. } = self.options.scale();
        let mut command = in_namespaces(&logs.join(row.name))?;
        command.args(["row", row.name, &format!("--seed={seed}")]).args(short.then_some("--short"));
        command.args([format!("--phones={phones}"), format!("--rate={rate}"), format!("--rounds={rounds}")]);
        command.arg("--ims").arg(ims).arg("--logs").arg(logs);
        let child = command.stdout(Stdio::piped()).spawn();
        let Ok(output) = timeout(LONGEST_ROW, child.context("cannot run unshare")?.wait_with_output()).await else {
            return Ok((bare_line(row.title, "**fails**: it did not end"), false));
        };
        let output = output?;
        Ok(match String::from_utf8_lossy(&output.stdout).trim() {
            "" => (bare_line(row.title, "**fails**: it could not be run"), false),
            line => (line.to_owned(), output.status.success()),
        })
    }
}
