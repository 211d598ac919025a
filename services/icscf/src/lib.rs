//! The Interrogating CSCF (TS 24.229 §5.3): asks the HSS where a user belongs, and sends the request there.
//!
//! It stores nothing. While the HSS is unreachable, any pool gets the requests other than REGISTER.

mod locate;
mod refusal;
mod register;
mod reselection;
mod settings;
mod subscribe;
mod thig;
mod trunk;
mod unlocated;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ims_cscf::{Answer, Cscf, Handler, Hop, Hops, Listener, Patience, Relay, Replicas, Siblings, Side};
use ims_cx::Cx;
use ims_sip::{Endpoint, HeaderName, Method, NameAddr, Request, ServerTransaction, Uri, proxy};

use crate::refusal::Refusal;
pub use crate::settings::Settings;
use crate::thig::{Gate, Outside};

/// An S-CSCF answers within its 3 s for Cx, so a pool that is silent for longer is taken for dead.
const PATIENCE: Patience = Patience { per_replica: Duration::from_secs(1), in_all: Duration::from_secs(4) };

/// Starts one replica.
pub fn start(cscf: &Cscf, settings: Settings, listener: Listener, hss: Arc<dyn Cx>) {
    let endpoint = listener.0.clone();
    let hops = Hops::new(cscf, endpoint.clone());
    let scscfs = Replicas::beside(&hops, PATIENCE).of_scscfs();
    cscf.watch_siblings(endpoint.clone(), Siblings::Icscfs);
    cscf.serve(Side::Core, listener, Icscf { cscf: cscf.clone(), settings, endpoint, hss, scscfs, hops });
}

struct Icscf {
    cscf: Cscf,
    settings: Settings,
    endpoint: Endpoint,
    hss: Arc<dyn Cx>,
    scscfs: Replicas,
    hops: Hops,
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
            Method::Register => self.register(request).await.map(Answer::from),
            _ if proxy::has_looped(&self.endpoint, request) => Err(Refusal::Loop),
            _ if subscribe::is_for_reg_event(request) => Box::pin(self.subscribe(request)).await.map(Answer::from),
            // Only a trunk gets this far without being trusted.
            _ if !self.cscf.trusts(source) => Box::pin(self.admit(transaction)).await.map(Answer::from),
            _ => Box::pin(self.route(transaction)).await.map(Answer::from),
        };
        answer.unwrap_or_else(|refusal| refusal.response(&self.cscf, request).into())
    }

    fn traceparent(&self, request: &Request) -> Option<String> {
        Gate::of(&self.cscf, request)?.traceparent
    }

    /// The reg event is told to whoever asserts the user's identity, and a trunk may assert any.
    fn admits_trunk(&self, request: &Request) -> bool {
        request.method() != Method::Register && !subscribe::is_for_reg_event(request)
    }

    fn admits_former_trunk(&self, request: &Request, source: IpAddr) -> bool {
        request.method() == Method::Bye
            && Gate::of(&self.cscf, request).and_then(|gate| gate.trunk?.ip()).is_some_and(|ip| ip == source)
    }
}

impl Icscf {
    /// A request from a trusted peer.
    async fn route(&self, transaction: &ServerTransaction) -> Result<Relay, Refusal> {
        let request = transaction.request();
        let mut copy = proxy::forward(request);
        let gate = Gate::of(&self.cscf, request);
        if thig::leads_inward(request) {
            self.reveal(&mut copy)?;
            if request.to().tag().is_none() && locate::is_originating(&copy) {
                return self.originate(transaction, copy, true).await;
            }
            let gate = gate.unwrap_or_else(|| self.new_gate(request, Outside::Access));
            return Ok(self.enter(self.pool_named_by(&copy)?, copy, gate));
        }
        if let Some(gate) = gate.or_else(|| self.gate_of_path(request)) {
            return Ok(self.leave(copy, gate).await);
        }
        if request.to().tag().is_some() {
            // Our entry with a token that did not open is another dialog's.
            if routes(request).next().is_some_and(|top| top.user().is_some() && self.is_named_by(&top)) {
                return Err(Refusal::ForeignRoute);
            }
            proxy::remove_own_route(&mut copy, |uri| self.is_named_by(uri));
            let pool = self.pool_named_by(&copy)?;
            return Ok(self.relay(pool, copy));
        }
        if locate::is_originating(request) {
            // A Service-Route that names no pool is one that a P-CSCF has recalled.
            let is_hiding = self.settings.thig && routes(request).next().is_some_and(|top| self.is_recalled(&top));
            return self.originate(transaction, copy, is_hiding).await;
        }
        let located = self.locate_callee(&mut copy, false).await?;
        self.send_located(transaction, copy, located, |pool, copy| self.relay(pool, copy)).await
    }

    async fn originate(
        &self,
        transaction: &ServerTransaction,
        mut copy: Request,
        is_hiding: bool,
    ) -> Result<Relay, Refusal> {
        let located = self.locate_served_user(&mut copy).await?;
        let send = |pool, copy| match is_hiding {
            true => self.enter(pool, copy, self.new_gate(transaction.request(), Outside::Access)),
            false => self.relay(pool, copy),
        };
        self.send_located(transaction, copy, located, send).await
    }

    fn is_recalled(&self, route: &Uri<'_>) -> bool {
        self.is_named_by(route) && route.param(ims_cscf::DEVICE).is_some()
    }

    fn relay(&self, pool: Hop, copy: Request) -> Relay {
        Relay::new(&self.cscf).with(self.hops.branch(copy, pool))
    }

    /// The pool that a request has as its next hop. We send nothing inward to anywhere else.
    fn pool_named_by(&self, request: &Request) -> Result<Hop, Refusal> {
        let (next, directory) = (routes(request).next().unwrap_or(request.uri()), self.cscf.current_directory());
        ims_cscf::pool_of(&directory, &next).map(|pool| Hop::Pool(pool.name.clone())).ok_or(Refusal::NoSuchDialog)
    }

    /// The name that stands for any replica.
    fn common_name(&self) -> String {
        format!("icscf.{}", self.cscf.domain)
    }

    fn is_named_by(&self, uri: &Uri<'_>) -> bool {
        self.endpoint.is_named_by(uri) || uri.host().is_some_and(|it| it.eq_ignore_ascii_case(&self.common_name()))
    }
}

fn routes(request: &Request) -> impl Iterator<Item = Uri<'_>> {
    request.headers().list(HeaderName::ROUTE).filter_map(|hop| Some(NameAddr::parse(hop).ok()?.uri()))
}
