//! Structured logs on standard error.

use std::io::{IsTerminal, stderr};

use tracing_subscriber::EnvFilter;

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

/// A bare word must be a level: `EnvFilter` would take a misspelt one for a module, and log nothing.
fn filter(text: &str) -> Result<String, String> {
    for word in text.split(',').filter(|directive| !directive.contains('=')) {
        word.parse::<tracing::level_filters::LevelFilter>().map_err(|error| error.to_string())?;
    }
    EnvFilter::try_new(text).map(|_| text.into()).map_err(|error| error.to_string())
}

/// Installs the process's logger. Call it once.
pub fn start(settings: &Settings) {
    let terminal = stderr().is_terminal();
    let logger = tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(&settings.log))
        .with_writer(stderr)
        .log_internal_errors(false);
    match settings.log_format.unwrap_or(if terminal { Format::Text } else { Format::Json }) {
        Format::Text => logger.with_ansi(terminal).init(),
        Format::Json => logger.json().flatten_event(true).init(),
    }
}
