//! The phones and the checker, against a core that somebody else runs and harms.

use std::future::pending;
use std::io::Write;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::value_parser;
use ims_identity::Domain;
use ims_runtime::settings::duration;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, BufReader, stdin};
use tokio::net::lookup_host;
use tokio::time::sleep;

use crate::checker::{Breach, Report};
use crate::phones::{Addressing, Fleet, Plan, Population};

#[derive(clap::Args)]
pub struct Subscribers {
    #[command(flatten)]
    population: Population,
}

impl Subscribers {
    pub fn print(&self) -> Result<()> {
        Ok(std::io::stdout().write_all(self.population.csv()?.as_bytes())?)
    }
}

#[derive(clap::Args)]
pub struct Phones {
    /// The P-CSCF
    #[arg(long, value_name = "HOST:PORT")]
    pcscf: String,
    /// The home domain
    #[arg(long, default_value = Domain::TEST_NETWORK)]
    domain: Domain,
    #[command(flatten)]
    population: Population,
    /// Registrations, refreshes, moves, deregistrations, replays and MESSAGEs a second
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..=1000))]
    rate: u32,
    /// Have each phone ask this often from which port it is seen, and register again if that has changed
    #[arg(long, value_name = "TIME", value_parser = duration)]
    keep_alive: Option<Duration>,
    /// Decides what each phone does
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// End the load after this time, if nothing has ended it before
    #[arg(long, value_name = "TIME", default_value = "30m", value_parser = duration)]
    at_most: Duration,
}

impl Phones {
    pub async fn run(self) -> Result<bool> {
        let Self { pcscf, domain, population, rate, keep_alive, seed, at_most } = self;
        let found = lookup_host(&pcscf).await.with_context(|| format!("cannot find {pcscf}"))?.next();
        let pcscf = found.with_context(|| format!("{pcscf} has no address"))?;
        let (addressing, most_in_hand) = (addressing(pcscf)?, usize::MAX);
        let plan = Plan { population, domain, pcscfs: vec![pcscf], addressing, rate, most_in_hand, keep_alive, seed };
        let fleet = Fleet::start(plan).await?;
        let signal = ims_runtime::termination()?;
        println!("ready");
        let until_told = async {
            tokio::select! {
                () = signal => {}
                () = a_line_of_input() => {}
                () = sleep(at_most) => {}
            }
            Ok(())
        };
        fleet.under_load(until_told).await?;

        let report = Report::of(fleet.probe().await?);
        let Report { verdict, figures, .. } = &report;
        eprint!("{report}");
        if !verdict.violations.is_empty() || figures.failed > 0 {
            eprint!("{}", report.stories()?);
        }
        if !report.is_conclusive() {
            eprintln!("the load was too short to try every check");
        }
        let summary = json!({
            "operations": figures.operations,
            "failed": figures.failed,
            "worst_delay_ms": figures.worst_delay.as_millis(),
            "messages": figures.messages,
            "replays": figures.replays,
            "registered": verdict.registered,
            "deregistered": verdict.deregistered,
            "retried": figures.retried,
            "in_doubt": verdict.in_doubt,
            "tried_again": verdict.tried_again.len(),
            "flows_changed": fleet.flows_changed(),
            "lost": verdict.count(Breach::Lost),
            "violations": verdict.violations.len(),
        });
        println!("{summary}");
        Ok(verdict.violations.is_empty() && report.is_conclusive())
    }
}

/// All phones have the address that leads to the P-CSCF.
fn addressing(pcscf: SocketAddr) -> Result<Addressing> {
    let any: SocketAddr =
        if pcscf.is_ipv4() { (Ipv4Addr::UNSPECIFIED, 0).into() } else { (Ipv6Addr::UNSPECIFIED, 0).into() };
    let socket = UdpSocket::bind(any)?;
    socket.connect(pcscf).with_context(|| format!("no route to {pcscf}"))?;
    Ok(Addressing::Shared(socket.local_addr()?.ip()))
}

/// Input that ends without one, as that of a background process does, stops nothing.
async fn a_line_of_input() {
    if !matches!(BufReader::new(stdin()).lines().next_line().await, Ok(Some(_))) {
        pending().await
    }
}
