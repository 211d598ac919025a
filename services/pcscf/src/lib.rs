//! The Proxy CSCF (TS 24.229 §5.2): the border between phones and the core.
//!
//! Phones and the core reach it at different endpoints, so that which side a message came from is never a matter of what the message says.

mod accepted;
mod access;
mod agreement;
mod association;
mod border;
mod flow;
mod inward;
mod ipsec;
mod lines;
mod notified;
mod originating;
mod phone;
mod record;
mod refusal;
mod reginfo;
mod register;
mod settings;
mod terminating;
mod watch;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ims_cscf::{Cscf, Handler, Listener, Patience, Replicas, Side};
use ims_esp::Esp;
use ims_sip::{Flow, HeaderName, Method, Request, Response, proxy};
use ims_store::Store;
use parking_lot::Mutex;

pub use crate::access::Access;
use crate::access::Ways;
use crate::agreement::{Disagreement, SEC_AGREE};
use crate::association::Associations;
pub use crate::ipsec::{BadIpsecSettings, IpsecSettings, SecAgree};
use crate::ipsec::{Ipsec, Stage};
pub use crate::lines::AccessLine;
use crate::lines::Lines;
use crate::refusal::Refusal;
pub use crate::settings::{NatPolicy, Settings};

/// Long enough for an I-CSCF to give up on one S-CSCF and hear from another.
const PATIENCE: Patience = Patience { per_replica: Duration::from_secs(2), in_all: Duration::from_secs(10) };

/// Starts one replica.
pub fn start(cscf: &Cscf, settings: Settings, access: impl Into<Access>, core: Listener, store: &Store) {
    let Access { plain, tls, ipsec } = access.into();
    let port = plain.0.local_addr().port();
    let start = |(esp, listener): &(Esp, Listener)| {
        Ipsec::start(cscf, &settings.ipsec, (esp.clone(), listener.0.clone()), port, store)
    };
    let access = Ways {
        plain: plain.0.clone(),
        tls: tls.as_ref().map(|listener| listener.0.clone()),
        ipsec: ipsec.as_ref().map(start),
    };
    let pcscf = Arc::new(Pcscf {
        network: ims_sip::quote(settings.visited_network_id.as_deref().unwrap_or(cscf.domain.as_str())),
        core_name: core.0.advertised().to_string(),
        lines: Lines::new(&settings.access_line),
        associations: Associations { table: store.table(), clock: cscf.context.clock },
        access,
        last_reported: Mutex::default(),
        core: Replicas::new(&cscf.context, core.0.clone(), PATIENCE),
        cscf: cscf.clone(),
        settings,
    });
    for listener in [Some(plain), tls, ipsec.map(|(_, listener)| listener)].into_iter().flatten() {
        cscf.serve(Side::Access, listener, FromPhone(pcscf.clone()));
    }
    cscf.serve(Side::Core, core, FromCore(pcscf.clone()));
    cscf.context.shutdown.spawn(async move {
        let (table, shutdown) = (&pcscf.associations.table, &pcscf.cscf.context.shutdown);
        table.run_timers(shutdown, |due| pcscf.clone().keep_watching(due)).await;
    });
}

struct Pcscf {
    cscf: Cscf,
    settings: Settings,
    /// The name of our network, quoted.
    network: String,
    /// The host and port by which the core knows this replica.
    core_name: String,
    lines: Lines,
    associations: Associations,
    access: Ways,
    core: Replicas,
    /// The second in which each kind of refusal was last logged.
    last_reported: Mutex<HashMap<&'static str, u64>>,
}

struct FromPhone(Arc<Pcscf>);

impl Handler for FromPhone {
    async fn handle(&self, request: &Request, flow: Flow) -> Response {
        if !matches!(request.method(), Method::Register | Method::Subscribe | Method::Notify) {
            return ims_cscf::other_method(request);
        }
        if let Err(refusal) = proxy::check(request, &["path", SEC_AGREE]) {
            return refusal;
        }
        self.route(request, flow).await.unwrap_or_else(|refusal| refusal.response(&self.0, request, flow))
    }
}

impl FromPhone {
    async fn route(&self, request: &Request, flow: Flow) -> Result<Response, Refusal> {
        let (pcscf, ways) = (&self.0, &self.0.access);
        if ways.ipsec.is_none() && ways.tls.is_none() && agreement::requires_sec_agree(request) {
            return Err(Disagreement::Off.into());
        }
        let phone = ways.phone(request, flow).await?;
        match request.method() {
            // The core takes the bottom Via for the phone's address, and only the top one has been checked.
            _ if request.vias().nth(1).is_some() => Err(Refusal::Relayed),
            Method::Register => pcscf.register(request, &phone).await,
            _ if phone.protected().is_some_and(|over| over.stage == Stage::Temporary) => Err(Refusal::NoAssociation),
            Method::Subscribe => Box::pin(pcscf.originate(request, &phone)).await,
            // Nobody subscribes to a phone.
            _ => Err(Refusal::NoSubscription),
        }
    }
}

struct FromCore(Arc<Pcscf>);

impl Handler for FromCore {
    async fn handle(&self, request: &Request, flow: Flow) -> Response {
        let answer = match request.method() {
            Method::Notify if !request.headers().contains(HeaderName::ROUTE) => self.0.notified(request).await,
            Method::Notify => match proxy::check(request, &[]) {
                Ok(()) => self.0.terminate(request).await,
                Err(refusal) => Ok(refusal),
            },
            _ => Ok(ims_cscf::other_method(request)),
        };
        answer.unwrap_or_else(|refusal| refusal.response(&self.0, request, flow))
    }
}
