//! The Proxy CSCF (TS 24.229 §5.2): the border between phones and the core.
//!
//! It has two endpoints, so that which side a message came from is never a matter of what the message says.

mod accepted;
mod association;
mod border;
mod flow;
mod inward;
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

use std::sync::Arc;
use std::time::Duration;

use ims_cscf::{Cscf, Handler, Listener, Patience, Replicas, Side};
use ims_sip::{Endpoint, Flow, HeaderName, Method, Request, Response, Status, proxy};
use ims_store::Store;

use crate::association::Associations;
pub use crate::lines::AccessLine;
use crate::lines::Lines;
use crate::phone::Phone;
use crate::refusal::Refusal;
pub use crate::settings::{NatPolicy, Settings};

/// Long enough for an I-CSCF to give up on one S-CSCF and hear from another.
const PATIENCE: Patience = Patience { per_replica: Duration::from_secs(2), in_all: Duration::from_secs(10) };
const SEC_AGREE: &str = "sec-agree";

/// Starts one replica.
pub fn start(cscf: &Cscf, settings: Settings, access: Listener, core: Listener, store: &Store) {
    let pcscf = Arc::new(Pcscf {
        network: ims_sip::quote(settings.visited_network_id.as_deref().unwrap_or(cscf.domain.as_str())),
        core_name: core.0.advertised().to_string(),
        lines: Lines::new(&settings.access_line),
        associations: Associations { table: store.table(), clock: cscf.context.clock },
        access: access.0.clone(),
        core: Replicas::new(&cscf.context, core.0.clone(), PATIENCE),
        cscf: cscf.clone(),
        settings,
    });
    cscf.serve(Side::Access, access, FromPhone(pcscf.clone()));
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
    access: Endpoint,
    core: Replicas,
}

struct FromPhone(Arc<Pcscf>);

impl Handler for FromPhone {
    async fn handle(&self, request: &Request, flow: Flow) -> Response {
        if !matches!(request.method(), Method::Register | Method::Subscribe | Method::Notify) {
            return ims_cscf::other_method(request);
        }
        if let Err(refusal) = check_sec_agree(request).and_then(|()| proxy::check(request, &["path"])) {
            return refusal;
        }
        let (pcscf, phone) = (&self.0, Phone::of(request, flow));
        let answer = match request.method() {
            // The core takes the bottom Via for the phone's address, and only the top one has been checked.
            _ if request.vias().nth(1).is_some() => Err(Refusal::Relayed),
            Method::Register => pcscf.register(request, &phone).await,
            Method::Subscribe => Box::pin(pcscf.originate(request, &phone)).await,
            // Nobody subscribes to a phone.
            _ => Err(Refusal::NoSubscription),
        };
        answer.unwrap_or_else(|refusal| refusal.response(&pcscf.cscf, request))
    }
}

struct FromCore(Arc<Pcscf>);

impl Handler for FromCore {
    async fn handle(&self, request: &Request, _: Flow) -> Response {
        let answer = match request.method() {
            Method::Notify if !request.headers().contains(HeaderName::ROUTE) => self.0.notified(request).await,
            Method::Notify => match proxy::check(request, &[]) {
                Ok(()) => self.0.terminate(request).await,
                Err(refusal) => Ok(refusal),
            },
            _ => Ok(ims_cscf::other_method(request)),
        };
        answer.unwrap_or_else(|refusal| refusal.response(&self.0.cscf, request))
    }
}

/// RFC 3329 §2.3.1 addresses `sec-agree` to the first hop, in both headers.
fn check_sec_agree(request: &Request) -> Result<(), Response> {
    if [HeaderName::REQUIRE, HeaderName::PROXY_REQUIRE].iter().any(|&it| request.headers().has_token(it, SEC_AGREE)) {
        let reason = "Bad Extension (IPsec is off: start the P-CSCF with --ipsec, or turn it off in the phone)";
        let refusal = request.response(Status::BAD_EXTENSION).with_reason(reason);
        return Err(refusal.with_header(HeaderName::UNSUPPORTED, SEC_AGREE));
    }
    Ok(())
}
