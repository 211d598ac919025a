//! `ims dev` and `ims serve`: a whole core on one machine.

mod kept;
mod layout;
mod outside;
mod ports;
mod split;
mod together;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use clap::{ArgMatches, Args, value_parser};
use ims_sip::HostPort;

use self::layout::Layout;
pub use self::together::Watcher;
use crate::access::Tls;
use crate::input::read_file;
use crate::process::{self, Process};
use crate::settings::{self, Admin, Home, address};
use crate::stores::Stores;

#[derive(Args)]
// New requests are refused during the drain, and here no other replica takes them.
#[command(mut_arg("drain_timeout", |arg| arg.default_value("2s")))]
pub struct Dev {
    /// Where phones reach the P-CSCF, by UDP and TCP; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = settings::PCSCF_SIP, value_parser = address)]
    sip: SocketAddr,
    /// The address that phones know, if it is not that one
    #[arg(long, value_name = "HOST[:PORT]")]
    advertise: Option<HostPort>,
    /// Where trunks and application servers reach the core, by UDP and TCP; the S-CSCFs take the next ports [default:
    /// port 5080 of the address that leads to a peer on another host, or without one a free port of loopback]
    #[arg(long, value_name = "ADDR", value_parser = address)]
    trunk_sip: Option<SocketAddr>,
    /// The address that trunks and application servers know, if it is not that one
    #[arg(long, value_name = "HOST[:PORT]")]
    trunk_advertise: Option<HostPort>,
    /// The port of the P-CSCF's core side, through which registered phones are reached; 0 picks a new one [default:
    /// that of the last run]
    #[arg(long, value_name = "PORT")]
    core_port: Option<u16>,
    /// Import this CSV or YAML file first
    #[arg(long, value_name = "FILE")]
    subscribers: Option<PathBuf>,
    /// Run each role as a process of its own; needs --redis
    #[arg(long)]
    split: bool,
    /// How many S-CSCF replicas to run
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=64))]
    scscf_replicas: u8,
    #[command(flatten)]
    home: Home,
    #[command(flatten)]
    stores: Stores,
    #[command(flatten)]
    cscf: ims_cscf::Settings,
    #[command(flatten)]
    pcscf: ims_pcscf::Config,
    #[command(flatten)]
    tls: Tls,
    #[command(flatten)]
    icscf: ims_icscf::Settings,
    #[command(flatten)]
    scscf: ims_scscf::Settings,
    #[command(flatten)]
    admin: Admin,
    #[command(flatten, next_help_heading = "HSS")]
    hss: ims_hss::Settings,
    #[command(flatten)]
    pub process: process::Settings,
}

impl Dev {
    /// `given` is what the settings were parsed from, which `--split` hands on to its children.
    pub async fn run(mut self, given: &ArgMatches) -> Result<()> {
        self.scscf.check()?;
        ims_hss::check_admin_address(self.admin.admin, self.admin.admin_token.as_ref())?;
        self.process.tracing.trace_sampling.get_or_insert(1.0);
        let mut process = Process::start("dev", self.process.clone())?;
        if self.sip.ip().is_unspecified() && self.advertise.is_none() {
            tracing::warn!("phones on other hosts cannot send a call's ACK or BYE to {}: set --advertise", self.sip);
        }
        let listening = process.context.health.condition("its SIP ports");
        process.serve_probes().await?;
        if self.split {
            return self.run_split(process, listening, given).await;
        }

        let Some(core) = self.start_together(&mut process, None).await? else {
            process.drain().await;
            return Ok(());
        };
        listening.set(true);
        let ready = process.ready();
        let Some(imported) = process.unless_stopped(self.import_when(ready, &core.hss)).await else {
            process.drain().await;
            return Ok(());
        };
        imported?;
        core.layout.kept.replace_if_unreadable().await?;
        self.announce(&core.layout, core.tls, core.admin);
        process.serve_until_stopped().await;
        Ok(())
    }

    /// The file is read first, so that a wrong name is told without waiting for a store.
    async fn import_when(&self, ready: impl Future<Output = ()>, hss: &ims_hss::Hss) -> Result<()> {
        let file = self.subscribers.as_deref().map(read_file).transpose()?;
        ready.await;
        if let Some((name, bytes)) = file {
            hss.import(bytes, &name).await?;
        }
        Ok(())
    }

    fn announce(&self, layout: &Layout, tls: Option<SocketAddr>, admin: SocketAddr) {
        let tls = tls.map(|tls| format!(" tls={tls}")).unwrap_or_default();
        let (sip, domain, trunk) = (layout.run.sip, &self.home.domain, layout.trunk());
        say(format_args!("ready sip={sip} admin=http://{admin} domain={domain} trunk={trunk}{tls}"));
    }
}

/// A reader that has stopped at the `ready` line must not take the core down with it, as `println!` would.
fn say(line: std::fmt::Arguments<'_>) {
    use std::io::Write;
    let _ = writeln!(std::io::stdout(), "{line}");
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
