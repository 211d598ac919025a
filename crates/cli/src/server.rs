//! The commands that run a server. They also take their settings from `IMS_*` variables and `--config`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use anyhow::Result;
use clap::{ArgMatches, Command, Subcommand};

use crate::{dev, role, settings_file};

pub const SERVERS: [&str; 6] = ["dev", "serve", "pcscf", "icscf", "scscf", "hss"];

#[derive(Subcommand)]
pub enum Server {
    /// Run a whole core on this machine until stopped
    Dev(Box<dev::Dev>),
    /// The same as `dev`, under the name that a unit file uses
    Serve(Box<dev::Dev>),
    /// Run a P-CSCF, the border that phones talk to
    Pcscf(Box<role::Pcscf>),
    /// Run an I-CSCF, which finds each user's S-CSCF
    Icscf(Box<role::Icscf>),
    /// Run an S-CSCF, the registrar
    Scscf(Box<role::Scscf>),
    /// Run an HSS, which holds the subscribers
    Hss(Box<role::Hss>),
}

impl Server {
    pub fn threads(&self) -> u16 {
        match self {
            Self::Dev(dev) | Self::Serve(dev) => dev.process.threads,
            Self::Pcscf(role) => role.process.threads,
            Self::Icscf(role) => role.process.threads,
            Self::Scscf(role) => role.process.threads,
            Self::Hss(role) => role.process.threads,
        }
    }

    pub async fn run(self, given: &ArgMatches) -> Result<()> {
        match self {
            Self::Dev(core) | Self::Serve(core) => dev::run(*core, given).await,
            Self::Pcscf(role) => role.run(given).await,
            Self::Icscf(role) => role.run(given).await,
            Self::Scscf(role) => role.run(given).await,
            Self::Hss(role) => role.run(given).await,
        }
    }
}

/// Gives the servers of `command` their variables, and the defaults of the settings file that `arguments` name.
pub fn with_settings(command: Command, arguments: &[OsString]) -> Result<Command> {
    let select = |invoked: &Command, values| settings_file::select(invoked, arguments, values);
    Ok(ims_runtime::settings::layer_selecting(command, &SERVERS, arguments, select)?)
}

/// The values in a settings file, by their keys.
pub fn file_values(path: &Path) -> Result<BTreeMap<String, Vec<String>>> {
    let servers = with_settings(Server::augment_subcommands(Command::new("ims")), &[])?;
    Ok(ims_runtime::settings::file_values(&servers, &SERVERS, path)?)
}
