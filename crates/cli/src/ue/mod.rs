//! `ims ue`: the simulated phone, against any P-CSCF.

mod check;
mod line;
mod register;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Register one phone and print the exchange
    Register(register::Register),
    /// Prove that a core works: add a subscriber, register and deregister it, and delete it
    Check(check::Check),
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Register(register) => register.run().await,
        Command::Check(check) => check.run().await,
    }
}
