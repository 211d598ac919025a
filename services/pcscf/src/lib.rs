//! The Proxy CSCF (TS 24.229 §5.2): the border between phones and the core.
//!
//! It has two endpoints, so that which side a message came from is never a matter of what the message says.

mod association;
mod border;
mod register;
mod settings;

use std::time::Duration;

use ims_cscf::{Cscf, Handler, Listener, Patience, Replicas, Side};
use ims_sip::{Flow, Method, Request, Response};
use ims_store::Store;

use crate::association::Associations;
pub use crate::settings::Settings;

/// Long enough for an I-CSCF to give up on one S-CSCF and hear from another.
const PATIENCE: Patience = Patience { per_replica: Duration::from_secs(2), in_all: Duration::from_secs(10) };

/// Starts one replica.
pub fn start(cscf: &Cscf, settings: Settings, access: Listener, core: Listener, store: &Store) {
    let pcscf = Pcscf {
        network: ims_sip::quote(settings.visited_network_id.as_deref().unwrap_or(cscf.domain.as_str())),
        path: format!("<sip:term@{};lr>", core.0.advertised()),
        associations: Associations::new(store, cscf.context.clock),
        icscfs: Replicas::new(&cscf.context, core.0.clone(), PATIENCE),
        cscf: cscf.clone(),
    };
    cscf.serve(Side::Access, access, pcscf);
    cscf.serve(Side::Core, core, FromCore);
}

struct Pcscf {
    cscf: Cscf,
    /// The name of our network, quoted.
    network: String,
    /// Our Path value. Its user part marks a request that comes back along it as terminating (§5.2.2.1).
    path: String,
    associations: Associations,
    icscfs: Replicas,
}

impl Handler for Pcscf {
    async fn handle(&self, request: &Request, flow: Flow) -> Response {
        match request.method() {
            Method::Register => self.register(request, flow).await,
            _ => ims_cscf::other_method(request),
        }
    }
}

struct FromCore;

impl Handler for FromCore {
    async fn handle(&self, request: &Request, _: Flow) -> Response {
        ims_cscf::other_method(request)
    }
}
