//! Storing a call, before its 2xx goes on.

use std::sync::Arc;
use std::time::Duration;

use ims_cscf::{Editor, async_trait};
use ims_identity::{Impi, Impu};
use ims_runtime::UnixTime;
use ims_sip::{Contact, HeaderName, Method, NameAddr, Request, Response, Status};
use ims_store::{Change, Revision, Swap};
use parking_lot::Mutex;
use prost::Message;

use super::ringing::Ring;
use crate::draft::Draft;
use crate::record::{Call, Calls, End};
use crate::refusal::Refusal;
use crate::session::Served;
use crate::session::route::Device;
use crate::{Scscf, digest_of};

/// A larger call goes unstored, so that a peer's headers cannot fill the user's record.
const MAX_CALL_BYTES: usize = 8 << 10;
/// Of the dialogs that one INVITE makes.
const MAX_DIALOGS: usize = 8;
/// How long a call that was answered too late for its registration lasts: time for its ACK.
const GRACE: Duration = Duration::from_secs(1);

/// Sees the responses to a request in the pass beside a phone.
#[derive(Clone)]
pub struct Keeper {
    scscf: Arc<Scscf>,
    impu: Impu,
    /// The revisions of the records in which the request found its phones registered.
    revisions: Vec<(Impi, Revision)>,
    /// The served user's phone on each branch.
    devices: Arc<Mutex<Vec<Device>>>,
    /// Digests of the To tags that have been stored. A 2xx comes again until it is acknowledged.
    stored: Vec<u64>,
    ring: Option<Arc<Ring>>,
}

impl Keeper {
    pub fn of_callee(scscf: &Arc<Scscf>, served: &Served) -> Self {
        let (impu, revisions) =
            (served.impu.clone(), served.sets.iter().map(|it| (it.impi.clone(), it.revision)).collect());
        Self { scscf: scscf.clone(), impu, revisions, devices: Arc::default(), stored: Vec::new(), ring: None }
    }

    pub fn of_caller(scscf: &Arc<Scscf>, served: &Served, caller: &Device) -> Self {
        let keeper = Self { ring: Some(Arc::new(scscf.ringing.begin(&caller.impi))), ..Self::of_callee(scscf, served) };
        keeper.add_branch(caller);
        keeper
    }

    pub fn add_branch(&self, device: &Device) {
        self.devices.lock().push(device.clone());
    }

    async fn store(&self, device: &Device, invite: &Request, ok: &Response) -> Result<(), Refusal> {
        let (scscf, now) = (&self.scscf, self.scscf.cscf.context.clock.now());
        let mut route: Vec<_> = invite.headers().list(HeaderName::RECORD_ROUTE).map(String::from).collect();
        let recorded: Vec<_> = ok.headers().list(HeaderName::RECORD_ROUTE).collect();
        // Read from its end, it has the hops before us, ourselves, and the hops after us.
        let mut from_us = recorded.into_iter().rev().skip(route.len()).map(String::from);
        let (own, mut onward) = (from_us.next().unwrap_or_default(), from_us.collect::<Vec<_>>());
        // Our BYE to a trunk or a server goes by our own entry, which holds the address that reaches it.
        let token = NameAddr::parse(&own).ok().and_then(|own| scscf.dialog_token(&own.uri(), invite.call_id()));
        for (hops, towards_callee) in [(&mut route, false), (&mut onward, true)] {
            if token.as_ref().is_some_and(|token| token.far_end(towards_callee).is_some()) {
                hops.insert(0, own.clone());
            }
        }
        let call = Call {
            call_id: invite.call_id().into(),
            caller: End {
                address: invite.from().to_string(),
                target: target(invite.contacts()).unwrap_or_default(),
                route,
            },
            callee: End {
                address: ok.to().to_string(),
                target: target(ok.contacts()).unwrap_or_default(),
                route: onward,
            },
            impu: self.impu.to_string(),
            contact: device.contact,
            ends_at: (now + scscf.settings.max_call_time).as_millis(),
        };
        if call.encoded_len() > MAX_CALL_BYTES {
            return Err(Refusal::Malformed("its headers are too long"));
        }
        let count =
            if self.store_alone(&device.impi, &call).await? { 1 } else { self.add(&device.impi, &call).await? };
        if count >= scscf.settings.max_calls.into() {
            let mark = |draft: &mut Draft| {
                draft.user.has_reached_call_limit = !draft.user.registrations.is_empty();
                Ok(())
            };
            Box::pin(scscf.edit(&device.impi, mark)).await?;
        }
        Ok(())
    }

    /// The usual case, in one command: the user has no other call, and their record is as the INVITE found it.
    async fn store_alone(&self, impi: &Impi, call: &Call) -> Result<bool, Refusal> {
        let Some(&(_, registered)) = self.revisions.iter().find(|(other, _)| other == impi) else { return Ok(false) };
        let calls = Calls { calls: vec![call.clone()] };
        let change = Change::put(&calls).timer(UnixTime::from_millis(call.ends_at));
        let change = call.name().map_or(change, |name| change.named(name));
        let Scscf { calls, users, .. } = &*self.scscf;
        Ok(calls.swap_guarded_by(impi.as_str(), Revision::ABSENT, change, users, registered).await? == Swap::Done)
    }

    /// Returns how many calls the user then has.
    async fn add(&self, impi: &Impi, call: &Call) -> Result<usize, Refusal> {
        let scscf = &self.scscf;
        let soon = (scscf.cscf.context.clock.now() + GRACE).as_millis();
        let add = |calls: &mut Vec<Call>| {
            if !calls.iter().any(|known| known.is_same(call)) {
                // Calls that rang together can all be answered.
                let is_surplus = calls.len() >= 2 * usize::from(scscf.settings.max_calls);
                calls.push(Call { ends_at: if is_surplus { soon } else { call.ends_at }, ..call.clone() });
            }
        };
        let count = scscf.change_calls(impi.as_str(), add).await?;

        // A deregistration before this reading found no call to release, and one after it finds this. The store may also
        // have lost the registration while the call rang.
        let owner = match scscf.record_for(impi, &self.impu).await {
            Err(Refusal::Elsewhere) => return Ok(count),
            owner => owner?,
        };
        if !call.is_registered(&owner) {
            let shorten = |known: &mut Call| known.ends_at = soon;
            let end = |calls: &mut Vec<Call>| calls.iter_mut().filter(|known| known.is_same(call)).for_each(shorten);
            scscf.change_calls(impi.as_str(), end).await?;
        }
        Ok(count)
    }
}

#[async_trait]
impl Editor for Keeper {
    async fn edit(&mut self, request: &Request, branch: usize, response: &mut Response) {
        // RFC 5626 §11.5: a 430 is for the registrar alone.
        if response.status() == Status::FLOW_FAILED {
            response.set_status(Status::TEMPORARILY_UNAVAILABLE);
        }
        if request.method() != Method::Invite || !response.status().is_success() {
            return;
        }
        self.ring = None;
        let (tag, device) = (digest_of(response.to().tag()), self.devices.lock().get(branch).cloned());
        let Some(device) = device.filter(|_| !self.stored.contains(&tag) && self.stored.len() < MAX_DIALOGS) else {
            return;
        };
        self.stored.push(tag);
        // The callee has picked up. To drop the 2xx would be worse than a call that the network cannot end.
        if let Err(cause) = self.store(&device, request, response).await {
            tracing::warn!(peer = "state store", impi = %device.impi, %cause, "a call goes on without a record");
        }
    }
}

pub(super) fn target<'a>(mut contacts: impl Iterator<Item = Contact<'a>>) -> Option<String> {
    let uri = contacts.find_map(Contact::address)?.uri();
    (uri.as_str().len() <= MAX_CALL_BYTES / 4).then(|| uri.to_string())
}
