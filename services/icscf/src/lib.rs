//! The Interrogating CSCF (TS 24.229 §5.3): asks the HSS where a user belongs, and sends the request there.
//!
//! It stores nothing.

mod refusal;
mod register;
mod selection;
mod settings;
mod subscribe;
mod thig;

use std::sync::Arc;
use std::time::Duration;

use ims_cscf::{Cscf, Handler, Listener, Patience, Replicas, Side};
use ims_cx::Cx;
use ims_sip::{Endpoint, Flow, Method, Request, Resolver, Response, proxy};

pub use crate::settings::Settings;

/// An S-CSCF answers within its 3 s for Cx, so a pool that is silent for longer is taken for dead.
const PATIENCE: Patience = Patience { per_replica: Duration::from_secs(1), in_all: Duration::from_secs(4) };

/// Starts one replica.
pub fn start(cscf: &Cscf, settings: Settings, listener: Listener, hss: Arc<dyn Cx>) {
    let endpoint = listener.0.clone();
    let scscfs = Replicas::new(&cscf.context, endpoint.clone(), PATIENCE);
    let icscf = Icscf { cscf: cscf.clone(), settings, endpoint, hss, scscfs, resolver: Resolver::system() };
    cscf.serve(Side::Core, listener, icscf);
}

struct Icscf {
    cscf: Cscf,
    settings: Settings,
    endpoint: Endpoint,
    hss: Arc<dyn Cx>,
    scscfs: Replicas,
    resolver: Resolver,
}

impl Handler for Icscf {
    async fn handle(&self, request: &Request, _: Flow) -> Response {
        let answer = match (request.method(), proxy::check(request, &[])) {
            (Method::Register | Method::Subscribe | Method::Notify, Err(refusal)) => Ok(refusal),
            (Method::Register, _) => self.register(request).await,
            (Method::Subscribe, _) => Box::pin(self.subscribe(request)).await,
            (Method::Notify, _) => Box::pin(self.notify(request)).await,
            _ => Ok(ims_cscf::other_method(request)),
        };
        answer.unwrap_or_else(|refusal| refusal.response(&self.cscf, request))
    }
}
