//! `ims ue register`: one phone, and a report of what was said.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ims_identity::{Domain, Impi, Impu};
use ims_ue::{Identity, Registration};
use serde_json::json;
use tokio::time::timeout;

use super::connection::Connection;
use super::phone::{Action, Interrupt, RunningPhone};
use super::secret::Secret;
use super::transcript::Transcript;
use crate::output::{self, printable_lines};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("who").required(true).multiple(true).args(["imsi", "impi", "impu"]))]
#[command(group = clap::ArgGroup::new("key").required(true).args(["k", "password"]))]
pub struct Register {
    #[command(flatten)]
    connection: Connection,
    /// Derive both identities from this IMSI
    #[arg(long, conflicts_with = "impi")]
    imsi: Option<String>,
    /// The private identity, with or without @domain [default: from --impu]
    #[arg(long)]
    impi: Option<String>,
    /// The public identity to register [default: from --imsi or --impi]
    #[arg(long)]
    impu: Option<String>,
    #[command(flatten)]
    secret: Secret,
    /// Seconds to ask for; 0 removes every contact of the identity
    #[arg(long, value_name = "SECONDS", default_value_t = 600_000)]
    expires: u32,
    /// Subscribe to the registration's state, and wait for the first NOTIFY
    #[arg(long)]
    subscribe: bool,
    /// Stay registered this long, or until interrupted: refresh, answer calls and messages, and register again when told to
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    stay: Option<Duration>,
    /// Deregister at the end
    #[arg(long)]
    deregister: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Register {
    pub fn domain(&self) -> &Domain {
        &self.connection.to.domain
    }

    pub async fn run(self, action: Option<Action>) -> Result<()> {
        let identity = identity(self.domain(), self.imsi.as_deref(), self.impi.as_deref(), self.impu.as_deref())?;
        let credentials = self.secret.credentials()?;
        let stays = self.subscribe || self.stay.is_some() || self.deregister;
        ensure!(self.expires > 0 || !stays, "--expires 0 leaves nothing to --subscribe, --stay or --deregister");
        ensure!(self.expires > 0 || action.is_none(), "--expires 0 leaves no phone to call from");

        let transcript = Arc::new(Transcript::new(self.json));
        let mut report = json!({"registered": false});
        let registered = self.connection.register(&identity, &credentials, self.expires, Some(transcript.clone()));
        let outcome = match registered.await {
            Err(error) => Err(error),
            Ok((handset, registration)) => {
                let (timers, interrupt) = (self.connection.to.timers(), Interrupt::Ignored);
                let mut run = RunningPhone { handset, transcript: &transcript, report: &mut report, timers, interrupt };
                let outcome = self.after_registration(&mut run, &registration, action).await;
                run.report["registered"] = run.handset.registration().is_some().into();
                run.handset.close().await;
                outcome
            }
        };
        if let Some(kept) = transcript.take() {
            if let Err(error) = &outcome {
                report["error"] = format!("{error:#}").into();
            }
            report["impi"] = identity.impi.as_str().into();
            report["impu"] = identity.impu.as_str().into();
            report["messages"] = kept.messages.into();
            report["events"] = kept.events.into();
            output::json(&report)?;
        }
        outcome.map_err(|error| anyhow!(printable_lines(&format!("{error:#}"))))
    }

    async fn after_registration(
        &self,
        run: &mut RunningPhone<'_>,
        registration: &Registration,
        action: Option<Action>,
    ) -> Result<()> {
        // The handler is set before success is printed, since a script may then send the signal at once.
        if self.stay.is_some() || matches!(action, Some(Action::Call { .. })) {
            run.interrupt = Interrupt::Awaited(Box::pin(ims_runtime::termination()?));
        }
        run.handset.set_available(self.stay.is_some());
        run.registered(registration)?;
        if self.subscribe {
            run.subscribe().await?;
        }
        let done = match action {
            Some(action) => run.perform(action).await,
            None => Ok(()),
        };
        if let Some(time) = self.stay.filter(|_| done.is_ok()) {
            run.stay(time).await?;
            ensure!(run.handset.registration().is_some(), "the phone is no longer registered");
        }
        let left = self.leave(run).await;
        done.and(left)
    }

    async fn leave(&self, run: &mut RunningPhone<'_>) -> Result<()> {
        if self.deregister {
            let registration = run.handset.register(0).await.context("cannot deregister")?;
            run.registered(&registration)?;
            if self.subscribe {
                // Wait briefly to answer the last NOTIFY, which a core need not send.
                let _ = timeout(4 * run.timers.t1, run.until(|last| last.terminated)).await;
            }
        }
        Ok(())
    }
}

/// Derives what is not given (TS 23.003 §13.3, §13.4B).
pub fn identity(domain: &Domain, imsi: Option<&str>, impi: Option<&str>, impu: Option<&str>) -> Result<Identity> {
    let impu = impu.map(Impu::parse).transpose().context("--impu")?;
    let impi = match (impi, imsi, &impu) {
        (Some(impi), ..) => Impi::in_domain(impi, domain).context("--impi")?,
        (_, Some(imsi), _) => Identity::from_imsi(imsi, domain.clone()).context("--imsi")?.impi,
        (.., Some(impu)) => Impi::derived_from(impu, domain).context("--impu gives no private identity")?,
        _ => bail!("give --imsi, --impi or --impu"),
    };
    let derived = || Impu::parse(&format!("sip:{impi}")).context("--impi gives no public identity");
    Ok(Identity { impu: impu.map_or_else(derived, Ok)?, impi, domain: domain.clone() })
}
