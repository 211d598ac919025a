//! Routes every request other than REGISTER to the user's S-CSCF (TS 24.229 §5.3.2), through THIG where that applies.

mod query;
mod reselection;

use std::sync::Arc;

use ims_cscf::{Cscf, ORIGINATING, Relay, header};
use ims_sip::{Method, Request, Response, ServerTransaction, Uri, proxy};

pub use self::query::Locator;
use self::query::is_originating;
pub use self::reselection::Reselection;
use crate::pools::Pools;
use crate::refusal::Refusal;
use crate::route::{OwnNames, routes};
use crate::thig::{Outside, Thig, ThigDialog, Tokeniser};
use crate::{screening, thig};

pub fn is_for_reg_event(request: &Request) -> bool {
    let is_reg =
        |event: &str| event.split(';').next().is_some_and(|package| package.trim().eq_ignore_ascii_case("reg"));
    request.method() == Method::Subscribe && request.headers().list(header::EVENT).any(is_reg)
}

pub struct Router {
    pub cscf: Cscf,
    pub names: OwnNames,
    pub pools: Arc<Pools>,
    pub reselection: Reselection,
    pub thig: Arc<Thig>,
}

impl Router {
    /// A request from a trusted peer.
    pub async fn route(&self, transaction: &ServerTransaction) -> Result<Relay, Refusal> {
        let request = transaction.request();
        let mut copy = proxy::forward(request);
        let dialog = ThigDialog::of(&self.cscf, request);
        if thig::has_hidden_next_hop(request) {
            self.thig.reveal(&mut copy)?;
            if request.to().tag().is_none() && is_originating(&copy) {
                return self.originate(transaction, copy, true).await;
            }
            let dialog = dialog.unwrap_or_else(|| self.thig.new_dialog(request, Outside::Access));
            return Ok(self.thig.enter(self.pools.named_by(&copy)?, copy, dialog));
        }
        if let Some(dialog) = dialog.or_else(|| self.thig.dialog_of_path(request)) {
            return Ok(self.thig.leave(copy, dialog).await);
        }
        if request.to().tag().is_some() {
            // If our entry has a token that did not open, it belongs to another dialog.
            if routes(request).next().is_some_and(|top| top.user().is_some() && self.names.matches(&top)) {
                return Err(Refusal::ForeignRoute);
            }
            proxy::remove_own_route(&mut copy, |uri| self.names.matches(uri));
            let pool = self.pools.named_by(&copy)?;
            return Ok(self.pools.relay(pool, copy));
        }
        if is_originating(request) {
            // A Service-Route that names us and no pool comes from a P-CSCF's restoration query.
            let is_hiding = self.thig.is_enabled && routes(request).next().is_some_and(|top| self.is_restored(&top));
            return self.originate(transaction, copy, is_hiding).await;
        }
        let located = self.reselection.locator.locate_callee(&mut copy, false).await?;
        self.reselection.send_located(transaction, copy, located, |pool, copy| self.pools.relay(pool, copy)).await
    }

    /// A request from a trunk. It reaches the S-CSCF of one of our users, whatever route it came with.
    pub async fn route_from_trunk(&self, transaction: &ServerTransaction) -> Result<Relay, Refusal> {
        let request = transaction.request();
        let mut copy = proxy::forward(request);
        screening::from_trunk(copy.headers_mut());
        if request.to().tag().is_some() {
            // Only a route that we sealed is accepted, since the S-CSCF would trust any route that we forward.
            let dialog = ThigDialog::of(&self.cscf, request).filter(|dialog| dialog.outside == Outside::Trunk);
            let dialog = dialog.filter(|_| thig::has_hidden_next_hop(request)).ok_or(Refusal::ForeignRoute)?;
            self.thig.reveal(&mut copy)?;
            return Ok(self.thig.enter(self.pools.named_by(&copy)?, copy, dialog));
        }
        if routes(request).next().is_some_and(|top| top.param(ORIGINATING).is_some()) {
            return Err(Refusal::TrunkOriginates);
        }
        let located = self.reselection.locator.locate_callee(&mut copy, true).await?;
        let send = |pool, copy| match self.thig.is_enabled {
            true => self.thig.enter(pool, copy, self.thig.new_dialog(request, Outside::Trunk)),
            false => self.pools.relay(pool, copy).editing(|_, response| screening::to_trunk(response.headers_mut())),
        };
        self.reselection.send_located(transaction, copy, located, send).await
    }

    /// A reg-event SUBSCRIBE goes to the S-CSCF that serves its user or holds its dialog (§5.3.2.1).
    pub async fn route_reg_event(&self, request: &Request) -> Result<Response, Refusal> {
        let mut copy = proxy::forward(request);
        self.thig.reveal(&mut copy)?;
        let directory = self.cscf.current_directory();
        let is_initial = request.to().tag().is_none();
        let is_hiding = self.thig.is_enabled || thig::has_hidden_next_hop(request);
        let dialog = (is_hiding && is_initial).then(|| self.thig.new_dialog(request, Outside::Subscriber));
        dialog.iter().for_each(|dialog| dialog.record(&mut copy));
        let mut response = match is_initial {
            true => self.reselection.send_subscribe(request, copy, &directory).await?,
            false => {
                let pool = routes(&copy).take(1).chain([copy.uri()]).find_map(|it| ims_cscf::pool_of(&directory, &it));
                let pool = pool.ok_or(Refusal::NoSuchDialog)?;
                self.pools.replicas.send(copy, &pool.replicas).await?
            }
        };
        if is_hiding {
            Tokeniser::new(&self.cscf).hide_response(request, &mut response, dialog.as_ref());
        }
        Ok(proxy::relay(request, response))
    }

    async fn originate(
        &self,
        transaction: &ServerTransaction,
        mut copy: Request,
        is_hiding: bool,
    ) -> Result<Relay, Refusal> {
        let located = self.reselection.locator.locate_served_user(&mut copy).await?;
        let send = |pool, copy| match is_hiding {
            true => self.thig.enter(pool, copy, self.thig.new_dialog(transaction.request(), Outside::Access)),
            false => self.pools.relay(pool, copy),
        };
        self.reselection.send_located(transaction, copy, located, send).await
    }

    fn is_restored(&self, route: &Uri<'_>) -> bool {
        self.names.matches(route) && route.param(ims_cscf::DEVICE).is_some()
    }
}
