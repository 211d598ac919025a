//! `ims dev` and `ims serve`: a whole core on one machine.

mod layout;
mod machine;
mod ports;
mod settings;
mod split;
mod together;
mod trunk_side;

use anyhow::Result;
use clap::ArgMatches;

pub use self::settings::Dev;
use self::split::run_split;
pub use self::together::start_together;
use crate::process::Process;

/// `given` is what the settings were parsed from, which `--split` hands on to its children.
pub async fn run(mut dev: Dev, given: &ArgMatches) -> Result<()> {
    dev.scscf.check()?;
    ims_admin::check_admin_address(dev.admin.admin, dev.admin.admin_token.as_ref())?;
    dev.process.tracing.trace_sampling.get_or_insert(1.0);
    let mut process = Process::start("dev", dev.process.clone())?;
    if dev.sip.ip().is_unspecified() && dev.advertise.is_none() {
        tracing::warn!("phones on other hosts cannot send a call's ACK or BYE to {}: set --advertise", dev.sip);
    }
    let listening = process.context.health.condition("its SIP ports");
    process.serve_probes().await?;
    if dev.split {
        return run_split(dev, process, listening, given).await;
    }

    let Some(core) = start_together(&dev, &mut process, None).await? else {
        process.drain().await;
        return Ok(());
    };
    listening.set(true);
    let ready = process.ready();
    let Some(imported) = process.unless_stopped(dev.import_when(ready, &core.admin_api)).await else {
        process.drain().await;
        return Ok(());
    };
    imported?;
    core.layout.machine.replace_if_unreadable().await?;
    core.layout.announce(&dev.home.domain, core.tls, core.admin);
    process.serve_until_stopped().await;
    Ok(())
}
