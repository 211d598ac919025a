//! The dialog tracker: stores a call before its 2xx is forwarded.

use std::sync::Arc;
use std::time::Duration;

use ims_cscf::{Editor, async_trait};
use ims_identity::{Impi, Impu};
use ims_runtime::UnixTime;
use ims_sip::{HeaderName, Method, NameAddr, Request, Response, Status};
use ims_store::{Change, Revision, Swap};
use parking_lot::Mutex;
use prost::Message;

use super::calls::{CallRecords, MAX_CALL_BYTES, RingingCall, remote_target};
use crate::location::ServedUser;
use crate::record::{Call, Calls, Party, UserRecord};
use crate::route::{Device, DialogToken};
use crate::{Refusal, Result, stable_hash};

/// The most dialogs that are stored for one forked INVITE.
const MAX_DIALOGS: usize = 8;
/// A call that is answered after a deregistration, or above the limit, is released after this time for its ACK.
const GRACE: Duration = Duration::from_secs(1);

/// Sees the responses to an initial request from or to a served user's phone.
#[derive(Clone)]
pub struct DialogTracker {
    records: Arc<CallRecords>,
    impu: Impu,
    /// The revisions of the records in which the request found its phones registered.
    revisions: Vec<(Impi, Revision)>,
    /// The served user's phone on each branch.
    devices: Arc<Mutex<Vec<Device>>>,
    /// Hashes of the To tags that have been stored. A 2xx is retransmitted until it is acknowledged.
    stored: Vec<u64>,
    ring: Option<Arc<RingingCall>>,
}

impl DialogTracker {
    pub fn of_callee(records: &Arc<CallRecords>, served: &ServedUser) -> Self {
        let (impu, revisions) =
            (served.impu.clone(), served.sets.iter().map(|it| (it.impi.clone(), it.revision)).collect());
        Self { records: records.clone(), impu, revisions, devices: Arc::default(), stored: Vec::new(), ring: None }
    }

    pub fn of_caller(records: &Arc<CallRecords>, served: &ServedUser, caller: &Device) -> Self {
        let tracker =
            Self { ring: Some(Arc::new(records.ringing.begin(&caller.impi))), ..Self::of_callee(records, served) };
        tracker.add_branch(caller);
        tracker
    }

    pub fn add_branch(&self, device: &Device) {
        self.devices.lock().push(device.clone());
    }

    async fn store(&self, device: &Device, invite: &Request, ok: &Response) -> Result<()> {
        let (config, now) = (&self.records.config, self.records.config.now());
        let mut route: Vec<_> = invite.headers().list(HeaderName::RECORD_ROUTE).map(String::from).collect();
        let recorded: Vec<_> = ok.headers().list(HeaderName::RECORD_ROUTE).collect();
        // Read from its end, the Record-Route of the 2xx has the hops before us, our own entry, and the hops after us.
        let mut from_us = recorded.into_iter().rev().skip(route.len()).map(String::from);
        let (own, mut to_callee) = (from_us.next().unwrap_or_default(), from_us.collect::<Vec<_>>());
        // Our BYE to a trunk or a server goes by our own entry, which holds the address that reaches it.
        let token =
            NameAddr::parse(&own).ok().and_then(|own| DialogToken::open(&config.cscf, &own.uri(), invite.call_id()));
        for (hops, towards_callee) in [(&mut route, false), (&mut to_callee, true)] {
            if token.as_ref().is_some_and(|token| token.far_end(towards_callee).is_some()) {
                hops.insert(0, own.clone());
            }
        }
        let party = |address: NameAddr<'_>, target: Option<String>, route| Party {
            address: address.to_string(),
            target: target.unwrap_or_default(),
            route,
        };
        let call = Call {
            call_id: invite.call_id().into(),
            caller: party(invite.from(), remote_target(invite.contacts()), route),
            callee: party(ok.to(), remote_target(ok.contacts()), to_callee),
            impu: self.impu.to_string(),
            contact: device.contact,
            ends_at: (now + config.settings.max_call_time).as_millis(),
        };
        if call.encoded_len() > MAX_CALL_BYTES {
            return Err(Refusal::Malformed("its headers are too long"));
        }
        let count =
            if self.store_alone(&device.impi, &call).await? { 1 } else { self.add(&device.impi, &call).await? };
        if count >= config.settings.max_calls.into() {
            let mark = |record: &mut UserRecord| {
                record.user.has_reached_call_limit = !record.user.registrations.is_empty();
            };
            Box::pin(self.records.restoration.users.change(&device.impi, mark)).await?;
        }
        Ok(())
    }

    /// The usual case, in one command: the user has no other call, and their record is as the INVITE found it.
    async fn store_alone(&self, impi: &Impi, call: &Call) -> Result<bool> {
        let Some(&(_, registered)) = self.revisions.iter().find(|(other, _)| other == impi) else { return Ok(false) };
        let calls = Calls { calls: vec![call.clone()] };
        let change = Change::put(&calls).timer(UnixTime::from_millis(call.ends_at));
        let change = call.dialog_id().map_or(change, |name| change.named(name));
        let (calls, users) = (&self.records.table, &self.records.restoration.users.table);
        Ok(calls.swap_guarded_by(impi.as_str(), Revision::ABSENT, change, users, registered).await? == Swap::Done)
    }

    /// Returns how many calls the user then has.
    async fn add(&self, impi: &Impi, call: &Call) -> Result<usize> {
        let (records, config) = (&self.records, &self.records.config);
        let soon = (config.now() + GRACE).as_millis();
        let add = |calls: &mut Vec<Call>| {
            if !calls.iter().any(|known| known.is_same(call)) {
                // Calls that rang together can all be answered.
                let is_surplus = calls.len() >= 2 * usize::from(config.settings.max_calls);
                calls.push(Call { ends_at: if is_surplus { soon } else { call.ends_at }, ..call.clone() });
            }
        };
        let count = records.change(impi.as_str(), add).await?;

        // A deregistration before this read found no call to release, so it is done here. One after it finds the call.
        // The store may also have lost the registration while the call rang.
        let owner = match records.restoration.record_for(impi, &self.impu).await {
            Err(Refusal::Elsewhere) => return Ok(count),
            owner => owner?,
        };
        if !call.is_registered(&owner) {
            let shorten = |known: &mut Call| known.ends_at = soon;
            let end = |calls: &mut Vec<Call>| calls.iter_mut().filter(|known| known.is_same(call)).for_each(shorten);
            records.change(impi.as_str(), end).await?;
        }
        Ok(count)
    }
}

#[async_trait]
impl Editor for DialogTracker {
    async fn edit(&mut self, request: &Request, branch: usize, response: &mut Response) {
        // RFC 5626 §11.5: a 430 is for the registrar alone.
        if response.status() == Status::FLOW_FAILED {
            response.set_status(Status::TEMPORARILY_UNAVAILABLE);
        }
        if request.method() != Method::Invite || !response.status().is_success() {
            return;
        }
        self.ring = None;
        let (tag, device) = (stable_hash(response.to().tag()), self.devices.lock().get(branch).cloned());
        let Some(device) = device.filter(|_| !self.stored.contains(&tag) && self.stored.len() < MAX_DIALOGS) else {
            return;
        };
        self.stored.push(tag);
        // The callee has answered, so the 2xx is forwarded even if the network will be unable to release the call.
        if let Err(cause) = self.store(&device, request, response).await {
            tracing::warn!(peer = "state store", impi = %device.impi, %cause, "a call continues, but could not be stored");
        }
    }
}
