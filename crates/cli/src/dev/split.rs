//! `ims dev --split`: each role in a process of its own, started again when it dies.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use clap::ArgMatches;
use ims_admin::AdminApi;
use ims_runtime::settings::variable;
use ims_runtime::{Condition, Shutdown};
use tokio::process::Command;

use super::layout::{Layout, lay_out};
use super::settings::Dev;
use crate::output::say;
use crate::process::Process;
use crate::role;

const RESTART_DELAY: Duration = Duration::from_secs(5);
/// Settings that mean another thing for each child, and so are not handed on.
const PER_CHILD: [&str; 6] = ["sip", "tls_sip", "advertise", "admin", "http", "supervised"];

struct Child {
    name: String,
    command: Command,
    http: SocketAddr,
    sip: Option<SocketAddr>,
}

pub async fn run_split(dev: Dev, mut process: Process, listening: Condition, given: &ArgMatches) -> Result<()> {
    ensure!(dev.stores.redis.is_some(), "--split needs --redis, since its processes share their state through it");
    check_access(&dev)?;
    let (store, entropy) = (dev.stores.subscribers(&process.context)?, process.context.entropy.clone());
    let Some(mut layout) = process.unless_stopped(lay_out(&dev, &store, &entropy)).await.transpose()? else {
        return Ok(());
    };
    let admin = layout.ports.claim(dev.admin.admin)?;
    let tls = dev.tls.address(dev.sip)?.map(|tls| layout.ports.claim(tls)).transpose()?;
    let mut tiers = children(&dev, given, &mut layout, admin)?;
    tiers[0][0].command.args(tls.map(|tls| format!("--tls-sip={tls}")));
    let probes: Vec<_> = tiers.iter().flatten().map(|child| child.http).collect();
    listening.set(true);

    if dev.subscribers.is_some() {
        let hss = ims_hss::Hss::new(&process.context, store, dev.home.domain.clone(), dev.hss.clone());
        let api = AdminApi::new(hss, dev.home.domain.clone(), dev.cscf.numbering.clone(), process.context.clock);
        let ready = process.ready();
        let Some(imported) = process.unless_stopped(dev.import_when(ready, &api)).await else { return Ok(()) };
        imported?;
    }
    let shutdowns = tiers.map(|children| {
        let shutdown = Shutdown::default();
        children.into_iter().for_each(|child| shutdown.spawn(child.supervise(shutdown.clone())));
        shutdown
    });
    if let Some(ready) = process.unless_stopped(all_ready(&probes)).await {
        ready?;
        layout.machine.replace_if_unreadable().await?;
        layout.announce(&dev.home.domain, tls, admin);
        process.unless_stopped(std::future::pending::<()>()).await;
    }

    // From the edge inwards, so that a request in hand finds the rest of the core still there.
    let drain_time = dev.process.drain_delay + dev.process.drain_timeout + Duration::from_secs(5);
    for shutdown in shutdowns {
        shutdown.drain(Duration::ZERO, drain_time).await;
    }
    Ok(())
}

/// Reports a bad TLS or IPsec setting once, instead of letting the P-CSCF fail at every restart.
fn check_access(dev: &Dev) -> Result<()> {
    dev.tls.certificate()?;
    for address in dev.pcscf.ipsec.addresses(dev.sip.ip())? {
        ims_esp::Esp::bind(ims_esp::Config { first_port: 0, ..ims_esp::Config::new(address) }).context("--ipsec")?;
    }
    Ok(())
}

/// The replicas of each role, from the P-CSCF to the HSS.
fn children(dev: &Dev, given: &ArgMatches, layout: &mut Layout, admin: SocketAddr) -> Result<[Vec<Child>; 4]> {
    let (run, cx) = (layout.run.clone(), layout.ports.on_loopback()?);
    let directory = serde_json::to_string(&layout.directory(&dev.home.domain, cx))?;
    let token_key = dev.cscf.token_key.is_none().then(|| layout.machine.token_key());
    let mut child = |role: &str, index: usize, sip: Option<SocketAddr>| -> Result<Child> {
        let (http, mut command) = (layout.ports.on_loopback()?, role_command(role, given)?);
        command.arg(format!("--http={http}"));
        command.args(dev.process.tracing.trace_sampling.map(|share| format!("--trace-sampling={share}")));
        if let Some(sip) = sip {
            let advertised = if role == "pcscf" { dev.advertise.clone() } else { layout.advertised(sip) };
            command.arg(format!("--sip={sip}")).args(advertised.map(|address| format!("--advertise={address}")));
            command.env(variable("directory"), &directory);
            command.envs(token_key.iter().map(|key| (variable("token_key"), key)));
        }
        Ok(Child { name: format!("{role}-{index}"), command, http, sip })
    };

    let (mut pcscf, mut hss) = (child("pcscf", 0, Some(run.sip))?, child("hss", 0, None)?);
    pcscf.command.arg(format!("--core-sip={}", run.pcscf));
    hss.command.args([format!("--cx={cx}"), format!("--admin={admin}")]);
    let scscfs = run.scscfs.iter().enumerate().map(|(index, &sip)| child("scscf", index, Some(sip)));
    let scscfs = scscfs.collect::<Result<_>>()?;
    Ok([vec![pcscf], vec![child("icscf", 0, Some(run.icscf))?], scscfs, vec![hss]])
}

/// `ims ROLE` with our settings. They go in variables, where other users of the machine cannot read the secrets.
fn role_command(role: &str, given: &ArgMatches) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe().context("cannot find the ims program")?);
    // In a group of its own, a child does not see the terminal's Ctrl-C, and is stopped in its turn.
    command.args([role, "--supervised"]).stdin(Stdio::piped()).process_group(0).kill_on_drop(true);
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with(&variable(""))) {
        command.env_remove(name);
    }
    let settings = role::settings_of(role);
    for id in settings.get_arguments().map(|arg| arg.get_id().as_str()).filter(|id| !PER_CHILD.contains(id)) {
        if let Ok(Some(values)) = given.try_get_raw(id) {
            command.env(variable(id), values.map(OsString::from).collect::<Vec<_>>().join(",".as_ref()));
        }
    }
    Ok(command)
}

impl Child {
    async fn supervise(mut self, shutdown: Shutdown) {
        while !shutdown.is_stopping() {
            let end = self.run_once(&shutdown).await.unwrap_or_else(|error| error.to_string());
            if !shutdown.is_stopping() {
                say(format_args!("{} died ({end}); starting it again in {} s", self.name, RESTART_DELAY.as_secs()));
                let _ = tokio::time::timeout(RESTART_DELAY, shutdown.stopping()).await;
            }
        }
    }

    async fn run_once(&mut self, shutdown: &Shutdown) -> std::io::Result<String> {
        let mut running = self.command.spawn()?;
        let (pid, stdin) = (running.id().unwrap_or_default(), running.stdin.take());
        let sip = self.sip.map(|sip| format!(" sip={sip}")).unwrap_or_default();
        say(format_args!("{} pid={pid} http={}{sip}", self.name, self.http));
        tokio::select! {
            _ = running.wait() => {}
            () = shutdown.stopping() => drop(stdin),
        }
        Ok(running.wait().await?.to_string())
    }
}

async fn all_ready(probes: &[SocketAddr]) -> Result<()> {
    let http = reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(1)).build()?;
    for address in probes {
        let url = format!("http://{address}/readyz");
        while !http.get(&url).send().await.is_ok_and(|answer| answer.status().is_success()) {
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
    }
    Ok(())
}
