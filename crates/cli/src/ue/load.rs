//! `ims ue load`: many phones at a steady rate, and what became of them.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ims_ue::load::{self, Action, MAX_PHONES, Phase, Plan, Report, Subscribers};
use ims_ue::{Credentials, Identity};
use serde_json::json;
use tokio::io::{AsyncReadExt, stdin};

use super::connection::Destination;
use super::secret::Secret;
use super::subscribers;
use crate::output;
use crate::settings::source_towards;

const PERCENTILES: [(&str, f64); 5] = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("who").required(true).args(["imsi", "subscribers"]))]
#[command(group = clap::ArgGroup::new("key").required(true).args(["k", "password", "subscribers"]))]
pub struct Load {
    #[command(flatten)]
    to: Destination,
    /// The first of --count IMSIs, which share one secret
    #[arg(long, requires = "count")]
    imsi: Option<String>,
    #[command(flatten)]
    secret: Secret,
    /// A subscriber file, as an import takes it, with a phone for each subscriber
    #[arg(long, value_name = "FILE")]
    subscribers: Option<PathBuf>,
    /// How many phones [default: every row of --subscribers]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_PHONES)))]
    count: Option<u32>,
    /// How many begin each second, whether or not the earlier ones have finished
    #[arg(long, default_value = "100")]
    rate: NonZeroU32,
    /// Begin with this many first registrations, not one for each phone. A phone that gets 503 makes the next attempt
    #[arg(long, value_name = "N", conflicts_with_all = ["then", "ipsec"])]
    attempts: Option<NonZeroU32>,
    /// Seconds to ask for
    #[arg(long, value_name = "SECONDS", default_value_t = 600_000, value_parser = clap::value_parser!(u32).range(1..))]
    expires: u32,
    /// How long a phone takes to answer a challenge, which is left out of the latency
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = ims_runtime::settings::duration)]
    think: Duration,
    /// The first address to send from [default: the one that leads to the P-CSCF]
    #[arg(long, value_name = "IP")]
    source: Option<IpAddr>,
    /// Spread the phones over this many addresses from --source up, all of which must be this host's (Linux)
    #[arg(long, value_name = "N", default_value = "1", requires = "source")]
    sources: NonZeroU32,
    /// Phases to follow, in which the phones take turns: register, ping or deregister, such as ping:5000@500
    #[arg(long, value_name = "ACTION[:COUNT][@RATE],...", value_delimiter = ',', value_parser = later)]
    then: Vec<Later>,
    /// Wait for a line on standard input before each of those phases
    #[arg(long, requires = "then")]
    step: bool,
    /// Print one line of JSON for each phase
    #[arg(long)]
    json: bool,
}

#[derive(Clone)]
struct Later {
    action: Action,
    count: Option<NonZeroU32>,
    rate: Option<NonZeroU32>,
}

fn later(text: &str) -> Result<Later, String> {
    let split = |text: &'_ str, mark| -> Result<(String, Option<NonZeroU32>), String> {
        let Some((rest, number)) = text.split_once(mark) else { return Ok((text.to_owned(), None)) };
        Ok((rest.to_owned(), Some(number.parse().map_err(|_| format!("a number above 0 must follow {mark}"))?)))
    };
    let (rest, rate) = split(text, '@')?;
    let (name, count) = split(&rest, ':')?;
    let action = [Action::Register, Action::Ping, Action::Deregister].into_iter().find(|it| it.name() == name);
    Ok(Later { action: action.ok_or("the action is none of register, ping and deregister")?, count, rate })
}

impl Load {
    pub async fn run(self) -> Result<()> {
        let (phones, subscribers) = self.phones()?;
        let pcscf = self.to.targets("udp").await?.first().context("cannot find the P-CSCF")?.addr;
        let source = source_towards(pcscf, self.source).with_context(|| format!("cannot send to {pcscf}"))?;
        let plan = Plan {
            pcscf,
            source,
            sources: self.sources,
            phones,
            ipsec: self.to.policy(),
            expires: self.expires,
            timers: self.to.timers(),
            seed: rand::random(),
        };
        let mut load = load::Load::open(plan, subscribers)?.thinking_for(self.think);
        let action = if self.attempts.is_some() { Action::Attach } else { Action::Register };
        let first = Later { action, count: self.attempts, rate: None };
        let mut failed = 0;
        for (number, Later { action, count, rate }) in [&first].into_iter().chain(&self.then).enumerate() {
            if self.step && number > 0 {
                let mut stdin = stdin();
                while stdin.read_u8().await.context("--step: standard input has ended")? != b'\n' {}
            }
            let (count, rate) = (count.unwrap_or(phones).get(), rate.unwrap_or(self.rate));
            let phase = Phase { action: *action, count, rate, is_last: number == self.then.len() };
            let report = load.run(phase).await;
            failed += report.failed();
            if self.json { as_json(&phase, &report) } else { as_text(&phase, &report) }?;
        }
        ensure!(failed == 0, "{failed} failed");
        Ok(())
    }

    fn phones(&self) -> Result<(NonZeroU32, Subscribers)> {
        let (ipsec, domain) = (self.to.policy().is_some(), self.to.domain.clone());
        let check = |credentials: &Credentials| {
            ensure!(
                !ipsec || matches!(credentials, Credentials::Aka(_)),
                "--ipsec needs AKA: a password gives no keys"
            );
            Ok(())
        };
        let (count, subscribers): (u32, Subscribers) = if let Some(path) = &self.subscribers {
            let rows = subscribers::read(path, &domain)?;
            let count = self.count.map_or(rows.len(), |count| count as usize);
            let used = rows.get(..count).with_context(|| format!("--count is above the file's {} rows", rows.len()))?;
            used.iter().try_for_each(|(_, credentials)| check(credentials))?;
            (count.try_into()?, Box::new(move |index| rows[index as usize].clone()))
        } else {
            let (imsi, count) = self.imsi.as_deref().zip(self.count).context("give --imsi and --count")?;
            Identity::from_imsi(imsi, domain.clone()).context("--imsi")?;
            let (first, digits, credentials) = (imsi.parse::<u64>()?, imsi.len(), self.secret.credentials()?);
            check(&credentials)?;
            ensure!(
                first + u64::from(count) <= 10_u64.pow(digits as u32),
                "--count goes past the last IMSI of that length"
            );
            let phone = move |index| {
                let identity = Identity::from_imsi(&format!("{:0digits$}", first + u64::from(index)), domain.clone());
                (identity.expect("it is as long as the first, which was checked"), credentials.clone())
            };
            (count, Box::new(phone))
        };
        Ok((NonZeroU32::new(count).context("there is no phone")?, subscribers))
    }
}

fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

fn as_json(phase: &Phase, report: &Report) -> Result<()> {
    let latency = PERCENTILES.map(|(name, share)| (name.to_owned(), json!(report.latency(share).map(milliseconds))));
    let line = json!({
        "action": phase.action.name(),
        "offered_rate": phase.rate,
        "achieved_rate": report.rate().round(),
        "seconds": milliseconds(report.elapsed) / 1000.0,
        "ok": report.ok,
        "failed": report.failed(),
        "failures": report.failures,
        "requests": report.requests,
        "retransmissions": report.retransmissions,
        "latency_ms": serde_json::Map::from_iter(latency),
        "lag_ms": milliseconds(report.lag),
    });
    output::line(&line.to_string())
}

fn as_text(phase: &Phase, report: &Report) -> Result<()> {
    let Report { ok, requests, retransmissions, elapsed, lag, .. } = report;
    let (action, failed, rate) = (phase.action.name(), report.failed(), report.rate());
    output::line(&format!(
        "{action}: {ok} ok, {failed} failed in {elapsed:.1?}; {rate:.0} a second of {} offered",
        phase.rate
    ))?;
    output::line(&format!("  {requests} requests, {retransmissions} retransmissions; began at most {lag:.1?} late"))?;
    let latency =
        PERCENTILES.iter().filter_map(|(name, share)| Some(format!("{name} {:.1?}", report.latency(*share)?)));
    output::line(&format!("  latency {}", output::cell(latency)))?;
    report.failures.iter().try_for_each(|(cause, count)| output::line(&format!("  {count} failed: {cause}")))
}
