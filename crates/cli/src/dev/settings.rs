//! The settings of a one-machine core: those of every role, and where it listens.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, value_parser};
use ims_admin::AdminApi;
use ims_sip::HostPort;

use crate::access::Tls;
use crate::input::read_file;
use crate::process;
use crate::settings::{self, Admin, Home, address};
use crate::stores::Stores;

#[derive(Args)]
// New requests are refused during the drain, and here no other replica takes them.
#[command(mut_arg("drain_timeout", |arg| arg.default_value("2s")))]
pub struct Dev {
    /// Where phones reach the P-CSCF, by UDP and TCP; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = settings::PCSCF_SIP, value_parser = address)]
    pub(super) sip: SocketAddr,
    /// The address that phones know, if it is not that one
    #[arg(long, value_name = "HOST[:PORT]")]
    pub(super) advertise: Option<HostPort>,
    /// Where trunks and application servers reach the core, by UDP and TCP; the S-CSCFs take the next ports [default:
    /// port 5080 of the address that leads to a peer on another host, or without one a free port of loopback]
    #[arg(long, value_name = "ADDR", value_parser = address)]
    pub(super) trunk_sip: Option<SocketAddr>,
    /// The address that trunks and application servers know, if it is not that one
    #[arg(long, value_name = "HOST[:PORT]")]
    pub(super) trunk_advertise: Option<HostPort>,
    /// The port of the P-CSCF's core side, through which registered phones are reached; 0 picks a new one [default:
    /// that of the last run]
    #[arg(long, value_name = "PORT")]
    pub(super) core_port: Option<u16>,
    /// Import this CSV or YAML file first
    #[arg(long, value_name = "FILE")]
    pub(super) subscribers: Option<PathBuf>,
    /// Run each role as a process of its own; needs --redis
    #[arg(long)]
    pub(super) split: bool,
    /// How many S-CSCF replicas to run
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=64))]
    pub(super) scscf_replicas: u8,
    #[command(flatten)]
    pub(super) home: Home,
    #[command(flatten)]
    pub(super) stores: Stores,
    #[command(flatten)]
    pub(super) cscf: ims_cscf::Settings,
    #[command(flatten)]
    pub(super) pcscf: ims_pcscf::Config,
    #[command(flatten)]
    pub(super) tls: Tls,
    #[command(flatten)]
    pub(super) icscf: ims_icscf::Settings,
    #[command(flatten)]
    pub(super) scscf: ims_scscf::Settings,
    #[command(flatten)]
    pub(super) admin: Admin,
    #[command(flatten, next_help_heading = "HSS")]
    pub(super) hss: ims_hss::Settings,
    #[command(flatten)]
    pub process: process::Settings,
}

impl Dev {
    /// Imports `--subscribers`. The file is read first, so that a wrong name is reported without waiting for a store.
    pub async fn import_when(&self, ready: impl Future<Output = ()>, api: &AdminApi) -> Result<()> {
        let file = self.subscribers.as_deref().map(read_file).transpose()?;
        ready.await;
        if let Some((name, bytes)) = file {
            api.import(bytes, &name).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use ims_runtime::settings::from_flags;

    use super::*;

    #[test]
    fn a_whole_core_drains_briefly_unless_it_is_told_otherwise() {
        let timeout = |flags| from_flags::<Dev>(flags).unwrap().process.drain_timeout;
        assert_eq!((timeout(&[]), timeout(&["--drain-timeout=9"])), (Duration::from_secs(2), Duration::from_secs(9)));
        assert_eq!(from_flags::<process::Settings>(&[]).unwrap().drain_timeout, Duration::from_secs(32));
    }
}
