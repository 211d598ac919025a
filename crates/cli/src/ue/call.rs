//! `ims ue call`: a phone that registers, and then makes one call or sends one message.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ims_identity::Domain;
use ims_sip::{Limits, Uri};

use super::phone::Action;
use super::register::Register;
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

impl Call {
    pub async fn run(self) -> Result<()> {
        let target = uri_of(&self.target, self.phone.domain())?;
        let file = self.message_file.as_deref().map(input::read_file).transpose()?;
        let action = match self.message.map(String::into_bytes).or(file.map(|(_, bytes)| bytes)) {
            None => Action::Call { target, duration: self.duration },
            Some(body) => {
                let (content_type, most) = (self.content_type, Limits::default().message_bytes);
                let content_type = content_type.unwrap_or_else(|| "text/plain;charset=UTF-8".to_owned());
                let is_type = content_type.contains('/') && !content_type.contains(char::is_control);
                ensure!(is_type, "--content-type is a type and a subtype, such as text/plain");
                ensure!(body.len() < most, "the message has {} bytes, and SIP carries under {most}", body.len());
                Action::Message { target, content_type, body }
            }
        };
        self.phone.run(Some(action)).await
    }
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
