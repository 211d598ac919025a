//! `ims-faults`: phones that record what a core told them, faults to put it through, and a checker of the record.

mod checker;
mod journal;
mod lab;
mod phones;
mod standalone;
mod table;
mod upgrade;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

#[derive(Parser)]
#[command(name = "ims-faults")]
enum Command {
    /// Put a new core through each fault under load, and print a Markdown table; needs root
    Table(table::Table),
    /// One row of the table, in the namespaces that `table` has made for it
    #[command(hide = true)]
    Row(table::Trial),
    /// Upgrade a core from an older program, one role at a time and under load; needs root
    Upgrade(upgrade::Upgrade),
    /// One order of the upgrade, in the namespaces that `upgrade` has made for it
    #[command(hide = true)]
    Rollout(upgrade::Rollout),
    /// Print the subscriber file that `phones` needs
    Subscribers(standalone::Subscribers),
    /// Load a core that is already running until SIGTERM, SIGINT or a line of input, then check it
    Phones(standalone::Phones),
}

impl Command {
    /// Whether all held.
    async fn run(self) -> Result<bool> {
        match self {
            Self::Table(table) => table.run().await,
            Self::Row(trial) => trial.run().await,
            Self::Upgrade(upgrade) => upgrade.run().await,
            Self::Rollout(rollout) => rollout.run().await,
            Self::Subscribers(subscribers) => subscribers.print().map(|()| true),
            Self::Phones(phones) => phones.run().await,
        }
    }
}

fn main() -> ExitCode {
    match run(Command::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Result<bool> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let held = runtime.block_on(command.run());
    // A read of standard input cannot be cancelled, and must not keep the process alive.
    runtime.shutdown_background();
    held
}
