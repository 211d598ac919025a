//! Running a registered phone, with its one call or message, and printing its events.

use std::future::pending;
use std::pin::{Pin, pin};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ims_sip::{HeaderName, Timers, Uri};
use ims_ue::{Call, Ending, Event, Failure, Handset, Notification, Protection, Registration};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tokio::time::{Sleep, sleep, timeout};

use super::transcript::Transcript;

/// SIGINT or SIGTERM.
pub enum Interrupt {
    Ignored,
    Awaited(Pin<Box<dyn Future<Output = ()>>>),
    Received,
}

impl Interrupt {
    /// Returns once the signal has come, and at once from then on. Cancel-safe.
    pub async fn wait(&mut self) {
        match self {
            Self::Ignored => pending().await,
            Self::Awaited(signal) => signal.await,
            Self::Received => {}
        }
        *self = Self::Received;
    }
}

/// What a phone does once it has registered.
pub enum Action {
    Call { target: String, duration: Duration },
    Message { target: String, content_type: String, body: Vec<u8> },
}

/// A phone that has had its first 200.
pub struct RunningPhone<'a> {
    pub handset: Handset,
    pub transcript: &'a Transcript,
    pub report: &'a mut Value,
    pub timers: Timers,
    pub interrupt: Interrupt,
}

impl RunningPhone<'_> {
    /// RFC 6665 §4.1.2.4: with no NOTIFY within 64 × T1, the subscription has failed.
    pub async fn subscribe(&mut self) -> Result<()> {
        self.report["subscribed"] = false.into();
        self.handset.subscribe().await.context("cannot subscribe")?;
        let first = timeout(self.timers.transaction(), self.until(|_| true)).await;
        let first = first.map_err(|_| anyhow!("the SUBSCRIBE was accepted, but no NOTIFY came"))??;
        ensure!(!first.terminated, "the first NOTIFY ended the subscription");
        self.report["subscribed"] = true.into();
        Ok(())
    }

    pub async fn perform(&mut self, action: Action) -> Result<()> {
        match action {
            Action::Call { target, duration } => self.call(Uri::parse(&target)?, duration).await,
            Action::Message { target, content_type, body } => {
                self.report["delivered"] = false.into();
                let about = describe_body(&content_type, &body);
                let sent = self.handset.message(Uri::parse(&target)?, &content_type, body.into()).await;
                let status = sent.with_context(|| format!("cannot send the message to {target}"))?.status();
                self.report["delivered"] = true.into();
                self.transcript.event(format!("message to {target} got {}: {about}", status.code()))
            }
        }
    }

    async fn call(&mut self, target: Uri<'_>, duration: Duration) -> Result<()> {
        self.report["answered"] = false.into();
        let call =
            self.handset.call(target, self.interrupt.wait()).await.with_context(|| format!("cannot call {target}"))?;
        self.report["answered"] = true.into();
        self.transcript.event(format!("answered by {}", call.peer))?;
        let mut over = pin!(sleep(duration));
        while let Some(event) = self.next_before(&mut over).await {
            let ended = matches!(&event, Event::Ended(ended, _) if *ended == call);
            self.on(event)?;
            if ended {
                bail!("the call ended before --duration was over");
            }
        }
        self.hang_up(&call).await
    }

    /// Stays for `time`, and then hangs up.
    pub async fn stay(&mut self, time: Duration) -> Result<()> {
        let (mut over, mut is_rejected) = (pin!(sleep(time)), false);
        while let Some(event) = self.next_before(&mut over).await {
            if matches!(event, Event::Deregistered(_)) && !self.handset.wants_registration() {
                // TS 24.229 §5.4.1.5: the network now releases the calls, and each BYE must be answered.
                is_rejected = true;
                over.set(sleep(self.timers.transaction()));
            }
            self.on(event)?;
            if is_rejected && self.handset.calls().is_empty() {
                break;
            }
        }
        self.handset.set_available(false);
        for call in self.handset.calls().iter().filter(|_| !is_rejected) {
            self.hang_up(call).await?;
        }
        self.handset.take_events().into_iter().try_for_each(|event| self.on(event).map(drop))
    }

    /// `None` once the time is over or a signal has come.
    async fn next_before(&mut self, over: &mut Pin<&mut Sleep>) -> Option<Event> {
        tokio::select! {
            biased;
            () = over => None,
            () = self.interrupt.wait() => None,
            event = self.handset.next() => Some(event),
        }
    }

    async fn hang_up(&mut self, call: &Call) -> Result<()> {
        match self.handset.hang_up(call).await {
            // The other party hung up first.
            Err(Failure::NoSuchCall) => return Ok(()),
            outcome => outcome.context("cannot hang up")?,
        }
        self.transcript.event(format!("ended the call with {}: we hung up", call.peer))
    }

    pub async fn until(&mut self, wanted: impl Fn(&Notification) -> bool) -> Result<Notification> {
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
            Event::Answered(call) => self.transcript.event(format!("answered a call from {}", call.peer))?,
            Event::Ended(call, ending) => {
                self.transcript.event(format!("ended the call with {}: {}", call.peer, describe_ending(&ending)))?;
            }
            Event::Message(request) => {
                let content_type = request.headers().get(HeaderName::CONTENT_TYPE).unwrap_or("no type");
                let (sender, about) = (ims_ue::sender(&request), describe_body(content_type, request.body()));
                self.transcript.event(format!("message from {sender}: {about}"))?;
            }
            Event::Request(transaction) => self.handset.take(transaction),
        }
        Ok(None)
    }

    pub fn registered(&mut self, registration: &Registration) -> Result<()> {
        let (phone, set) = (self.handset.phone(), self.handset.set(Protection::Established));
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

fn describe_body(content_type: &str, body: &[u8]) -> String {
    format!("{content_type}, {} bytes, SHA-256 {}", body.len(), hex::encode(Sha256::digest(body)))
}

fn describe_ending(ending: &Ending) -> String {
    match ending {
        Ending::Bye(None) => "a BYE came".to_owned(),
        Ending::Bye(Some(reason)) => format!("a BYE came ({reason})"),
        Ending::Cancelled => "the caller gave up".to_owned(),
        Ending::Unacknowledged => "our response was never acknowledged".to_owned(),
    }
}
