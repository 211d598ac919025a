//! The one call or message of `ims ue call`.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use ims_sip::Uri;
use ims_ue::Event;
use tokio::time::sleep;

use super::phone::{RunningPhone, describe_body};

/// What a phone does once it has registered.
pub enum Action {
    Call { target: String, duration: Duration },
    Message { target: String, content_type: String, body: Vec<u8> },
}

impl Action {
    pub async fn run(self, run: &mut RunningPhone<'_>) -> Result<()> {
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

async fn call(run: &mut RunningPhone<'_>, target: Uri<'_>, duration: Duration) -> Result<()> {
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
