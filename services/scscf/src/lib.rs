//! The Serving CSCF (TS 24.229 §5.4): authenticates users, and is their registrar.
//!
//! A replica keeps nothing. All that the pool knows of a private identity is one [`record::User`], and each REGISTER
//! or timer reads it, decides, tells the HSS and swaps it. `authentication`, `bindings` and `response` decide and do
//! no I/O; `registrar` and `expiry` do the I/O for them.

mod authentication;
mod bindings;
mod expiry;
mod hss;
mod record;
mod refusal;
mod register;
mod registrar;
mod response;
mod settings;

use std::sync::Arc;

use ims_cscf::{Cscf, Handler, Listener, Side};
use ims_cx::Cx;
use ims_sip::{Flow, Method, Request, Response};
use ims_store::{Store, Table};

use crate::hss::Hss;
use crate::record::User;
pub use crate::settings::{InvalidSettings, Name, Settings};

/// Starts one replica of the pool called `name`.
pub fn start(
    cscf: &Cscf,
    settings: Settings,
    name: Name,
    listener: Listener,
    store: &Store,
    hss: Arc<dyn Cx>,
) -> Result<(), InvalidSettings> {
    settings.check()?;
    let users = store.scoped_table(name.as_str());
    let hss = Hss::new(hss, &name);
    let scscf = Arc::new(Scscf { cscf: cscf.clone(), settings, service_route: name.service_route(), users, hss });
    cscf.context.shutdown.spawn(scscf.clone().run_timers());
    cscf.serve(Side::Core, listener, Replica(scscf));
    Ok(())
}

struct Scscf {
    cscf: Cscf,
    settings: Settings,
    service_route: String,
    users: Table<User>,
    hss: Hss,
}

struct Replica(Arc<Scscf>);

impl Handler for Replica {
    async fn handle(&self, request: &Request, _: Flow) -> Response {
        if request.method() != Method::Register {
            return ims_cscf::other_method(request);
        }
        self.0.register(request).await.unwrap_or_else(|refusal| refusal.response(&self.0.cscf, request))
    }
}
