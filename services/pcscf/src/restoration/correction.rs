//! What the S-CSCF's bindings change in a phone's associations. There is no I/O here.

use ims_runtime::UnixTime;
use ims_store::Update;

use crate::stored::{Association, FlowToken, KeepAlive, Registration};

/// Registrations are matched by their whole value, so one that a 200 or a NOTIFY has changed meanwhile is left alone.
#[derive(Default)]
pub struct Correction {
    /// They have ended, or a later user has their port.
    pub ended: Vec<Registration>,
    pub restored: Vec<Restored>,
}

pub struct Restored {
    /// The record id of the association that it belongs in.
    pub id: String,
    pub registration: Registration,
    pub token: FlowToken,
    pub replaces: Option<Registration>,
    pub keep_alive: Option<KeepAlive>,
}

impl Correction {
    pub fn applied_to(&self, id: &str, had: Association, now: UnixTime) -> Update<Association, ()> {
        let mut association = had.clone();
        association.remove(|it| self.ended.contains(it));
        for Restored { registration, token, replaces, keep_alive, .. } in self.restored.iter().filter(|it| it.id == id)
        {
            if replaces.as_ref().is_some_and(|old| association.remove(|it| it == old).is_empty()) {
                continue;
            }
            let conflicts = |it: &Registration| match it.has_user_of(registration) {
                true => it.path == registration.path || it.has_binding_of(registration),
                false => token.shares_port_with(it),
            };
            if !association.registrations.iter().any(conflicts) {
                association.registrations.push(registration.clone());
                association.keep_alive = association.keep_alive.or(*keep_alive);
                if token.listens_at().is_none() {
                    association.bound_at = association.bound_at.max(token.issued_at);
                }
            }
        }
        if association == had { Update::Keep(()) } else { Update::Write(association.into_change(now), ()) }
    }
}
