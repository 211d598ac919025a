//! `ims ue register`: one registration, and a report of what was said.

use std::io::{self, Write};
use std::sync::{Arc, mpsc};

use anyhow::{Context, Result, anyhow, bail};
use ims_auth::{K, Keys, Op, Opc, Sqn};
use ims_identity::{Impi, Impu};
use ims_sip::{Direction, Event, Flow, Observer};
use ims_ue::{Credentials, Identity, MAX_ROUNDS};
use serde_json::json;

use super::line::{Done, Line};
use crate::input::read_password;
use crate::output::printable_lines;

/// Each round is a request and its answer. The rest is room for provisional answers.
const MAX_MESSAGES: usize = 8 * MAX_ROUNDS;

// Keys are plain strings here, because clap repeats a value that it cannot parse.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("who").required(true).multiple(true).args(["imsi", "impi", "impu"]))]
#[command(group = clap::ArgGroup::new("secret").required(true).args(["k", "password"]))]
#[command(group = clap::ArgGroup::new("operator_key").args(["opc", "op"]).conflicts_with("password"))]
pub struct Register {
    #[command(flatten)]
    line: Line,
    /// Derive both identities from this IMSI
    #[arg(long, conflicts_with = "impi")]
    imsi: Option<String>,
    /// The private identity, with or without @domain [default: from --impu]
    #[arg(long)]
    impi: Option<String>,
    /// The public identity to register [default: from --imsi or --impi]
    #[arg(long)]
    impu: Option<Impu>,
    /// AKA: the subscriber key
    #[arg(long, value_name = "HEX", requires = "operator_key")]
    k: Option<String>,
    /// AKA: OPc
    #[arg(long, value_name = "HEX")]
    opc: Option<String>,
    /// AKA: OP, in place of OPc
    #[arg(long, value_name = "HEX")]
    op: Option<String>,
    /// AKA: the highest sequence number that the card has seen
    #[arg(long, value_name = "HEX", default_value = "0", conflicts_with = "password")]
    sqn: Sqn,
    /// Digest: the password, or - to read it from standard input
    #[arg(long)]
    password: Option<String>,
    /// Seconds to ask for; 0 removes every contact of the identity
    #[arg(long, value_name = "SECONDS", default_value_t = 600_000)]
    expires: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Register {
    pub async fn run(self) -> Result<()> {
        let (identity, credentials) = (self.identity()?, self.credentials()?);
        let (recorder, recorded) = mpsc::sync_channel(MAX_MESSAGES);
        let outcome =
            self.line.register(&identity, &credentials, self.expires, Some(Arc::new(Recorder(recorder)))).await;
        let messages: Vec<Seen> = recorded.try_iter().collect();
        let report = if self.json { as_json(&identity, &messages, &outcome) } else { as_text(&messages, &outcome) };
        match io::stdout().write_all(printable_lines(&report).as_bytes()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => bail!("cannot write the report: {error}"),
            _ => outcome.map(drop).map_err(|error| anyhow!(printable_lines(&format!("{error:#}")))),
        }
    }

    fn identity(&self) -> Result<Identity> {
        let domain = self.line.domain.clone();
        let impi = match (&self.imsi, &self.impi, &self.impu) {
            (Some(imsi), ..) => Identity::from_imsi(imsi, domain.clone()).context("--imsi")?.impi,
            (_, Some(impi), _) => Impi::in_domain(impi, &domain).context("--impi")?,
            (.., Some(impu)) => Impi::derived_from(impu, &domain).context("--impu gives no private identity")?,
            _ => bail!("give --imsi, --impi or --impu"),
        };
        let derived = || Impu::parse(&format!("sip:{impi}")).context("--impi gives no public identity");
        Ok(Identity { impu: self.impu.clone().map_or_else(derived, Ok)?, impi, domain })
    }

    fn credentials(&self) -> Result<Credentials> {
        if let Some(password) = &self.password {
            return Ok(Credentials::digest(&read_password(password.clone())?));
        }
        let k = K::from_hex(self.k.as_deref().context("give --k or --password")?).context("--k")?;
        let opc = match (&self.opc, &self.op) {
            (Some(opc), _) => Opc::from_hex(opc).context("--opc")?,
            (_, Some(op)) => Opc::derive(&k, &Op::from_hex(op).context("--op")?),
            _ => bail!("--k needs --opc or --op"),
        };
        Ok(Credentials::aka(Keys { k, opc }, self.sqn))
    }
}

/// A message as it was on the wire.
struct Seen {
    direction: Direction,
    flow: Flow,
    text: String,
}

struct Recorder(mpsc::SyncSender<Seen>);

impl Observer for Recorder {
    fn observe(&self, event: Event<'_>) {
        let (direction, bytes, flow) = match event {
            Event::Sent { bytes, flow, .. } => (Direction::Sent, bytes, flow),
            Event::Received { bytes, flow, .. } => (Direction::Received, bytes, flow),
            _ => return,
        };
        // A peer that floods us loses only its place in the report.
        let _ = self.0.try_send(Seen { direction, flow, text: String::from_utf8_lossy(bytes).into_owned() });
    }
}

fn as_text(messages: &[Seen], outcome: &Result<Done>) -> String {
    let mut blocks = Vec::new();
    for Seen { direction, flow, text } in messages {
        let arrow = if *direction == Direction::Sent { "--> to" } else { "<-- from" };
        blocks.push(format!("{arrow} {} {}\n{}\n", flow.transport, flow.remote, text.trim_end().replace("\r\n", "\n")));
    }
    if let Ok(Done { phone, registration, .. }) = outcome {
        let impu = &phone.identity().impu;
        let algorithm = registration.algorithm.map_or("no challenge", |algorithm| algorithm.name());
        let proof = if registration.rspauth_verified { ", rspauth verified" } else { "" };
        blocks.push(match registration.expires {
            0 => format!("deregistered {impu} ({algorithm}{proof})\n"),
            seconds => format!("registered {impu} for {seconds} s ({algorithm}{proof})\n"),
        });
    }
    blocks.join("\n")
}

fn as_json(identity: &Identity, messages: &[Seen], outcome: &Result<Done>) -> String {
    let message = |Seen { direction, flow, text }: &Seen| {
        let (direction, transport) = (direction.as_str(), flow.transport.as_str());
        json!({"direction": direction, "transport": transport, "peer": flow.remote, "text": text})
    };
    let mut report = match outcome {
        Err(error) => json!({"registered": false, "error": format!("{error:#}")}),
        Ok(Done { phone, registration, .. }) => json!({
            "registered": registration.expires > 0,
            "expires": registration.expires,
            "contact": phone.contact(),
            "algorithm": registration.algorithm.map(|algorithm| algorithm.name()),
            "rspauth_verified": registration.rspauth_verified,
            "sqn": phone.sqn().map(|sqn| sqn.to_string()),
            "associated_uris": registration.associated_uris(),
            "service_route": registration.service_route(),
        }),
    };
    report["impi"] = identity.impi.as_str().into();
    report["impu"] = identity.impu.as_str().into();
    report["messages"] = messages.iter().map(message).collect();
    format!("{report:#}\n")
}
