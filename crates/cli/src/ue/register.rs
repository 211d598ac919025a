//! `ims ue register`: one phone, and a report of what was said.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ims_identity::{Domain, Impi, Impu};
use ims_sip::{HeaderName, Method, ServerTransaction, Status};
use ims_ue::{Event, Handset, Identity, Notification, Registration, Way};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::line::{Done, Line};
use super::secret::Secret;
use super::transcript::Transcript;
use crate::output::{self, printable_lines};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("who").required(true).multiple(true).args(["imsi", "impi", "impu"]))]
#[command(group = clap::ArgGroup::new("key").required(true).args(["k", "password"]))]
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
    impu: Option<String>,
    #[command(flatten)]
    secret: Secret,
    /// Seconds to ask for; 0 removes every contact of the identity
    #[arg(long, value_name = "SECONDS", default_value_t = 600_000)]
    expires: u32,
    /// Subscribe to the registration's state, and wait for the first NOTIFY
    #[arg(long)]
    subscribe: bool,
    /// Stay registered this long, or until interrupted: refresh, answer NOTIFY, and register again when told to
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
    pub async fn run(self) -> Result<()> {
        let identity =
            identity(&self.line.to.domain, self.imsi.as_deref(), self.impi.as_deref(), self.impu.as_deref(), "--")?;
        let credentials = self.secret.credentials()?;
        let stays = self.subscribe || self.stay.is_some() || self.deregister;
        ensure!(self.expires > 0 || !stays, "--expires 0 leaves nothing to --subscribe, --stay or --deregister");

        let transcript = Arc::new(Transcript::new(self.json));
        let mut report = json!({"registered": false});
        let outcome = match self.line.register(&identity, &credentials, self.expires, Some(transcript.clone())).await {
            Err(error) => Err(error),
            Ok(Done { handset, registration }) => {
                let mut run = Run { handset, transcript: &transcript, report: &mut report };
                let outcome = self.carry_on(&mut run, &registration).await;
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

    async fn carry_on(&self, run: &mut Run<'_>, registration: &Registration) -> Result<()> {
        // Before the first word of success, on which a script may send the signal.
        let interrupted = self.stay.map(|_| ims_runtime::termination()).transpose()?;
        run.registered(registration)?;
        if self.subscribe {
            run.subscribe(self.line.to.timers().transaction()).await?;
        }
        if let Some((time, interrupted)) = self.stay.zip(interrupted) {
            run.stay(time, interrupted).await?;
            ensure!(run.handset.registration().is_some(), "the phone is no longer registered");
        }
        if self.deregister {
            let registration = run.handset.register(0).await.context("cannot deregister")?;
            run.registered(&registration)?;
            if self.subscribe {
                // The last NOTIFY is owed an answer, but a core need not send one.
                let _ = timeout(4 * self.line.to.timers().t1, run.until(|last| last.terminated)).await;
            }
        }
        Ok(())
    }
}

/// Derives what is not given (TS 23.003 §13.3, §13.4B). `prefix` goes before a name in an error.
pub fn identity(
    domain: &Domain,
    imsi: Option<&str>,
    impi: Option<&str>,
    impu: Option<&str>,
    prefix: &str,
) -> Result<Identity> {
    let impu = impu.map(Impu::parse).transpose().with_context(|| format!("{prefix}impu"))?;
    let impi = match (impi, imsi, &impu) {
        (Some(impi), ..) => Impi::in_domain(impi, domain).with_context(|| format!("{prefix}impi"))?,
        (_, Some(imsi), _) => Identity::from_imsi(imsi, domain.clone()).with_context(|| format!("{prefix}imsi"))?.impi,
        (.., Some(impu)) => {
            Impi::derived_from(impu, domain).with_context(|| format!("{prefix}impu gives no private identity"))?
        }
        _ => bail!("give {prefix}imsi, {prefix}impi or {prefix}impu"),
    };
    let derived =
        || Impu::parse(&format!("sip:{impi}")).with_context(|| format!("{prefix}impi gives no public identity"));
    Ok(Identity { impu: impu.map_or_else(derived, Ok)?, impi, domain: domain.clone() })
}

/// A phone that has had its first 200.
struct Run<'a> {
    handset: Handset,
    transcript: &'a Transcript,
    report: &'a mut Value,
}

impl Run<'_> {
    /// RFC 6665 §4.1.2.4: with no NOTIFY within 64 × T1, the subscription has failed.
    async fn subscribe(&mut self, patience: Duration) -> Result<()> {
        self.report["subscribed"] = false.into();
        self.handset.subscribe().await.context("cannot subscribe")?;
        let first = timeout(patience, self.until(|_| true)).await;
        let first = first.map_err(|_| anyhow!("the SUBSCRIBE was accepted, but no NOTIFY came"))??;
        ensure!(!first.terminated, "the first NOTIFY ended the subscription");
        self.report["subscribed"] = true.into();
        Ok(())
    }

    async fn stay(&mut self, time: Duration, interrupted: impl Future<Output = ()>) -> Result<()> {
        let (mut over, mut interrupted) = (pin!(sleep(time)), pin!(interrupted));
        loop {
            let event = tokio::select! {
                event = self.handset.next() => event,
                () = &mut over => return Ok(()),
                () = &mut interrupted => return Ok(()),
            };
            let for_good = matches!(event, Event::Deregistered(_)) && !self.handset.wants_registration();
            self.on(event)?;
            if for_good {
                return Ok(());
            }
        }
    }

    async fn until(&mut self, wanted: impl Fn(&Notification) -> bool) -> Result<Notification> {
        loop {
            let event = self.handset.next().await;
            if let Some(notification) = self.on(event)?.filter(&wanted) {
                return Ok(notification);
            }
        }
    }

    fn on(&mut self, event: Event) -> Result<Option<Notification>> {
        match event {
            Event::Notified(notification) => {
                self.transcript.event(describe(&notification))?;
                return Ok(Some(notification));
            }
            Event::Registered(registration) => self.registered(&registration)?,
            Event::Failed(failure) => self.transcript.event(format!("failed, and will try again: {failure}"))?,
            Event::Deregistered(event) => self.transcript.event(format!("no longer registered: {event}"))?,
            Event::Request(transaction) => decline(&transaction),
        }
        Ok(None)
    }

    fn registered(&mut self, registration: &Registration) -> Result<()> {
        let (phone, set) = (self.handset.phone(), self.handset.set(Way::Established));
        let algorithm = registration.algorithm.map(|algorithm| algorithm.name());
        let facts = [
            ("expires", json!(registration.expires)),
            ("contact", json!(phone.contact())),
            ("algorithm", json!(algorithm)),
            ("rspauth_verified", json!(registration.rspauth_verified)),
            ("sqn", json!(phone.sqn().map(|sqn| sqn.to_string()))),
            ("associated_uris", json!(registration.associated_uris())),
            ("service_route", json!(registration.service_route())),
        ];
        facts.into_iter().for_each(|(name, value)| self.report[name] = value);

        let mut how = vec![algorithm.unwrap_or("no challenge").to_owned()];
        how.extend(registration.rspauth_verified.then(|| "rspauth verified".to_owned()));
        if let Some(set) = set {
            self.report["ipsec"] = json!({"algorithms": set.suite.to_string(), "mode": set.mode.name()});
            how.push(format!("ESP {} {}", set.suite, set.mode));
        }
        let (impu, how) = (&phone.identity().impu, how.join(", "));
        self.transcript.event(match registration.expires {
            0 => format!("deregistered {impu} ({how})"),
            seconds => format!("registered {impu} for {seconds} s ({how})"),
        })
    }
}

fn describe(notification: &Notification) -> String {
    let contact = notification.contact.as_ref().map_or("no news of this contact".to_owned(), |contact| {
        format!("the contact is {} ({})", if contact.active { "active" } else { "terminated" }, contact.event)
    });
    format!("notified: {contact}{}", if notification.terminated { ", and the subscription is over" } else { "" })
}

/// This phone takes no calls or messages.
fn decline(transaction: &ServerTransaction) {
    let request = transaction.request();
    let status = match request.method() {
        Method::Options => Status::OK,
        Method::Notify | Method::Cancel => Status::CALL_DOES_NOT_EXIST,
        _ => Status::METHOD_NOT_ALLOWED,
    };
    transaction.respond(request.response(status).with_header(HeaderName::ALLOW, "NOTIFY, OPTIONS"));
}
