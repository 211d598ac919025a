//! A request for a served user: their servers, and then their contacts (TS 24.229 §5.4.3.3, RFC 5626 §7, RFC 5627 §6).

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::Arc;

use ims_cscf::{Answer, Hop, Relay, Step, header};
use ims_cx::SessionCase;
use ims_sip::{HeaderName, Method, NameAddr, Request, ServerTransaction, Status, Uri};

use super::Pass;
use super::route::Device;
use super::served::Served;
use crate::dialog::Keeper;
use crate::record::Binding;
use crate::refusal::Refusal;
use crate::{Scscf, gruu};

/// The most devices that one request is forked to.
const MAX_DEVICES: usize = 32;

/// One device, and the bindings by which it has yet to be tried. Only one with several flows has more than one.
struct Target<'a> {
    device: Device,
    q: u16,
    flows: VecDeque<&'a Binding>,
}

impl Scscf {
    pub(super) async fn terminate(
        self: &Arc<Self>,
        transaction: &ServerTransaction,
        mut request: Request,
    ) -> Result<Answer, Refusal> {
        request.headers_mut().remove(HeaderName::ROUTE);
        let served = self.callee(&request.uri()).await?;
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
        for impu in self.cscf.identities_of(target) {
            match self.served(&impu).await {
                Err(Refusal::UnknownUser) => {}
                Ok(served) if served.is_barred => break,
                outcome => return outcome,
            }
        }
        Err(Refusal::UnknownUser)
    }
}

impl Pass<'_> {
    /// Devices with the same `q` ring together, and the next lower when all of those have failed (RFC 3261 §16.6).
    pub(super) async fn fork(&self) -> Result<Answer, Refusal> {
        let mut waiting = self.targets().await?;
        let keeper = Keeper::of_callee(self.scscf, &self.served.impu);
        let (mut relay, mut branches) = (Relay::new(&self.scscf.cscf).with_editor(keeper.clone()), Vec::new());
        let mut starting = next_group(&mut waiting);
        loop {
            for mut target in starting.drain(..) {
                let Some(binding) = target.flows.pop_front() else { continue };
                keeper.add_branch(&target.device);
                relay.add(self.scscf.hops.branch(self.copy_for_contact(&target.device, binding), Hop::Routed));
                branches.push(Some(target).filter(|target| !target.flows.is_empty()));
            }
            if waiting.is_empty() && branches.iter().all(Option::is_none) {
                return Ok(relay.into());
            }
            match relay.step(self.transaction).await {
                _ if relay.is_closed() => return Ok(relay.into()),
                Step::Failed(branch, status) => {
                    let target = branches.get_mut(branch).and_then(Option::take);
                    starting.extend(target.filter(|_| is_flow_failure(status)));
                }
                Step::Exhausted => starting = next_group(&mut waiting),
                Step::Provisional(..) | Step::Answered => {}
            }
        }
    }

    /// The most wanted first. It is never empty.
    async fn targets(&self) -> Result<Vec<Target<'_>>, Refusal> {
        let (scscf, uri, now) = (self.scscf, self.request.uri(), self.scscf.cscf.context.clock.now());
        let wanted = gruu::Wanted::of(&scscf.cscf, &uri);
        let (mut targets, mut is_busy) = (Vec::<Target<'_>>::new(), false);
        for (impi, set) in &self.served.sets {
            let bindings: Vec<_> = set.normal_bindings(now).filter(|it| wanted.is(it, &scscf.cscf.domain)).collect();
            if !bindings.is_empty() && self.request.method() == Method::Invite && !scscf.has_room_for_call(impi).await?
            {
                is_busy = true;
                continue;
            }
            // A refresh moves a binding to the end, so the flow that last proved itself is tried first.
            for binding in bindings.into_iter().rev() {
                let (contact, q) = (binding.id(), binding.address().and_then(|it| it.q()).unwrap_or(1000));
                match targets.iter_mut().find(|it| it.device.contact == contact && it.device.impi == *impi) {
                    Some(target) => target.flows.push_back(binding),
                    None => targets.push(Target {
                        device: Device { impi: impi.clone(), contact },
                        q,
                        flows: [binding].into(),
                    }),
                }
            }
        }
        targets.sort_by_key(|target| Reverse(target.q));
        targets.truncate(MAX_DEVICES);
        match (targets.is_empty(), wanted) {
            (false, _) => Ok(targets),
            _ if is_busy => Err(Refusal::Busy),
            // RFC 5627 §6.1: a public GRUU outlasts its registration, and a temporary one does not.
            (true, gruu::Wanted::Temporary(_)) => Err(Refusal::UnknownUser),
            (true, _) => Err(Refusal::NotRegistered),
        }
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

fn next_group<'a>(waiting: &mut Vec<Target<'a>>) -> Vec<Target<'a>> {
    let size = waiting.iter().take_while(|target| target.q == waiting[0].q).count();
    waiting.drain(..size).collect()
}

/// Whether the way to the device has failed, and not the device itself answered.
fn is_flow_failure(status: Status) -> bool {
    [Status::FLOW_FAILED, Status::REQUEST_TIMEOUT, Status::SERVICE_UNAVAILABLE, Status::SERVER_TIMEOUT]
        .contains(&status)
}
