//! Sending a located request to the user's pool, or to another if that is dead (TS 23.380 §4.3.3, §4.4.3).

use ims_cscf::{Hop, Relay, Step, header};
use ims_cx::{LocationInfoRequest, ResultCode, ServerCapabilities, UserAuthorizationType};
use ims_identity::Impu;
use ims_runtime::directory::{Directory, Pool, selection};
use ims_sip::{HeaderName, Request, ServerTransaction, Status};

use crate::Icscf;
use crate::locate::Located;
use crate::refusal::Refusal;

/// The most S-CSCFs that one request is offered to.
pub const MAX_POOLS: usize = 3;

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
            let pool = self.pool_for(&directory, &located, &dead).await?;
            copy.headers_mut().set(HeaderName::ROUTE, format_args!("<{};lr{}>", pool.name, located.params));
            if !self.may_replace(&directory, pool) {
                return Ok(send(Hop::Pool(pool.name.clone()), copy));
            }
            let mut relay = send(Hop::Pool(pool.name.clone()), copy.clone());
            let taken =
                async { while matches!(relay.step(transaction).await, Step::Provisional(_, Status::TRYING)) {} };
            let is_dead = tokio::select! {
                biased;
                () = taken => false,
                () = self.hops.death_of(pool) => true,
            };
            if !is_dead {
                return Ok(relay);
            }
            dead.push(pool);
        }
        Err(Refusal::ScscfSilent)
    }

    /// The pool that the HSS names, unless it is among the `dead` or known to be down. Otherwise one that fits the user.
    pub(crate) async fn pool_for<'a>(
        &self,
        directory: &'a Directory,
        Located { impu, answer, .. }: &Located,
        dead: &[&Pool],
    ) -> Result<&'a Pool, Refusal> {
        match answer.result() {
            ResultCode::Success | ResultCode::UnregisteredService => {}
            ResultCode::IdentityNotRegistered => return Err(Refusal::NotRegistered),
            _ => return Err(Refusal::HssUnavailable),
        }
        if answer.server_name.is_empty() {
            let (wanted, dice) = (answer.server_capabilities.as_ref(), selection::dice_of(impu.as_str()));
            return self.choose(directory, wanted, dead, dice).await.ok_or(Refusal::NoScscfForServices);
        }
        let assigned = directory.pool(&answer.server_name).filter(|pool| !dead.contains(pool));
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
        let lir = LocationInfoRequest { public_identity: impu.to_string(), r#type: kind.into(), originating: false };
        let answer = self.hss.location_info(lir).await.map_err(|_| Refusal::HssUnavailable)?;
        Ok(self.choose(directory, answer.server_capabilities.as_ref(), dead, selection::dice_of(impu.as_str())).await)
    }

    pub(crate) fn may_replace(&self, directory: &Directory, pool: &Pool) -> bool {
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
