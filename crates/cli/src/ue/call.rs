//! `ims ue call`: a phone that registers, and then makes one call or sends one message.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ims_identity::Domain;
use ims_sip::{Limits, Uri};
use ims_ue::{Ending, Event};
use sha2::{Digest, Sha256};
use tokio::time::sleep;

use super::register::Register;
use super::run::Run;
use crate::input;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("body").args(["message", "message_file"]).conflicts_with("duration"))]
pub struct Call {
    /// A sip:, tel: or urn: URI, a number, or a user of the home domain
    target: String,
    /// How long to hold the call once it is answered
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Send this text in a MESSAGE, and make no call
    #[arg(long, value_name = "TEXT")]
    message: Option<String>,
    /// Send the bytes of this file in a MESSAGE, and make no call; - is standard input
    #[arg(long, value_name = "FILE", requires = "content_type")]
    message_file: Option<PathBuf>,
    /// The type of the message [default for --message: text/plain;charset=UTF-8]
    #[arg(long, value_name = "TYPE", requires = "body")]
    content_type: Option<String>,
    #[command(flatten)]
    phone: Register,
}

/// What a phone does once it has registered.
pub enum Errand {
    Call { target: String, duration: Duration },
    Message { target: String, content_type: String, body: Vec<u8> },
}

impl Call {
    pub async fn run(self) -> Result<()> {
        let target = uri_of(&self.target, self.phone.domain())?;
        let file = self.message_file.as_deref().map(input::read_file).transpose()?;
        let errand = match self.message.map(String::into_bytes).or(file.map(|(_, bytes)| bytes)) {
            None => Errand::Call { target, duration: self.duration },
            Some(body) => {
                let (content_type, most) = (self.content_type, Limits::default().message_bytes);
                let content_type = content_type.unwrap_or_else(|| "text/plain;charset=UTF-8".to_owned());
                let is_type = content_type.contains('/') && !content_type.contains(char::is_control);
                ensure!(is_type, "--content-type is a type and a subtype, such as text/plain");
                ensure!(body.len() < most, "the message has {} bytes, and SIP carries under {most}", body.len());
                Errand::Message { target, content_type, body }
            }
        };
        self.phone.run(Some(errand)).await
    }
}

impl Errand {
    pub async fn run(self, run: &mut Run<'_>) -> Result<()> {
        match self {
            Self::Call { target, duration } => call(run, Uri::parse(&target)?, duration).await,
            Self::Message { target, content_type, body } => {
                run.report["delivered"] = false.into();
                let about = describe_body(&content_type, &body);
                let sent = run.handset.message(Uri::parse(&target)?, &content_type, body.into()).await;
                let status = sent.with_context(|| format!("cannot send the message to {target}"))?.status();
                run.report["delivered"] = true.into();
                run.transcript.event(format!("message to {target} got {}: {about}", status.code()))
            }
        }
    }
}

async fn call(run: &mut Run<'_>, target: Uri<'_>, duration: Duration) -> Result<()> {
    run.report["answered"] = false.into();
    let call = run.handset.call(target, run.interrupt.wait()).await.with_context(|| format!("cannot call {target}"))?;
    run.report["answered"] = true.into();
    run.transcript.event(format!("answered by {}", call.peer))?;
    let mut over = std::pin::pin!(sleep(duration));
    while let Some(event) = run.next_before(&mut over).await {
        let ended = matches!(&event, Event::Ended(ended, _) if *ended == call);
        run.on(event)?;
        if ended {
            bail!("the call ended before --duration was over");
        }
    }
    run.hang_up(&call).await
}

/// Digits are a number as a phone dials it (TS 24.229 §5.1.2A.1.5).
fn uri_of(target: &str, domain: &Domain) -> Result<String> {
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let has_scheme = target.split_once(':').is_some_and(|(scheme, _)| !scheme.contains('@'));
    let uri = match target {
        _ if has_scheme => target.to_owned(),
        _ if target.contains('@') => format!("sip:{target}"),
        _ if target.strip_prefix('+').is_some_and(is_digits) => format!("tel:{target}"),
        _ if is_digits(target) => format!("tel:{target};phone-context={domain}"),
        _ => format!("sip:{target}@{domain}"),
    };
    Uri::parse(&uri).with_context(|| format!("{target:?} is no URI, number or user"))?;
    Ok(uri)
}

pub fn describe_body(content_type: &str, body: &[u8]) -> String {
    format!("{content_type}, {} bytes, SHA-256 {}", body.len(), hex::encode(Sha256::digest(body)))
}

pub fn describe_ending(ending: &Ending) -> String {
    match ending {
        Ending::Bye(None) => "a BYE came".to_owned(),
        Ending::Bye(Some(reason)) => format!("a BYE came ({reason})"),
        Ending::Cancelled => "the caller gave up".to_owned(),
        Ending::Unacknowledged => "our response was never acknowledged".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_a_uri_a_number_or_a_user() {
        let domain = Domain::parse("ims.example").unwrap();
        for (target, uri) in [
            ("urn:service:sos", "urn:service:sos"),
            ("bob@other.example:5070", "sip:bob@other.example:5070"),
            ("+15550100", "tel:+15550100"),
            ("0100", "tel:0100;phone-context=ims.example"),
            ("bob", "sip:bob@ims.example"),
        ] {
            assert_eq!(uri_of(target, &domain).unwrap(), uri);
        }
        assert!(uri_of("bob\r\nRoute: x", &domain).is_err());
    }
}
