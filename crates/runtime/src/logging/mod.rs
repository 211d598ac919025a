//! Structured logs on standard error.
//!
//! A line with a field named `peer` is limited in rate, because a peer decides how often it is written. No other
//! code needs a limit of its own.

mod rate_limit;
#[cfg(test)]
mod tests;

use std::io::{IsTerminal, stderr};

use tracing::Dispatch;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use self::rate_limit::RateLimit;
use crate::trace;

#[derive(Clone, Debug, clap::Args)]
#[group(id = "logging")]
#[command(next_help_heading = "Telemetry")]
pub struct Settings {
    /// What to log: a level, or a list such as `warn,ims_scscf=debug`. `debug` has a line for each request
    #[arg(long, value_name = "FILTER", default_value = "info", value_parser = filter)]
    pub log: String,

    /// How to write log lines [default: text on a terminal, otherwise json]
    #[arg(long, value_name = "FORMAT")]
    pub log_format: Option<Format>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// A directive without `=` must be a level: `EnvFilter` would take a misspelt level for a module, and log nothing.
fn filter(text: &str) -> Result<String, String> {
    for word in text.split(',').filter(|directive| !directive.contains('=')) {
        word.parse::<tracing::level_filters::LevelFilter>().map_err(|error| error.to_string())?;
    }
    EnvFilter::try_new(text).map(|_| text.into()).map_err(|error| error.to_string())
}

/// Installs the process's logger, which also records the spans of traces. Call it once.
pub fn start(settings: &Settings) {
    logger(settings, stderr, stderr().is_terminal(), RateLimit::start()).init();
}

fn logger<W>(settings: &Settings, writer: W, is_terminal: bool, limit: RateLimit) -> Dispatch
where
    W: for<'a> MakeWriter<'a> + Send + Sync + 'static,
{
    let spans = format!("{}=error", trace::SPAN_TARGET).parse().expect("a target and a level are a directive");
    let filter = EnvFilter::new(&settings.log).add_directive(spans);
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_writer(writer).log_internal_errors(false);
    match settings.log_format.unwrap_or(if is_terminal { Format::Text } else { Format::Json }) {
        Format::Text => logger.with_ansi(is_terminal).finish().with(trace::layer()).with(limit).into(),
        Format::Json => logger.json().flatten_event(true).finish().with(trace::layer()).with(limit).into(),
    }
}
