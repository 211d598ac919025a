//! Routes a reg-event SUBSCRIBE to the S-CSCF that serves its user or holds its dialog (TS 24.229 §5.3.2.1).

use std::sync::Arc;

use ims_cscf::{Cscf, Location, Unanswered, header};
use ims_cx::UserAuthorizationType;
use ims_identity::Impu;
use ims_runtime::directory::Directory;
use ims_sip::{Method, Request, Response, proxy};

use super::query::Located;
use super::reselection::Reselection;
use crate::pools::{MAX_POOLS, Pools};
use crate::refusal::Refusal;
use crate::route::routes;
use crate::thig;
use crate::thig::{Outside, Thig, Tokeniser};

pub fn is_for_reg_event(request: &Request) -> bool {
    let is_reg =
        |event: &str| event.split(';').next().is_some_and(|package| package.trim().eq_ignore_ascii_case("reg"));
    request.method() == Method::Subscribe && request.headers().list(header::EVENT).any(is_reg)
}

pub struct SubscribeProxy {
    pub cscf: Cscf,
    pub pools: Arc<Pools>,
    pub reselection: Arc<Reselection>,
    pub thig: Arc<Thig>,
}

impl SubscribeProxy {
    pub async fn route(&self, request: &Request) -> Result<Response, Refusal> {
        let mut copy = proxy::forward(request);
        self.thig.reveal(&mut copy)?;
        let directory = self.cscf.current_directory();
        let is_initial = request.to().tag().is_none();
        let is_hiding = self.thig.is_enabled || thig::has_hidden_next_hop(request);
        let dialog = (is_hiding && is_initial).then(|| self.thig.new_dialog(request, Outside::Subscriber));
        dialog.iter().for_each(|dialog| dialog.record(&mut copy));
        let mut response = match is_initial {
            true => self.subscribe_at_assigned(request, copy, &directory).await?,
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

    /// The Service-Route is ignored, since the user may have been moved.
    async fn subscribe_at_assigned(
        &self,
        request: &Request,
        mut copy: Request,
        directory: &Directory,
    ) -> Result<Response, Refusal> {
        let impu = Impu::parse(copy.uri().as_str()).map_err(|_| Refusal::UnknownUser)?;
        let user = match self.reselection.locator.location_of(&impu, UserAuthorizationType::Registration).await {
            // Services for the unregistered state do not include the reg event.
            Ok(Location::Unassigned(_)) => return Err(Refusal::NotRegistered),
            decision => decision.ok().map(|location| (impu, location)),
        };
        let (located, mut dead) = (Located { user, params: String::new() }, Vec::new());
        while dead.len() < MAX_POOLS {
            let choice = self.reselection.next_pool(request, directory, &located, &dead).await?;
            if choice.unlocated.is_some() {
                choice.set_route(&mut copy, &located.params);
            }
            match self.pools.send(copy.clone(), choice.pool, choice.is_replaceable).await {
                Err(Unanswered::Silent) if choice.is_replaceable => dead.push(choice.pool),
                Err(Unanswered::Unavailable) if choice.yields_if_unavailable() => dead.push(choice.pool),
                outcome => return Ok(outcome?),
            }
        }
        Err(Refusal::ScscfSilent)
    }
}
