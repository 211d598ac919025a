//! Sending a located request to the user's pool, or to another if that is dead (TS 23.380 §4.3.3, §4.4.3).

use ims_cscf::{Hop, Location, Relay, Step, UNLOCATED, header};
use ims_cx::{ServerCapabilities, UserAuthorizationType};
use ims_identity::Impu;
use ims_runtime::directory::{Directory, Pool, selection};
use ims_sip::{HeaderName, Request, ServerTransaction, Status};

use crate::Icscf;
use crate::locate::Located;
use crate::refusal::Refusal;

/// The most S-CSCFs that one request is offered to.
pub const MAX_POOLS: usize = 3;

/// The pool that a request is to be offered to next.
pub struct Choice<'a> {
    pub pool: &'a Pool,
    /// Whether another may be tried if this one is dead.
    pub is_replaceable: bool,
    /// The value of [`UNLOCATED`], if the HSS had no part in the choice.
    pub unlocated: Option<usize>,
}

impl Choice<'_> {
    pub fn set_route(&self, copy: &mut Request, params: &str) {
        let unlocated = self.unlocated.map(|position| format!(";{UNLOCATED}={position}")).unwrap_or_default();
        copy.headers_mut().set(HeaderName::ROUTE, format_args!("<{};lr{params}{unlocated}>", self.pool.name));
    }

    /// Whether another may be tried if all its replicas answer 503. That is no reason to reassign a user.
    pub fn yields_if_unavailable(&self) -> bool {
        self.is_replaceable && self.unlocated.is_some()
    }
}

impl Icscf {
    pub(crate) async fn send_located(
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
                        Step::Provisional(_, Status::TRYING) => {}
                        step => return step,
                    }
                }
            };
            let is_dead = tokio::select! {
                biased;
                step = first_step => {
                    let is_unavailable = matches!(step, Step::Failed(_, Status::SERVICE_UNAVAILABLE));
                    is_unavailable && choice.yields_if_unavailable() && !transaction.is_cancelled()
                }
                () = self.hops.death_of(pool) => true,
            };
            if !is_dead {
                return Ok(relay);
            }
            dead.push(pool);
        }
        Err(Refusal::ScscfSilent)
    }

    /// `request` is as it was received.
    pub(crate) async fn next_pool<'a>(
        &self,
        request: &Request,
        directory: &'a Directory,
        located: &Located,
        dead: &[&Pool],
    ) -> Result<Choice<'a>, Refusal> {
        let by_hss = match &located.user {
            Some((impu, location)) => self.pool_for(directory, impu, location, dead).await,
            None => Err(Refusal::HssUnavailable),
        };
        match by_hss {
            Ok(pool) => Ok(Choice { pool, is_replaceable: self.may_replace(directory, pool), unlocated: None }),
            Err(Refusal::HssUnavailable) => Box::pin(self.any_pool(request, directory, dead)).await,
            Err(refusal) => Err(refusal),
        }
    }

    /// The pool that the HSS names, unless it is among the `dead` or known to be down. Otherwise one that fits the user.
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
                let chosen = self.choose(directory, wanted.as_ref(), dead, selection::dice_of(impu.as_str())).await;
                return chosen.ok_or(Refusal::NoScscfForServices);
            }
            Location::NotRegistered => return Err(Refusal::NotRegistered),
            Location::Unknown => return Err(Refusal::UnknownUser),
        };
        match assigned {
            Some(pool) if !self.cscf.settings.restoration || !self.has_better(directory, pool).await => Ok(pool),
            _ if !self.cscf.settings.restoration => Err(Refusal::ScscfSilent),
            _ => Box::pin(self.replace(directory, impu, dead)).await?.or(assigned).ok_or(Refusal::ScscfSilent),
        }
    }

    /// Asking for the capabilities is what lets the new pool take the user over.
    async fn replace<'a>(
        &self,
        directory: &'a Directory,
        impu: &Impu,
        dead: &[&Pool],
    ) -> Result<Option<&'a Pool>, Refusal> {
        let kind = UserAuthorizationType::RegistrationAndCapabilities;
        match self.location_of(impu, kind).await.map_err(|_| Refusal::HssUnavailable)? {
            Location::Unassigned(wanted) => {
                Ok(self.choose(directory, wanted.as_ref(), dead, selection::dice_of(impu.as_str())).await)
            }
            // An HSS without the restoration procedures ignores the type of the request (TS 29.228 §6.1.4.1).
            Location::Assigned(_) => Err(Refusal::HssUnavailable),
            Location::NotRegistered => Err(Refusal::NotRegistered),
            Location::Unknown => Err(Refusal::UnknownUser),
        }
    }

    fn may_replace(&self, directory: &Directory, pool: &Pool) -> bool {
        self.cscf.settings.restoration && has_other(directory, pool)
    }

    /// Whether `pool` is known to be down, and another is not. If all seem so, one may be back and not yet probed.
    pub(crate) async fn has_better(&self, directory: &Directory, pool: &Pool) -> bool {
        if !has_other(directory, pool) || !self.hops.is_down(pool).await {
            return false;
        }
        let others: Vec<_> = others(directory, pool).collect();
        for other in others {
            if !pool.can_serve() || !self.hops.is_down(other).await {
                return true;
            }
        }
        false
    }

    /// A pool that is known to be down is the last resort.
    pub(crate) async fn choose<'a>(
        &self,
        directory: &'a Directory,
        wanted: Option<&ServerCapabilities>,
        tried: &[&Pool],
        dice: u64,
    ) -> Option<&'a Pool> {
        let wanted = wanted.map_or((&[][..], &[][..]), |it| (&it.mandatory, &it.optional));
        let untried: Vec<_> = directory.scscf.iter().filter(|pool| !pool.failed && !tried.contains(pool)).collect();
        let mut up = Vec::new();
        for &pool in &untried {
            up.extend((!self.hops.is_down(pool).await).then_some(pool));
        }
        [up, untried].into_iter().find_map(|pools| selection::choose(pools.into_iter(), wanted, dice))
    }
}

/// Whether some other pool takes users.
pub fn has_other(directory: &Directory, pool: &Pool) -> bool {
    others(directory, pool).next().is_some()
}

fn others<'a>(directory: &'a Directory, pool: &Pool) -> impl Iterator<Item = &'a Pool> {
    directory.scscf.iter().filter(|other| other.name != pool.name && other.weight > 0 && other.can_serve())
}
