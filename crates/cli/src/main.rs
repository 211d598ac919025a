//! The `ims` command: argument parsing and wiring.

mod access;
mod admin;
mod demo;
mod dev;
mod examples;
mod input;
mod ladder;
mod memory;
mod output;
mod process;
#[cfg(test)]
mod reference;
mod role;
mod server;
mod settings;
mod settings_file;
mod stores;
mod ue;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser};

use crate::server::Server;

/// An IMS core for Kubernetes
#[derive(Parser)]
#[command(name = "ims", version)]
enum Command {
    /// Start a core, have simulated phones register, call and message, and draw what they said
    Demo,
    #[command(flatten)]
    Server(Server),
    /// Add, change and look up subscribers
    Subscriber(Box<admin::SubscriberCommand>),
    /// See who is registered
    Registration(admin::RegistrationCommand),
    /// Say why a phone is not registered, and what to do about it
    Why(admin::WhyCommand),
    /// Be a phone
    #[command(subcommand)]
    Ue(Box<ue::Command>),
    /// Print a script that completes commands and flags in a shell
    Completions {
        /// The shell that will read the script
        shell: clap_complete::Shell,
    },
}

impl Command {
    fn threads(&self) -> u16 {
        if let Self::Server(server) = self { server.threads() } else { 1 }
    }

    async fn run(self, given: &ArgMatches) -> Result<()> {
        match self {
            Self::Demo => demo::run().await,
            Self::Server(server) => server.run(given).await,
            Self::Subscriber(command) => command.run().await,
            Self::Registration(command) => command.run().await,
            Self::Why(command) => command.run().await,
            Self::Ue(command) => ue::run(*command).await,
            Self::Completions { shell } => {
                // The generator panics if a write fails, as one to a closed pipe does.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut command_line(&[])?, "ims", &mut script);
                output::write(&script)
            }
        }
    }
}

fn main() -> ExitCode {
    match run(&std::env::args_os().collect::<Vec<_>>()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Every command with its examples, and with the defaults of the settings file that `arguments` name.
fn command_line(arguments: &[OsString]) -> Result<clap::Command> {
    server::with_settings(examples::attach(Command::command()), arguments)
}

fn run(arguments: &[OsString]) -> Result<()> {
    let matches = command_line(arguments)?.get_matches_from(arguments);
    let command = Command::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let mut runtime = match command.threads() {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    let runtime = runtime.worker_threads(command.threads().into()).enable_all().build()?;
    runtime.spawn(memory::keep_returning());
    let outcome = runtime.block_on(command.run(matches.subcommand().map_or(&matches, |(_, given)| given)));
    // A read of standard input cannot be cancelled, and must not keep the process alive.
    runtime.shutdown_background();
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_settings_clash() {
        command_line(&[]).unwrap().debug_assert();
    }
}
