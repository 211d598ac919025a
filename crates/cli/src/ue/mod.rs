//! `ims ue`: the simulated phone, against any P-CSCF.

mod call;
mod check;
mod conformance;
mod connection;
mod load;
mod phone;
mod register;
mod secret;
mod subscribers;
mod transcript;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Register one phone and print the exchange
    Register(register::Register),
    /// Register one phone, and make a call or send a message
    Call(call::Call),
    /// Register many phones at a steady rate, and report latencies and failures
    Load(load::Load),
    /// Prove that a core works: add a subscriber, register and deregister it, and delete it
    Check(check::Check),
    /// Play the network to a phone under test, and give a verdict on each check of its registration
    Conformance(conformance::Conformance),
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Register(register) => register.run(None).await,
        Command::Call(call) => call.run().await,
        Command::Load(load) => load.run().await,
        Command::Check(check) => check.run().await,
        Command::Conformance(conformance) => conformance.run().await,
    }
}
