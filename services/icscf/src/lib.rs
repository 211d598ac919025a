//! The Interrogating CSCF (TS 24.229 §5.3): asks the HSS where a user belongs, and sends the request there.
//!
//! It stores nothing. While the HSS is unreachable, any pool gets the requests other than REGISTER.

mod location;
mod pools;
mod refusal;
mod registration;
mod route;
mod screening;
mod settings;
mod thig;

use std::net::IpAddr;
use std::sync::Arc;

use ims_cscf::{Answer, Cscf, Handler, Listener, Siblings, Side};
use ims_cx::Cx;
use ims_sip::{Method, Request, ServerTransaction, proxy};

use crate::location::{Locator, Reselection, Router, is_for_reg_event};
use crate::pools::Pools;
use crate::refusal::Refusal;
use crate::registration::RegisterProxy;
use crate::route::OwnNames;
pub use crate::settings::Settings;
use crate::thig::{Thig, ThigDialog};

/// Starts one replica.
pub fn start(cscf: &Cscf, settings: Settings, listener: Listener, hss: Arc<dyn Cx>) {
    let endpoint = listener.0.clone();
    let names = OwnNames { endpoint: endpoint.clone(), common: format!("icscf.{}", cscf.domain) };
    let pools = Arc::new(Pools::new(cscf, endpoint.clone()));
    let thig = Arc::new(Thig {
        is_enabled: settings.thig,
        cscf: cscf.clone(),
        names: names.clone(),
        hops: pools.hops.clone(),
    });
    let locator = Locator { cscf: cscf.clone(), hss: hss.clone(), names: names.clone() };
    let reselection = Reselection { cscf: cscf.clone(), locator, pools: pools.clone() };
    ims_cscf::probe_siblings(cscf, endpoint.clone(), Siblings::Icscfs);
    let icscf = Icscf {
        registration: RegisterProxy { cscf: cscf.clone(), hss, endpoint, pools: pools.clone(), thig: thig.clone() },
        router: Router { cscf: cscf.clone(), names, pools, reselection, thig },
        cscf: cscf.clone(),
    };
    cscf.serve(Side::Core, listener, icscf);
}

struct Icscf {
    cscf: Cscf,
    registration: RegisterProxy,
    router: Router,
}

impl Handler for Icscf {
    async fn handle(&self, transaction: &ServerTransaction) -> Answer {
        let (request, source) = (transaction.request(), transaction.flow().remote.ip());
        if ims_cscf::is_probe(request) {
            return ims_cscf::other_method(request).into();
        }
        if let Err(refusal) = proxy::check(request, &["pref"]) {
            return refusal.into();
        }
        let answer = match request.method() {
            Method::Register => self.registration.route(request).await.map(Answer::from),
            _ if proxy::has_looped(&self.router.names.endpoint, request) => Err(Refusal::Loop),
            _ if is_for_reg_event(request) => Box::pin(self.router.route_reg_event(request)).await.map(Answer::from),
            // Only a trunk gets this far without being trusted.
            _ if !self.cscf.trusts(source) => {
                Box::pin(self.router.route_from_trunk(transaction)).await.map(Answer::from)
            }
            _ => Box::pin(self.router.route(transaction)).await.map(Answer::from),
        };
        answer.unwrap_or_else(|refusal| refusal.response(&self.cscf, request).into())
    }

    fn traceparent(&self, request: &Request) -> Option<String> {
        ThigDialog::of(&self.cscf, request)?.traceparent
    }

    /// A trunk may assert any identity, so it must not subscribe to the reg event, which trusts that identity.
    fn admits_trunk(&self, request: &Request) -> bool {
        request.method() != Method::Register && !is_for_reg_event(request)
    }

    fn admits_former_trunk(&self, request: &Request, source: IpAddr) -> bool {
        request.method() == Method::Bye
            && ThigDialog::of(&self.cscf, request).and_then(|dialog| dialog.trunk?.ip()).is_some_and(|ip| ip == source)
    }
}
