//! One role in a process of its own, as a pod runs it.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Result, ensure};
use clap::{ArgMatches, Args};
use ims_admin::AdminApi;
use ims_cscf::{Cscf, Siblings, Side};
use ims_history::Heartbeat;
use ims_identity::numbering::NumberingPlan;
use ims_runtime::{Context, http};
use ims_sip::{Endpoint, HostPort};
use ims_store::Store;

use crate::access::{Plain, Tls};
use crate::process::{self, Process, listen};
use crate::settings::{self, Admin, CxSecurity, Home, Network, address};
use crate::stores::{Stores, check_state_key};

#[derive(Args)]
pub struct Pcscf {
    /// Where phones reach it, by UDP and TCP
    #[arg(long, value_name = "ADDR", default_value = settings::PCSCF_SIP, value_parser = address)]
    sip: SocketAddr,
    /// The address that phones know, if it is not that one
    #[arg(long, value_name = "HOST[:PORT]")]
    advertise: Option<HostPort>,
    /// Where it talks to the rest of the core
    #[arg(long, value_name = "ADDR", default_value = settings::PCSCF_CORE_SIP, value_parser = address)]
    core_sip: SocketAddr,
    /// The address that the core knows, for Via and Path, if it is not that one
    #[arg(long, value_name = "HOST[:PORT]")]
    core_advertise: Option<HostPort>,
    #[command(flatten)]
    own: ims_pcscf::Config,
    #[command(flatten)]
    tls: Tls,
    #[command(flatten)]
    network: Network,
    #[command(flatten)]
    stores: Stores,
    #[command(flatten)]
    pub process: process::Settings,
}

impl Pcscf {
    pub async fn run(self, given: &ArgMatches) -> Result<()> {
        let is_addressable = self.core_advertise.is_some() || !self.core_sip.ip().is_unspecified();
        ensure!(is_addressable, "--core-sip {} is no address to put in Path: give --core-advertise", self.core_sip);
        let mut process = Process::start("pcscf", self.process)?;
        let cscf = self.network.cscf(&process.role("pcscf")?, self.core_sip)?;
        let listener = process.listen_sip(cscf.endpoint_config(Side::Access, self.sip, self.advertise.clone()))?;
        let plain = Plain { sip: self.sip, advertise: self.advertise.as_ref(), listener };
        let access = process.open_access(&cscf, plain, &self.tls, &self.own.ipsec)?;
        let core = process.listen_sip(cscf.endpoint_config(Side::Core, self.core_sip, self.core_advertise))?;
        let state = self.stores.state(&cscf.context)?;
        start_heartbeat(&cscf, &core.0, &state);
        ims_pcscf::start_with(&cscf, self.own, access, core, &state);
        process.serve_role(9100, given).await
    }
}

#[derive(Args)]
pub struct Icscf {
    /// Where it listens, by UDP and TCP
    #[arg(long, value_name = "ADDR", default_value = settings::ICSCF_SIP, value_parser = address)]
    sip: SocketAddr,
    /// The address for Via, if it is not that one
    #[arg(long, value_name = "HOST[:PORT]")]
    advertise: Option<HostPort>,
    #[command(flatten)]
    own: ims_icscf::Settings,
    #[command(flatten)]
    network: Network,
    #[command(flatten)]
    security: CxSecurity,
    #[command(flatten)]
    pub process: process::Settings,
}

impl Icscf {
    pub async fn run(self, given: &ArgMatches) -> Result<()> {
        let mut process = Process::start("icscf", self.process)?;
        let cscf = self.network.cscf(&process.role("icscf")?, self.sip)?;
        let listener = process.listen_sip(cscf.endpoint_config(Side::Core, self.sip, self.advertise))?;
        ims_icscf::start(&cscf, self.own, listener, self.security.client(&cscf)?);
        process.serve_role(9101, given).await
    }
}

#[derive(Args)]
pub struct Scscf {
    /// Where it listens, by UDP and TCP
    #[arg(long, value_name = "ADDR", default_value = settings::SCSCF_SIP, value_parser = address)]
    sip: SocketAddr,
    /// The address for Via, if it is not that one
    #[arg(long, value_name = "HOST[:PORT]")]
    advertise: Option<HostPort>,
    /// The pool that this replica belongs to, as the directory names it [default: sip:scscf.DOMAIN]
    #[arg(long, value_name = "URI")]
    scscf_name: Option<ims_scscf::Name>,
    #[command(flatten)]
    own: ims_scscf::Settings,
    #[command(flatten)]
    network: Network,
    #[command(flatten)]
    stores: Stores,
    #[command(flatten)]
    security: CxSecurity,
    #[command(flatten)]
    pub process: process::Settings,
}

impl Scscf {
    pub async fn run(self, given: &ArgMatches) -> Result<()> {
        let mut process = Process::start("scscf", self.process)?;
        let is_fixed = self.network.is_fixed();
        let cscf = self.network.cscf(&process.role("scscf")?, self.sip)?;
        let listener = process.listen_sip(cscf.endpoint_config(Side::Core, self.sip, self.advertise))?;
        let name = self.scscf_name.unwrap_or_else(|| ims_scscf::Name::of(&cscf.domain));
        let is_listed = cscf.current_directory().pool(name.as_str()).is_some();
        ensure!(is_listed || !is_fixed, "the directory has no pool named {}: give --scscf-name", name.as_str());
        let hss = self.security.client(&cscf)?;
        ims_cscf::probe_siblings(&cscf, listener.0.clone(), Siblings::Scscfs);
        let state = self.stores.state(&cscf.context)?;
        check_state_key(&cscf, &name, &state);
        ims_scscf::start(&cscf, self.own, name, listener, &state, hss)?;
        process.serve_role(9102, given).await
    }
}

#[derive(Args)]
pub struct Hss {
    /// Where the CSCFs reach it, by gRPC
    #[arg(long, value_name = "ADDR", default_value = settings::HSS_CX, value_parser = address)]
    cx: SocketAddr,
    #[command(flatten)]
    admin: Admin,
    #[command(flatten, next_help_heading = "HSS")]
    own: ims_hss::Settings,
    #[command(flatten)]
    numbering: NumberingPlan,
    #[command(flatten)]
    home: Home,
    #[command(flatten)]
    stores: Stores,
    #[command(flatten)]
    security: CxSecurity,
    #[command(flatten)]
    pub process: process::Settings,
}

impl Hss {
    pub async fn run(self, given: &ArgMatches) -> Result<()> {
        let mut process = Process::start("hss", self.process)?;
        let context = process.role("hss")?;
        let store = self.stores.subscribers(&context)?;
        let hss = ims_hss::Hss::new(&context, store, self.home.domain.clone(), self.own.clone());
        let api = AdminApi::new(hss.clone(), self.home.domain, self.numbering, context.clock);
        let api = api.with_state(self.stores.shared_state(&context)?).with_trace_url(self.own.trace_url.as_deref());
        serve_admin(&context, &api, self.admin).await?;
        hss.check_sealing_key(&context);
        hss.start_timers(&context);
        ims_cx::serve(&context, listen("Cx", self.cx).await?, Arc::new(hss), self.security.tls()?);
        process.serve_role(9103, given).await
    }
}

/// Starts a P-CSCF's heartbeat for the console. Replicas may share the name that they advertise, so its address is preferred.
pub fn start_heartbeat(pcscf: &Cscf, core: &Endpoint, state: &Store) {
    let local = core.local_addr();
    let address = if local.ip().is_unspecified() { core.advertised().to_string() } else { local.to_string() };
    ims_cscf::start_heartbeat(pcscf, core.clone(), Heartbeat::new(&pcscf.context, state, &address));
}

/// Serves the admin API with the probes beside it, and returns its address.
pub async fn serve_admin(context: &Context, api: &AdminApi, settings: Admin) -> Result<SocketAddr> {
    ims_admin::check_admin_address(settings.admin, settings.admin_token.as_ref())?;
    let listener = listen("the admin API", settings.admin).await?;
    let address = listener.local_addr()?;
    http::serve(listener, api.router(settings.admin_token).merge(http::probes(context)));
    Ok(address)
}

/// The flags of the role with this name.
pub fn settings_of(role: &str) -> clap::Command {
    let add_flags = match role {
        "pcscf" => Pcscf::augment_args,
        "icscf" => Icscf::augment_args,
        "scscf" => Scscf::augment_args,
        _ => Hss::augment_args,
    };
    add_flags(clap::Command::new("ims"))
}
