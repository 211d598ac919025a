//! S-CSCF restoration: sends a request to the user's pool, or to another if that is dead (TS 23.380 §4.3.3, §4.4.3).

use std::sync::Arc;

use ims_cscf::{Cscf, Hop, Location, Relay, RelayEvent, UNLOCATED, Unanswered, header};
use ims_cx::UserAuthorizationType;
use ims_identity::Impu;
use ims_runtime::directory::{Directory, Pool, selection};
use ims_sip::{HeaderName, Request, Response, ServerTransaction, Status};

use super::query::{Located, Locator};
use crate::pools::{MAX_POOLS, Pools, has_other};
use crate::refusal::Refusal;
use crate::route::routes;

/// The pool that a request is to be offered to next.
struct PoolChoice<'a> {
    pool: &'a Pool,
    /// Whether another may be tried if this one is dead.
    is_replaceable: bool,
    /// The value of [`UNLOCATED`], if the HSS had no part in the choice.
    unlocated: Option<usize>,
}

impl PoolChoice<'_> {
    fn set_route(&self, copy: &mut Request, params: &str) {
        let unlocated = self.unlocated.map(|position| format!(";{UNLOCATED}={position}")).unwrap_or_default();
        copy.headers_mut().set(HeaderName::ROUTE, format_args!("<{};lr{params}{unlocated}>", self.pool.name));
    }

    /// Whether another may be tried if all its replicas answer 503. A user whom the HSS has assigned is not moved for
    /// that.
    fn yields_if_unavailable(&self) -> bool {
        self.is_replaceable && self.unlocated.is_some()
    }
}

pub struct Reselection {
    pub cscf: Cscf,
    pub locator: Locator,
    pub pools: Arc<Pools>,
}

impl Reselection {
    pub async fn send_located(
        &self,
        transaction: &ServerTransaction,
        mut copy: Request,
        located: Located,
        send: impl Fn(Hop, Request) -> Relay,
    ) -> Result<Relay, Refusal> {
        // §5.3.2.1: every request in the core belongs to a charging record.
        if !copy.headers().contains(header::P_CHARGING_VECTOR) {
            let icid = u128::from_be_bytes(self.cscf.context.entropy.bytes());
            copy.headers_mut().append(header::P_CHARGING_VECTOR, format_args!("icid-value={icid:032x}"));
        }
        let (directory, mut dead) = (self.cscf.current_directory(), Vec::new());
        while dead.len() < MAX_POOLS {
            let choice = self.next_pool(transaction.request(), &directory, &located, &dead).await?;
            let pool = choice.pool;
            choice.set_route(&mut copy, &located.params);
            if !choice.is_replaceable {
                return Ok(send(Hop::Pool(pool.name.clone()), copy));
            }
            let mut relay = send(Hop::Pool(pool.name.clone()), copy.clone());
            let first_step = async {
                loop {
                    match relay.step(transaction).await {
                        RelayEvent::Provisional(_, Status::TRYING) => {}
                        step => return step,
                    }
                }
            };
            let is_dead = tokio::select! {
                biased;
                step = first_step => {
                    let is_unavailable = matches!(step, RelayEvent::Failed(_, Status::SERVICE_UNAVAILABLE));
                    is_unavailable && choice.yields_if_unavailable() && !transaction.is_cancelled()
                }
                () = self.pools.hops.death_of(pool) => true,
            };
            if !is_dead {
                return Ok(relay);
            }
            dead.push(pool);
        }
        Err(Refusal::ScscfSilent)
    }

    /// Sends an initial reg-event SUBSCRIBE. The Service-Route is ignored, since the user may have been moved.
    pub async fn send_subscribe(
        &self,
        request: &Request,
        mut copy: Request,
        directory: &Directory,
    ) -> Result<Response, Refusal> {
        let impu = Impu::parse(copy.uri().as_str()).map_err(|_| Refusal::UnknownUser)?;
        let user = match self.locator.location_of(&impu, UserAuthorizationType::Registration).await {
            // Services for the unregistered state do not include the reg event.
            Ok(Location::Unassigned(_)) => return Err(Refusal::NotRegistered),
            decision => decision.ok().map(|location| (impu, location)),
        };
        let (located, mut dead) = (Located { user, params: String::new() }, Vec::new());
        while dead.len() < MAX_POOLS {
            let choice = self.next_pool(request, directory, &located, &dead).await?;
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

    /// `request` is as it was received.
    async fn next_pool<'a>(
        &self,
        request: &Request,
        directory: &'a Directory,
        located: &Located,
        dead: &[&Pool],
    ) -> Result<PoolChoice<'a>, Refusal> {
        let by_hss = match &located.user {
            Some((impu, location)) => self.pool_for(directory, impu, location, dead).await,
            None => Err(Refusal::HssUnavailable),
        };
        match by_hss {
            Ok(pool) => {
                let is_replaceable = self.cscf.settings.restoration && has_other(directory, pool);
                Ok(PoolChoice { pool, is_replaceable, unlocated: None })
            }
            Err(Refusal::HssUnavailable) => Box::pin(self.any_pool(request, directory, dead)).await,
            Err(refusal) => Err(refusal),
        }
    }

    /// Chooses a pool when the HSS has given no decision. Any will do, since all read the same registration
    /// records. One that does reach the HSS may hand the request back as another pool's. The Route then says how
    /// far along the list it has come, so it visits each pool at most once. A pool that is known to be down is the
    /// last resort.
    async fn any_pool<'a>(
        &self,
        request: &Request,
        directory: &'a Directory,
        failed: &[&Pool],
    ) -> Result<PoolChoice<'a>, Refusal> {
        let last = routes(request).next().and_then(|top| top.param(UNLOCATED)?.parse::<usize>().ok());
        // The order is the same at every replica, and differs from call to call.
        let mut pools: Vec<_> = directory.scscf.iter().collect();
        pools.sort_by_cached_key(|pool| selection::hash_of(&format!("{} {}", request.call_id(), pool.name)));
        let mut left = Vec::new();
        for (position, pool) in pools.into_iter().enumerate() {
            if Some(position) > last && pool.can_serve() && !failed.contains(&pool) {
                left.push((self.pools.hops.is_down(pool).await, position, pool));
            }
        }
        let best = left.iter().min_by_key(|(is_down, position, _)| (*is_down, *position));
        let &(_, position, pool) = best.ok_or(Refusal::HssUnavailable)?;
        Ok(PoolChoice { pool, is_replaceable: left.len() > 1, unlocated: Some(position) })
    }

    /// The pool that the HSS names, unless it is `dead` or known to be down. Otherwise one that fits the user.
    async fn pool_for<'a>(
        &self,
        directory: &'a Directory,
        impu: &Impu,
        location: &Location,
        dead: &[&Pool],
    ) -> Result<&'a Pool, Refusal> {
        let assigned = match location {
            Location::Assigned(name) => directory.pool(name).filter(|pool| !dead.contains(pool)),
            Location::Unassigned(wanted) => {
                let chosen =
                    self.pools.choose(directory, wanted.as_ref(), dead, selection::hash_of(impu.as_str())).await;
                return chosen.ok_or(Refusal::NoScscfForServices);
            }
            Location::NotRegistered => return Err(Refusal::NotRegistered),
            Location::Unknown => return Err(Refusal::UnknownUser),
        };
        match assigned {
            Some(pool) if !self.cscf.settings.restoration || !self.pools.has_better(directory, pool).await => Ok(pool),
            _ if !self.cscf.settings.restoration => Err(Refusal::ScscfSilent),
            _ => Box::pin(self.replace(directory, impu, dead)).await?.or(assigned).ok_or(Refusal::ScscfSilent),
        }
    }

    /// Chooses a new pool. The LIR for capabilities is what allows that pool to take the user over.
    async fn replace<'a>(
        &self,
        directory: &'a Directory,
        impu: &Impu,
        dead: &[&Pool],
    ) -> Result<Option<&'a Pool>, Refusal> {
        let kind = UserAuthorizationType::RegistrationAndCapabilities;
        match self.locator.location_of(impu, kind).await.map_err(|_| Refusal::HssUnavailable)? {
            Location::Unassigned(wanted) => {
                Ok(self.pools.choose(directory, wanted.as_ref(), dead, selection::hash_of(impu.as_str())).await)
            }
            // An HSS without the restoration procedures ignores the type of the request (TS 29.228 §6.1.4.1).
            Location::Assigned(_) => Err(Refusal::HssUnavailable),
            Location::NotRegistered => Err(Refusal::NotRegistered),
            Location::Unknown => Err(Refusal::UnknownUser),
        }
    }
}
