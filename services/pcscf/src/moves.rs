//! Following a phone to its next connection, or its next port in a NAT.
//!
//! A dialog's route set cannot change, so its token keeps naming the flow that the dialog began on. Each REGISTER
//! therefore leaves its own token in the store, under a name for the device that the dialog's token has as well.

use std::time::Duration;

use ims_identity::Impi;
use ims_runtime::UnixTime;
use ims_sip::{Contact, Request};
use ims_store::{Change, Record, StoreError, Update};

use crate::Pcscf;
use crate::accepted::Accepted;
use crate::flow::{FlowToken, digest};
use crate::phone::Intent;

/// How long a flow is known after its registration, for the last BYE and NOTIFY.
const CLOSING: Duration = Duration::from_secs(32);

impl Record for FlowToken {
    const KIND: &'static str = "flow";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
    const REBUILDABLE: bool = true;
}

/// What a phone's REGISTERs have in common: its instance and `reg-id` (RFC 5626), or else their Call-ID.
pub fn device(register: &Request, impi: &Impi, intent: Intent) -> u64 {
    let mut contacts = register.contacts().filter_map(Contact::address).map(|it| it.params());
    let instance = contacts.find_map(|params| Some((params.get("+sip.instance")?, params.get("reg-id"))));
    let (name, flow) = instance.unwrap_or((register.call_id(), None));
    digest(&format!("{impi} {} {name} {}", intent.is_emergency, flow.unwrap_or_default()))
}

impl Pcscf {
    /// After a 200 to a REGISTER has been recorded.
    pub(crate) async fn note_flow(&self, accepted: &Accepted<'_>) -> Result<(), StoreError> {
        let token = accepted.token;
        if token.device == 0 || accepted.request.contacts().next().is_none() {
            return Ok(());
        }
        let time = match accepted.granted() {
            Some((_, time)) => time,
            None => {
                let found = self.associations.at(accepted.phone.place()).await?;
                if found.registrations().any(|it| it.device == token.device) {
                    return Ok(());
                }
                Duration::ZERO
            }
        };
        self.flows.put(&key(token.device), Change::put(token).ttl(time + CLOSING)).await
    }

    /// The network has made a device's registration end at `end`. `is_meant` tells its flow from a later one.
    pub(crate) async fn end_flow(
        &self,
        device: u64,
        end: UnixTime,
        is_meant: impl Fn(&FlowToken) -> bool,
    ) -> Result<(), StoreError> {
        let ttl = end.since(self.cscf.context.clock.now()) + CLOSING;
        let close = |token: Option<FlowToken>| {
            Ok(token.filter(&is_meant).map_or(Update::Keep(()), |it| Update::Write(Change::put(it).ttl(ttl), ())))
        };
        if device == 0 { Ok(()) } else { self.flows.update(&key(device), close).await }
    }

    /// The S-CSCF has a registration until `end` with this token in its Path, and the store may have lost that flow.
    pub(crate) async fn restore_flow(&self, token: &FlowToken, end: UnixTime) -> Result<(), StoreError> {
        let ttl = end.since(self.cscf.context.clock.now()) + CLOSING;
        let restore = |stored: Option<FlowToken>| {
            Ok(match stored.is_some_and(|it| it.issued() >= token.issued()) {
                true => Update::Keep(()),
                false => Update::Write(Change::put(token.clone()).ttl(ttl), ()),
            })
        };
        if token.device == 0 { Ok(()) } else { self.flows.update(&key(token.device), restore).await }
    }

    /// A Path is renewed by each REGISTER, so only a dialog's token can be out of date.
    pub(crate) async fn newest_flow(&self, token: FlowToken) -> Result<FlowToken, StoreError> {
        if token.device == 0 || token.is_from_path() {
            return Ok(token);
        }
        let key = key(token.device);
        let stored = self.flows.get(&key).await?.record;
        // A store that has gone back in time can have a flow that the phone had left before the dialog began.
        let has_lost_writes = self.flows.epoch(&key).loss_at().is_some();
        Ok(match stored.filter(|it| !has_lost_writes || it.issued() >= token.issued()) {
            Some(newest) => token.moved_to(newest),
            None => token,
        })
    }
}

fn key(device: u64) -> String {
    format!("{device:016x}")
}
