//! All four roles in this process. They still talk through sockets, as they would apart.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::Result;
use ims_admin::AdminApi;
use ims_cscf::{Cscf, Side};
use ims_cx::Cx;

use super::layout::{Layout, lay_out};
use super::settings::Dev;
use crate::access::Plain;
use crate::ladder::Ladder;
use crate::process::{Process, listen};
use crate::role;
use crate::stores::check_state_key;

const ANY_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

pub struct Core {
    pub sip: SocketAddr,
    pub tls: Option<SocketAddr>,
    pub admin: SocketAddr,
    pub admin_api: AdminApi,
    pub(super) layout: Layout,
}

/// `ladder` records each role's SIP and Cx messages. `None` if the process was told to stop meanwhile.
pub async fn start_together(dev: &Dev, process: &mut Process, ladder: Option<&Ladder>) -> Result<Option<Core>> {
    // The HSS comes first, so that the admin API answers while the rest waits for its store.
    let (domain, context) = (&dev.home.domain, process.role("hss")?);
    let (subscribers, state) = (dev.stores.subscribers(&context)?, dev.stores.state(&process.context)?);
    let hss = ims_hss::Hss::new(&context, subscribers.clone(), domain.clone(), dev.hss.clone());
    let admin_api = AdminApi::new(hss.clone(), domain.clone(), dev.cscf.numbering.clone(), context.clock);
    let admin_api = admin_api.with_state(Some(state.clone())).with_trace_url(dev.hss.trace_url.as_deref());
    hss.check_sealing_key(&context);
    hss.start_timers(&context);
    let cx = listen("Cx", ANY_PORT).await?;
    let cx_address = cx.local_addr()?;
    ims_cx::serve(&context, cx, Arc::new(hss), None);
    let admin = role::serve_admin(&context, &admin_api, dev.admin.clone()).await?;

    let Some(layout) = process.unless_stopped(lay_out(dev, &subscribers, &context.entropy)).await.transpose()? else {
        return Ok(None);
    };
    let (run, directory) = (&layout.run, layout.directory(domain, cx_address).fixed());
    let mut settings = dev.cscf.clone();
    settings.token_key.get_or_insert(layout.machine.token_key().parse()?);
    let mut cscf = |role| -> Result<Cscf> {
        let (domain, directory, settings) = (domain.clone(), directory.clone(), settings.clone());
        Ok(Cscf { context: process.role(role)?, domain, directory, settings })
    };
    let (pcscf, icscf, scscf) = (cscf("pcscf")?, cscf("icscf")?, cscf("scscf")?);

    let mut listen_sip = |cscf: &Cscf, side, bind, advertised| {
        let mut config = cscf.endpoint_config(side, bind, advertised);
        config.observer = ladder.map(|ladder| ladder.sip(cscf.context.role)).or(config.observer);
        process.listen_sip(config)
    };
    let listener = listen_sip(&pcscf, Side::Access, run.sip, dev.advertise.clone())?;
    let core = listen_sip(&pcscf, Side::Core, run.pcscf, None)?;
    let mut listen_for_trunks = |cscf, bind| listen_sip(cscf, Side::Core, bind, layout.advertised(bind));
    let interrogating = listen_for_trunks(&icscf, run.icscf)?;
    let serving: Vec<_> = run.scscfs.iter().map(|&bind| listen_for_trunks(&scscf, bind)).collect::<Result<_>>()?;
    let plain = Plain { sip: dev.sip, advertise: dev.advertise.as_ref(), listener };
    let access = process.open_access(&pcscf, plain, &dev.tls, &dev.pcscf.ipsec)?;

    let cx_client = |cscf: &Cscf| {
        let client: Arc<dyn Cx> = Arc::new(ims_cx::Client::new(&cscf.context, directory.clone(), None));
        ladder.map_or(client.clone(), |ladder| ladder.cx(cscf.context.role, client))
    };
    let (name, shared) = (ims_scscf::Name::of(domain), cx_client(&scscf));
    check_state_key(&scscf, &name, &state);
    for listener in serving {
        ims_scscf::start(&scscf, dev.scscf.clone(), name.clone(), listener, &state, shared.clone())?;
    }
    ims_icscf::start(&icscf, dev.icscf.clone(), interrogating, cx_client(&icscf));
    let (sip, tls) = (access.plain.0.local_addr(), access.tls.as_ref().map(|tls| tls.0.local_addr()));
    // The heartbeat's probes would clutter the ladder.
    if ladder.is_none() {
        role::start_heartbeat(&pcscf, &core.0, &state);
    }
    ims_pcscf::start_with(&pcscf, dev.pcscf.clone(), access, core, &state);
    Ok(Some(Core { sip, tls, admin, admin_api, layout }))
}
