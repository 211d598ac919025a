//! What the S-CSCF's bindings change in the entries at one place. There is no I/O here.

use ims_runtime::UnixTime;
use ims_store::Update;

use crate::flow::FlowToken;
use crate::record::{Association, KeepAlive, Registration};

/// Registrations are named by their whole value, so one that a 200 or a NOTIFY has changed meanwhile is left alone.
#[derive(Default)]
pub struct Correction {
    /// They have ended, or a later user has their port.
    pub ended: Vec<Registration>,
    pub restored: Vec<Restored>,
}

pub struct Restored {
    /// Of the entry that it belongs in.
    pub key: String,
    pub registration: Registration,
    pub token: FlowToken,
    pub replaces: Option<Registration>,
    pub keep_alive: Option<KeepAlive>,
}

impl Correction {
    pub fn applied_to(&self, key: &str, had: Association, now: UnixTime) -> Update<Association, ()> {
        let mut entry = had.clone();
        entry.remove(|it| self.ended.contains(it));
        for Restored { registration, token, replaces, keep_alive, .. } in
            self.restored.iter().filter(|it| it.key == key)
        {
            if replaces.as_ref().is_some_and(|old| entry.remove(|it| it == old).is_empty()) {
                continue;
            }
            let is_in_the_way = |it: &Registration| match it.has_user_of(registration) {
                true => it.path == registration.path || it.has_binding_of(registration),
                false => token.shares_port_with(it),
            };
            if !entry.registrations.iter().any(is_in_the_way) {
                entry.registrations.push(registration.clone());
                entry.keep_alive = entry.keep_alive.or(*keep_alive);
                if token.listens_at().is_none() {
                    entry.bound_at = entry.bound_at.max(token.issued_at);
                }
            }
        }
        if entry == had { Update::Keep(()) } else { Update::Write(entry.into_change(now), ()) }
    }
}
