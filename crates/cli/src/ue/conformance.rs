//! `ims ue conformance`: the network's part in front of a phone under test, and a verdict on each check.

use std::fs::File;
use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ims_auth::{Amf, Sqn};
use ims_identity::Domain;
use ims_ipsec::{Policy, Suite};
use ims_ue::conformance::{Case, Config, Finding, Report, Simulator, Verdict};
use serde_json::{Value, json};

use super::register::identity;
use super::secret::keys;
use crate::output;

// Keys are plain strings here, because clap repeats a value that it cannot parse.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("who").required(true).args(["imsi", "impi"]))]
#[command(group = clap::ArgGroup::new("operator_key").required(true).args(["opc", "op"]))]
pub struct Conformance {
    /// Where to listen, on UDP and TCP: what the phone has for its P-CSCF
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:5060")]
    sip: SocketAddr,
    /// The home domain
    #[arg(long, default_value = Domain::TEST_NETWORK)]
    domain: Domain,
    /// Derive both identities from this IMSI
    #[arg(long)]
    imsi: Option<String>,
    /// The private identity, with or without @domain
    #[arg(long)]
    impi: Option<String>,
    /// The public identity that the phone must register [default: from --imsi or --impi]
    #[arg(long)]
    impu: Option<String>,
    /// The card's subscriber key
    #[arg(long, value_name = "HEX")]
    k: String,
    /// The card's OPc
    #[arg(long, value_name = "HEX")]
    opc: Option<String>,
    /// OP, in place of OPc
    #[arg(long, value_name = "HEX")]
    op: Option<String>,
    /// The highest sequence number that the card has seen; a card that is further on is resynchronised
    #[arg(long, value_name = "HEX", default_value = "0")]
    sqn: Sqn,
    /// The AMF of the challenges
    #[arg(long, value_name = "HEX", default_value_t)]
    amf: Amf,
    /// The cases to run: no-security-server, invalid-mac, invalid-sqn, valid [default: all]
    #[arg(long, value_name = "CASE,...", value_delimiter = ',')]
    case: Vec<Case>,
    /// The algorithms of Security-Server, best first [default: all]
    #[arg(long, value_name = "ALG/EALG,...", value_delimiter = ',')]
    ipsec_algorithms: Vec<Suite>,
    /// The first port to try for the two protected ones
    #[arg(long, value_name = "PORT", default_value_t = 5062)]
    ipsec_port: u16,
    /// How long the phone has to begin a registration
    #[arg(long, value_name = "SECONDS", default_value_t = 120, value_parser = clap::value_parser!(u64).range(1..=3600))]
    wait: u64,
    /// How long it has for each later request
    #[arg(long, value_name = "SECONDS", default_value_t = 32, value_parser = clap::value_parser!(u64).range(1..=600))]
    timeout: u64,
    /// Write the verdicts to this file too, as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Conformance {
    pub async fn run(self) -> Result<()> {
        let config = self.config()?;
        let cannot_write = |path: &PathBuf| format!("cannot write {}", output::printable(&path.to_string_lossy()));
        // The file is created before the run, so that a wrong path fails early and no old verdicts stay in it.
        let junit =
            self.junit.as_ref().map(|path| File::create(path).with_context(|| cannot_write(path))).transpose()?;
        let simulator = Simulator::open(config)?;
        eprintln!("ready sip={}", simulator.local_addr());
        let report = simulator.run(|case| eprintln!("waiting {} s for a REGISTER to begin {case}", self.wait)).await;

        let shown = if self.json { output::json(&as_json(&report)) } else { show(&report) };
        if let Some((mut file, path)) = junit.zip(self.junit.as_ref()) {
            file.write_all(report.junit().as_bytes()).with_context(|| cannot_write(path))?;
        }
        shown?;
        ensure!(report.passed(), "the phone did not pass: {}", summary(&report));
        Ok(())
    }

    fn config(&self) -> Result<Config> {
        let who = identity(&self.domain, self.imsi.as_deref(), self.impi.as_deref(), self.impu.as_deref())?;
        let keys = keys(&self.k, self.opc.as_deref(), self.op.as_deref())?;
        let mut config = Config {
            protected_port: self.ipsec_port,
            sqn: self.sqn,
            amf: self.amf,
            attach_time: Duration::from_secs(self.wait),
            answer_time: Duration::from_secs(self.timeout),
            ..Config::new(self.sip, who, keys)
        };
        if !self.case.is_empty() {
            config.cases.clone_from(&self.case);
        }
        if !self.ipsec_algorithms.is_empty() {
            config.policy = Policy::new(self.ipsec_algorithms.iter().copied()).context("--ipsec-algorithms")?;
        }
        Ok(config)
    }
}

/// Why a check did not pass, and the header at fault.
fn details(verdict: &Verdict) -> [Option<&str>; 2] {
    match verdict {
        Verdict::Pass => [None, None],
        Verdict::Fail(fault) => [Some(&fault.reason), fault.header.as_deref()],
        Verdict::NotReached(why) => [Some(why), None],
    }
}

fn show(report: &Report) -> Result<()> {
    let mut rows = vec![["CASE", "CHECK", "VERDICT", "WHAT"].map(String::from)];
    for Finding { case, check, verdict } in &report.findings {
        rows.push([case.name(), check.name(), verdict.name(), check.title()].map(String::from));
        let lines = details(verdict).into_iter().flatten();
        rows.extend(lines.map(|line| ["", "", "", &format!("  {line}")].map(String::from)));
    }
    output::table(rows)?;
    output::line(&format!("{}; last SQN {}", summary(report), report.sqn))
}

fn summary(report: &Report) -> String {
    let [passed, failed, not_reached] = report.counts();
    format!("{passed} passed, {failed} failed, {not_reached} not reached")
}

fn as_json(report: &Report) -> Value {
    let finding = |Finding { case, check, verdict }: &Finding| {
        let [reason, header] = details(verdict);
        json!({
            "case": case.name(),
            "check": check.name(),
            "title": check.title(),
            "verdict": verdict.name(),
            "reason": reason,
            "header": header,
        })
    };
    let checks: Vec<_> = report.findings.iter().map(finding).collect();
    json!({"passed": report.passed(), "sqn": report.sqn.to_string(), "checks": checks})
}
