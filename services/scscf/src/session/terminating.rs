//! Accepts a request for a served user, and forks it to their contacts (TS 24.229 §5.4.3.3, RFC 5626 §7, RFC 5627 §6).

use std::cmp::Reverse;

use ims_cscf::{Answer, Cscf, Hop, Relay, header};
use ims_cx::SessionCase;
use ims_sip::{HeaderName, Method, NameAddr, Request, Uri};
use tokio::time::{Instant, timeout_at};

use super::forking::{Fork, Target};
use super::preferences::{Disposition, Preferences};
use crate::dialog::DialogTracker;
use crate::forwarding::{Inbound, InitialRequest};
use crate::location::{LocationService, RegisteredUser, ServedUser};
use crate::record::Binding;
use crate::route::Device;
use crate::{Refusal, Result, gruu};

/// The most devices that one request is forked to.
const MAX_DEVICES: usize = 32;

pub async fn accept(mut inbound: Inbound<'_>) -> Result<InitialRequest<'_>> {
    let (cscf, request) = (&inbound.forwarder.config.cscf, &mut inbound.request);
    request.headers_mut().remove(HeaderName::ROUTE);
    let served = callee(cscf, &inbound.forwarder.location, &request.uri()).await.map_err(Refusal::for_caller)?;
    let case = match served.is_registered {
        true => SessionCase::TerminatingRegistered,
        false => SessionCase::TerminatingUnregistered,
    };
    let directory = cscf.current_directory();
    let before = request.headers().list(HeaderName::RECORD_ROUTE).next().and_then(|hop| NameAddr::parse(hop).ok());
    let follows_cscf = before.is_some_and(|hop| ims_cscf::pool_of(&directory, &hop.uri()).is_some());
    Ok(InitialRequest { follows_cscf, ..InitialRequest::new(inbound, served, case) })
}

/// To a caller, a barred identity does not exist.
async fn callee(cscf: &Cscf, location: &LocationService, target: &Uri<'_>) -> Result<ServedUser> {
    let mut refusal = Refusal::UnknownUser;
    for impu in cscf.identities_of(target) {
        match location.served_user(&impu).await {
            Err(Refusal::UnknownUser) => {}
            // The I-CSCF could not ask the HSS either, so a less likely identity may be the registered one.
            Err(outage @ Refusal::HssUnavailable(_)) => refusal = outage,
            Ok(served) if served.is_barred => return Err(Refusal::UnknownUser),
            served => return served,
        }
    }
    Err(refusal)
}

/// Sends the request to the user's devices, for as long as the [`Fork`] has something to decide.
pub(super) async fn fork(initial: &InitialRequest<'_>) -> Result<Answer> {
    let (disposition, is_invite) = (Disposition::of(&initial.request), initial.request.method() == Method::Invite);
    let mut fork = Fork::new(targets(initial).await?, disposition, is_invite);
    let tracker = DialogTracker::of_callee(&initial.forwarder.calls, &initial.served);
    let mut relay = Relay::new(&initial.forwarder.config.cscf).with_editor(tracker.clone());
    loop {
        let now = Instant::now();
        let actions = fork.decide(relay.is_closed(), now);
        actions.abandon.into_iter().for_each(|branch| relay.abandon(branch));
        for (device, binding) in actions.start {
            tracker.add_branch(&device);
            relay.add(initial.forwarder.hops.branch(copy_for_contact(initial, &device, binding), Hop::Routed));
        }
        if fork.is_settled() {
            return Ok(relay.into());
        }
        let step = match fork.next_deadline(now) {
            Some(deadline) => timeout_at(deadline, relay.step(initial.transaction)).await.ok(),
            None => Some(relay.step(initial.transaction).await),
        };
        step.into_iter().for_each(|step| fork.observe(step));
    }
}

/// The devices by rank, and within a rank the one that registered last first. The list is never empty.
async fn targets<'a>(initial: &'a InitialRequest<'_>) -> Result<Vec<Target<'a>>> {
    let (config, uri, now) = (&initial.forwarder.config, initial.request.uri(), initial.forwarder.config.now());
    let wanted = gruu::Wanted::of(&config.cscf, &uri);
    let (mut bindings, mut contacts) = (Vec::new(), Vec::new());
    for RegisteredUser { impi, set, .. } in &initial.served.sets {
        for binding in set.normal_bindings(now).filter(|it| wanted.is(it, &config.cscf.domain)) {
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

    let (ranks, mut targets) = (Preferences::of(&initial.request)?.rank(&contacts), Vec::<Target<'_>>::new());
    // A refresh moves a binding to the end, so the flow that was refreshed last is tried first.
    for ((impi, binding), rank) in bindings.into_iter().zip(ranks).rev() {
        let Some(rank) = rank else { continue };
        let device = Device { impi: impi.clone(), contact: binding.id() };
        match targets.iter_mut().find(|it| it.device == device) {
            Some(target) => target.flows.push_back(binding),
            None => targets.push(Target { device, rank, flows: [binding].into() }),
        }
    }
    if targets.is_empty() {
        return Err(Refusal::NoMatchingContact);
    }
    for user in initial.served.sets.iter().filter(|_| initial.request.method() == Method::Invite) {
        let impi = &user.impi;
        if targets.iter().any(|it| it.device.impi == *impi) && !initial.forwarder.calls.has_room(user).await? {
            targets.retain(|it| it.device.impi != *impi);
        }
    }
    targets.sort_by_key(|target| Reverse(target.rank));
    targets.truncate(MAX_DEVICES);
    if targets.is_empty() { Err(Refusal::Busy) } else { Ok(targets) }
}

fn copy_for_contact(initial: &InitialRequest<'_>, device: &Device, binding: &Binding) -> Request {
    let mut copy = initial.copy(Some(device), !binding.path.is_empty());
    if let Some(contact) = binding.address() {
        copy.set_uri(contact.uri());
    }
    let headers = copy.headers_mut();
    headers.set(header::P_CALLED_PARTY_ID, format_args!("<{}>", initial.request.uri()));
    headers.remove(HeaderName::ROUTE);
    binding.path.iter().for_each(|hop| headers.append(HeaderName::ROUTE, hop));
    copy
}
