//! A request for a served user: their servers, and then their contacts (TS 24.229 §5.4.3.3, RFC 5626 §7, RFC 5627 §6).

use std::cmp::Reverse;
use std::sync::Arc;

use ims_cscf::{Answer, Hop, Relay, header};
use ims_cx::SessionCase;
use ims_sip::{HeaderName, Method, NameAddr, Request, ServerTransaction, Uri};
use tokio::time::{Instant, timeout_at};

use super::Pass;
use super::route::Device;
use super::served::Served;
use crate::dialog::Keeper;
use crate::forking::{Search, Target};
use crate::lookup::Registered;
use crate::preferences::{Disposition, Preferences};
use crate::record::Binding;
use crate::refusal::Refusal;
use crate::{Scscf, gruu};

/// The most devices that one request is forked to.
const MAX_DEVICES: usize = 32;

impl Scscf {
    pub(super) async fn terminate(
        self: &Arc<Self>,
        transaction: &ServerTransaction,
        mut request: Request,
    ) -> Result<Answer, Refusal> {
        request.headers_mut().remove(HeaderName::ROUTE);
        let served = self.callee(&request.uri()).await.map_err(Refusal::for_caller)?;
        let case = match served.is_registered {
            true => SessionCase::TerminatingRegistered,
            false => SessionCase::TerminatingUnregistered,
        };
        let directory = self.cscf.current_directory();
        let before = request.headers().list(HeaderName::RECORD_ROUTE).next().and_then(|hop| NameAddr::parse(hop).ok());
        let follows_cscf = before.is_some_and(|hop| ims_cscf::pool_of(&directory, &hop.uri()).is_some());
        Pass { scscf: self, transaction, request, served, case, caller: None, follows_cscf }.run(None).await
    }

    /// To a caller, a barred identity does not exist.
    async fn callee(self: &Arc<Self>, target: &Uri<'_>) -> Result<Served, Refusal> {
        let mut refusal = Refusal::UnknownUser;
        for impu in self.cscf.identities_of(target) {
            match self.served(&impu).await {
                Err(Refusal::UnknownUser) => {}
                // The I-CSCF could not ask the HSS either, so a less likely identity may be the registered one.
                Err(outage @ Refusal::HssUnavailable(_)) => refusal = outage,
                Ok(served) if served.is_barred => return Err(Refusal::UnknownUser),
                outcome => return outcome,
            }
        }
        Err(refusal)
    }
}

impl Pass<'_> {
    /// Sends the request to the user's devices, for as long as the [`Search`] has something to decide.
    pub(super) async fn fork(&self) -> Result<Answer, Refusal> {
        let (disposition, is_invite) = (Disposition::of(&self.request), self.request.method() == Method::Invite);
        let mut search = Search::new(self.targets().await?, disposition, is_invite);
        let keeper = Keeper::of_callee(self.scscf, &self.served);
        let mut relay = Relay::new(&self.scscf.cscf).with_editor(keeper.clone());
        loop {
            let now = Instant::now();
            let orders = search.decide(relay.is_closed(), now);
            orders.abandon.into_iter().for_each(|branch| relay.abandon(branch));
            for (device, binding) in orders.start {
                keeper.add_branch(&device);
                relay.add(self.scscf.hops.branch(self.copy_for_contact(&device, binding), Hop::Routed));
            }
            if search.is_settled() {
                return Ok(relay.into());
            }
            let step = match search.next_deadline(now) {
                Some(deadline) => timeout_at(deadline, relay.step(self.transaction)).await.ok(),
                None => Some(relay.step(self.transaction).await),
            };
            step.into_iter().for_each(|step| search.observe(step));
        }
    }

    /// The most wanted first, and of equals the one that registered last. It is never empty.
    async fn targets(&self) -> Result<Vec<Target<'_>>, Refusal> {
        let (scscf, uri, now) = (self.scscf, self.request.uri(), self.scscf.cscf.context.clock.now());
        let wanted = gruu::Wanted::of(&scscf.cscf, &uri);
        let (mut bindings, mut contacts) = (Vec::new(), Vec::new());
        for Registered { impi, set, .. } in &self.served.sets {
            for binding in set.normal_bindings(now).filter(|it| wanted.is(it, &scscf.cscf.domain)) {
                let Some(contact) = binding.address() else { continue };
                bindings.push((impi, binding));
                contacts.push(contact);
            }
        }
        if bindings.is_empty() {
            // RFC 5627 §6.1: a public GRUU outlasts its registration, and a temporary one does not.
            let is_temporary = matches!(wanted, gruu::Wanted::Temporary(_));
            return Err(if is_temporary { Refusal::UnknownUser } else { Refusal::NotRegistered });
        }

        let (ranks, mut targets) = (Preferences::of(&self.request)?.rank(&contacts), Vec::<Target<'_>>::new());
        // A refresh moves a binding to the end, so the flow that last proved itself is tried first.
        for ((impi, binding), rank) in bindings.into_iter().zip(ranks).rev() {
            let (Some(rank), contact) = (rank, binding.id()) else { continue };
            match targets.iter_mut().find(|it| it.device.contact == contact && it.device.impi == *impi) {
                Some(target) => target.flows.push_back(binding),
                None => targets.push(Target {
                    device: Device { impi: impi.clone(), contact },
                    rank,
                    flows: [binding].into(),
                }),
            }
        }
        if targets.is_empty() {
            return Err(Refusal::NoMatchingContact);
        }
        for user in self.served.sets.iter().filter(|_| self.request.method() == Method::Invite) {
            let impi = &user.impi;
            if targets.iter().any(|it| it.device.impi == *impi) && !scscf.has_room_for_call(user).await? {
                targets.retain(|it| it.device.impi != *impi);
            }
        }
        targets.sort_by_key(|target| Reverse(target.rank));
        targets.truncate(MAX_DEVICES);
        if targets.is_empty() { Err(Refusal::Busy) } else { Ok(targets) }
    }

    fn copy_for_contact(&self, device: &Device, binding: &Binding) -> Request {
        let mut copy = self.copy(Some(device), !binding.path.is_empty());
        if let Some(contact) = binding.address() {
            copy.set_uri(contact.uri());
        }
        let headers = copy.headers_mut();
        headers.set(header::P_CALLED_PARTY_ID, format_args!("<{}>", self.request.uri()));
        headers.remove(HeaderName::ROUTE);
        binding.path.iter().for_each(|hop| headers.append(HeaderName::ROUTE, hop));
        copy
    }
}
