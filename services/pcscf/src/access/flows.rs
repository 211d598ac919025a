//! Follows a phone to its next connection, or its next port in a NAT.
//!
//! A dialog's route set cannot change, so its token keeps naming the flow that the dialog began on. Each REGISTER
//! therefore stores its own token under a device id, which the dialog's token has as well.

use std::time::Duration;

use ims_identity::Impi;
use ims_runtime::{Clock, UnixTime};
use ims_sip::{Contact, Request};
use ims_store::{Change, Record, StoreError, Table, Update};

use crate::phone::{RegisterIntent, digest};
use crate::stored::FlowToken;

/// How long a flow is known after its registration, for the last BYE and NOTIFY.
const CLOSING: Duration = Duration::from_secs(32);

impl Record for FlowToken {
    const KIND: &'static str = "flow";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
    const REBUILDABLE: bool = true;
}

/// The device id: a digest of the instance and `reg-id` (RFC 5626), or else of the REGISTER's Call-ID.
pub fn device(register: &Request, impi: &Impi, intent: RegisterIntent) -> u64 {
    let mut contacts = register.contacts().filter_map(Contact::address).map(|it| it.params());
    let instance = contacts.find_map(|params| Some((params.get("+sip.instance")?, params.get("reg-id"))));
    let (name, flow) = instance.unwrap_or((register.call_id(), None));
    digest(&format!("{impi} {} {name} {}", intent.is_emergency, flow.unwrap_or_default()))
}

/// The newest flow of each device whose flow can change.
pub struct Flows {
    pub table: Table<FlowToken>,
    pub clock: Clock,
}

impl Flows {
    /// Stores the flow of a REGISTER that was accepted for `time`.
    pub async fn put(&self, token: &FlowToken, time: Duration) -> Result<(), StoreError> {
        self.table.put(&id(token.device), Change::put(token).ttl(time + CLOSING)).await
    }

    /// Shortens a device's flow to `end`, when the network has ended its registration. `is_meant` excludes a later
    /// flow.
    pub async fn end(
        &self,
        device: u64,
        end: UnixTime,
        is_meant: impl Fn(&FlowToken) -> bool,
    ) -> Result<(), StoreError> {
        let ttl = end.since(self.clock.now()) + CLOSING;
        let close = |token: Option<FlowToken>| {
            Ok(token.filter(&is_meant).map_or(Update::Keep(()), |it| Update::Write(Change::put(it).ttl(ttl), ())))
        };
        if device == 0 { Ok(()) } else { self.table.update(&id(device), close).await }
    }

    /// Stores the token from a Path that the S-CSCF has until `end`, unless the store has a newer flow.
    pub async fn restore(&self, token: &FlowToken, end: UnixTime) -> Result<(), StoreError> {
        let ttl = end.since(self.clock.now()) + CLOSING;
        let restore = |stored: Option<FlowToken>| {
            Ok(match stored.is_some_and(|it| it.issued() >= token.issued()) {
                true => Update::Keep(()),
                false => Update::Write(Change::put(token.clone()).ttl(ttl), ()),
            })
        };
        if token.device == 0 { Ok(()) } else { self.table.update(&id(token.device), restore).await }
    }

    /// A Path is renewed by each REGISTER, so only a dialog's token can be out of date.
    pub async fn newest(&self, token: FlowToken) -> Result<FlowToken, StoreError> {
        if token.device == 0 || token.is_from_path() {
            return Ok(token);
        }
        let id = id(token.device);
        let stored = self.table.get(&id).await?.record;
        // After a rollback, the store can have a flow that the phone had left before the dialog began.
        let has_lost_writes = self.table.epoch(&id).loss_at().is_some();
        Ok(match stored.filter(|it| !has_lost_writes || it.issued() >= token.issued()) {
            Some(newest) => token.moved_to(newest),
            None => token,
        })
    }
}

fn id(device: u64) -> String {
    format!("{device:016x}")
}
