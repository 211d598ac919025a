//! `ims why`: a sentence, what to do next, and a phone's last attempts as a ladder.

use anyhow::{Result, anyhow};
use ims_history::wire::{RegisterAttempt, Rung, Why};
use reqwest::Method;

use super::client::{self, Client, Endpoint, NoAnswer};
use crate::ladder::Rails;
use crate::output;

/// Room beside the longest label, for the rail, the arrow's head and a little of its shaft.
const MARGIN: usize = 7;

#[derive(clap::Args)]
pub struct WhyCommand {
    /// An IMSI, MSISDN, IMPI or IMPU
    #[arg(value_parser = client::id)]
    id: String,
    /// How many of the last attempts to draw; 16 are kept
    #[arg(long, value_name = "N", default_value_t = 4)]
    last: usize,
    /// Print JSON, with every attempt that is kept
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    endpoint: Endpoint,
}

impl WhyCommand {
    pub async fn run(self) -> Result<()> {
        let client = Client::new(self.endpoint)?;
        // The history is stored in the background, and a script may ask right after its phone has failed.
        tokio::time::sleep(2 * ims_history::WRITE_DELAY).await;
        let why: Why = client.json(client.request(Method::GET, &["why", &self.id])).await.map_err(blame_hss)?;
        if self.json {
            output::json(&why)
        } else {
            lines(&why, self.last).iter().try_for_each(|line| output::line(line))
        }
    }
}

fn blame_hss(error: anyhow::Error) -> anyhow::Error {
    match error.is::<NoAnswer>() {
        true => anyhow!(
            "{error}\nIf --admin is right, the HSS is away, and no phone can register. Check that one is ready."
        ),
        false => error,
    }
}

fn lines(why: &Why, last: usize) -> Vec<String> {
    let mut lines = vec![why.sentence.clone()];
    lines.extend(why.advice.iter().map(|advice| format!("Next: {advice}")));

    let attempts = &why.attempts[why.attempts.len().saturating_sub(last)..];
    let rungs = || attempts.iter().flat_map(|attempt| &attempt.ladder);
    let rail = |party: &str| Rung::PARTIES.iter().position(|known| *known == party).unwrap_or_default();
    let rails = Rails {
        count: rungs().map(|rung| rail(&rung.to) + 1).max().unwrap_or(0),
        spacing: rungs().map(|rung| rung.label.chars().count()).max().unwrap_or(0) + MARGIN,
    };
    if rails.count > 0 {
        lines.extend([String::new(), rails.headings(Rung::PARTIES.into_iter().take(rails.count))]);
    }
    for attempt in attempts {
        lines.extend([String::new(), caption(attempt)]);
        lines.extend(attempt.ladder.iter().map(|rung| rails.rung(rail(&rung.from), rail(&rung.to), &rung.label)));
        let detail = attempt.detail.as_ref().map(|detail| format!(": {detail}")).unwrap_or_default();
        lines.push(format!("  {}{detail}", attempt.cause));
        lines.extend(attempt.trace_url.as_ref().or(attempt.trace_id.as_ref()).map(|trace| format!("  trace {trace}")));
    }
    lines
}

fn caption(RegisterAttempt { at, impi, source, user_agent, .. }: &RegisterAttempt) -> String {
    let parts = [Some(at), Some(impi), source.as_ref(), user_agent.as_ref()];
    parts.into_iter().flatten().cloned().collect::<Vec<_>>().join("  ")
}
