//! All four roles in this process. They still talk through sockets, as they would apart.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::Result;
use ims_cscf::{Cscf, Side};
use ims_cx::Cx;
use ims_sip::Observer;

use super::Dev;
use super::layout::Layout;
use crate::access::Plain;
use crate::process::{Process, listen};
use crate::role;
use crate::stores::check_state_key;

const ANY_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

pub struct Core {
    pub sip: SocketAddr,
    pub tls: Option<SocketAddr>,
    pub admin: SocketAddr,
    pub hss: ims_hss::Hss,
    pub(super) layout: Layout,
}

/// Sees what each role sends and asks.
pub trait Watcher {
    fn sip(&self, role: &'static str) -> Arc<dyn Observer>;
    fn cx(&self, role: &'static str, hss: Arc<dyn Cx>) -> Arc<dyn Cx>;
}

impl Dev {
    /// `None` if the process was told to stop meanwhile.
    pub async fn start_together(&self, process: &mut Process, watcher: Option<&dyn Watcher>) -> Result<Option<Core>> {
        // The HSS comes first, so that the admin API answers while the rest waits for its store.
        let (domain, context) = (&self.home.domain, process.role("hss")?);
        let (subscribers, state) = (self.stores.subscribers(&context)?, self.stores.state(&process.context)?);
        let hss = ims_hss::Hss::new(&context, subscribers.clone(), domain.clone(), self.hss.clone());
        let hss = hss.with_state(state.clone()).with_numbering(self.cscf.numbering.clone());
        hss.check_sealing_key(&context);
        hss.start_timers(&context);
        let cx = listen("Cx", ANY_PORT).await?;
        let cx_address = cx.local_addr()?;
        ims_cx::serve(&context, cx, Arc::new(hss.clone()), None);
        let admin = role::serve_admin(&context, &hss, self.admin.clone()).await?;

        let Some(layout) = process.unless_stopped(self.lay_out(&subscribers, &context.entropy)).await.transpose()?
        else {
            return Ok(None);
        };
        let (run, directory) = (&layout.run, layout.directory(domain, cx_address).fixed());
        let mut settings = self.cscf.clone();
        settings.token_key.get_or_insert(layout.kept.token_key().parse()?);
        let mut cscf = |role| -> Result<Cscf> {
            let (domain, directory, settings) = (domain.clone(), directory.clone(), settings.clone());
            Ok(Cscf { context: process.role(role)?, domain, directory, settings })
        };
        let (pcscf, icscf, scscf) = (cscf("pcscf")?, cscf("icscf")?, cscf("scscf")?);

        let mut listen_sip = |cscf: &Cscf, side, bind, advertised| {
            let mut config = cscf.endpoint_config(side, bind, advertised);
            config.observer = watcher.map(|watcher| watcher.sip(cscf.context.role)).or(config.observer);
            process.listen_sip(config)
        };
        let listener = listen_sip(&pcscf, Side::Access, run.sip, self.advertise.clone())?;
        let core = listen_sip(&pcscf, Side::Core, run.pcscf, None)?;
        let mut listen_outside = |cscf, bind| listen_sip(cscf, Side::Core, bind, layout.advertised(bind));
        let interrogating = listen_outside(&icscf, run.icscf)?;
        let serving: Vec<_> = run.scscfs.iter().map(|&bind| listen_outside(&scscf, bind)).collect::<Result<_>>()?;
        let plain = Plain { sip: self.sip, advertise: self.advertise.as_ref(), listener };
        let access = process.open_access(&pcscf, plain, &self.tls, &self.pcscf.ipsec)?;

        let cx_client = |cscf: &Cscf| {
            let client: Arc<dyn Cx> = Arc::new(ims_cx::Client::new(&cscf.context, directory.clone(), None));
            watcher.map_or(client.clone(), |watcher| watcher.cx(cscf.context.role, client))
        };
        let (name, shared) = (ims_scscf::Name::of(domain), cx_client(&scscf));
        check_state_key(&scscf, &name, &state);
        for listener in serving {
            ims_scscf::start(&scscf, self.scscf.clone(), name.clone(), listener, &state, shared.clone())?;
        }
        ims_icscf::start(&icscf, self.icscf.clone(), interrogating, cx_client(&icscf));
        let (sip, tls) = (access.plain.0.local_addr(), access.tls.as_ref().map(|tls| tls.0.local_addr()));
        // A watcher would see the probes among the messages that it is there for.
        if watcher.is_none() {
            role::start_pulse(&pcscf, &core.0, &state);
        }
        ims_pcscf::start_with(&pcscf, self.pcscf.clone(), access, core, &state);
        Ok(Some(Core { sip, tls, admin, hss, layout }))
    }
}
