//! Storing a call, before its 2xx goes on.

use std::sync::Arc;
use std::time::Duration;

use ims_cscf::{Editor, async_trait};
use ims_identity::Impu;
use ims_sip::{Contact, HeaderName, Method, NameAddr, Request, Response, Status};
use parking_lot::Mutex;
use prost::Message;

use super::ringing::Ring;
use super::{Call, End};
use crate::refusal::Refusal;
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
    /// The served user's phone on each branch.
    devices: Arc<Mutex<Vec<Device>>>,
    /// Digests of the To tags that have been stored. A 2xx comes again until it is acknowledged.
    stored: Vec<u64>,
    ring: Option<Arc<Ring>>,
}

impl Keeper {
    pub fn of_callee(scscf: &Arc<Scscf>, impu: &Impu) -> Self {
        Self { scscf: scscf.clone(), impu: impu.clone(), devices: Arc::default(), stored: Vec::new(), ring: None }
    }

    pub fn of_caller(scscf: &Arc<Scscf>, impu: &Impu, caller: &Device) -> Self {
        let keeper = Self { ring: Some(Arc::new(scscf.ringing.begin(&caller.impi))), ..Self::of_callee(scscf, impu) };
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
        let add = |calls: &mut Vec<Call>| {
            if !calls.iter().any(|known| known.is_same(&call)) {
                // Calls that rang together can all be answered.
                let is_surplus = calls.len() >= 2 * usize::from(scscf.settings.max_calls);
                let ends_at = if is_surplus { (now + GRACE).as_millis() } else { call.ends_at };
                calls.push(Call { ends_at, ..call.clone() });
            }
        };
        scscf.change_calls(&device.impi, add).await?;

        // A deregistration before this reading found no call to release, and one after it finds this.
        if !call.is_registered(&scscf.load(&device.impi).await?) {
            let shorten = |known: &mut Call| known.ends_at = (now + GRACE).as_millis();
            let end = |calls: &mut Vec<Call>| calls.iter_mut().filter(|known| known.is_same(&call)).for_each(shorten);
            scscf.change_calls(&device.impi, end).await?;
        }
        Ok(())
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
            tracing::warn!(peer = "state store", impi = device.impi, %cause, "a call goes on without a record");
        }
    }
}

pub(super) fn target<'a>(mut contacts: impl Iterator<Item = Contact<'a>>) -> Option<String> {
    let uri = contacts.find_map(Contact::address)?.uri();
    (uri.as_str().len() <= MAX_CALL_BYTES / 4).then(|| uri.to_string())
}
