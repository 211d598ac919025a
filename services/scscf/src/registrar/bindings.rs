//! What an authenticated REGISTER does to the bindings of its implicit set (RFC 3261 §10.3 steps 6 and 7).

use std::time::Duration;

use ims_cscf::header;
use ims_runtime::UnixTime;

use crate::record::{Binding, ContactEvent, INSTANCE, RegisterResult};
use crate::register_request::{Intent, Register, RequestedContact};
use crate::{Config, gruu, uri};

#[derive(Default)]
pub struct Changes {
    /// The contacts that the request took away, which the 200 lists with `expires=0` (TS 24.229 §5.4.1.4.1).
    pub removed: Vec<String>,
    /// Every binding that has ended, for the reg event.
    pub ended: Vec<Binding>,
    /// The binding that the request refreshed, as it was.
    pub refreshed: Option<Binding>,
}

/// `bindings` are those of this private identity alone, so `Contact: *` does not touch others that share the set.
/// `is_sim` says that a SIM has authenticated the request.
pub fn apply(
    config: &Config,
    bindings: &mut Vec<Binding>,
    register: &Register<'_>,
    is_sim: bool,
    now: UnixTime,
) -> Result<Changes, RegisterResult> {
    let (remove, bind) = match &register.intent {
        Intent::Query => return Ok(Changes::default()),
        Intent::RemoveAll => (None, None),
        Intent::Update { remove, bind } => (Some(remove), bind.as_ref()),
    };
    let (call_id, cseq) = (register.request.call_id(), register.request.cseq().number);
    let (mut changes, mut event) = (Changes::default(), ContactEvent::Registered);
    for binding in std::mem::take(bindings) {
        let is_removed = !binding.is_emergency && remove.is_none_or(|all| all.iter().any(|it| it.matches(&binding)));
        let successor = bind.map(|(contact, _)| contact).filter(|contact| contact.matches(&binding));
        if register.has_made(&binding) {
            // Another replica has already processed this same request: it sent the SAR, but stored nothing.
            event = binding.event();
        } else if binding.expiry() <= now {
            changes.ended.push(binding.ended_by(ContactEvent::Expired));
        } else if !is_removed && successor.is_none() {
            bindings.push(binding);
        } else if binding.call_id == call_id && binding.cseq >= cseq {
            // A delayed REGISTER must not undo a newer one.
            return Err(RegisterResult::OutOfOrder);
        } else if successor.is_some_and(|contact| contact.has_uri_of(&binding)) {
            event = ContactEvent::Refreshed;
            changes.refreshed = Some(binding);
        } else {
            changes.removed.extend(successor.is_none().then(|| binding.contact.clone()));
            changes.ended.push(binding.ended_by(ContactEvent::Unregistered));
        }
    }
    let Some((contact, seconds)) = bind else {
        return if changes.removed.is_empty() { Err(RegisterResult::NoSuchBinding) } else { Ok(changes) };
    };
    if !contact.is_emergency {
        changes.ended.extend(make_room(bindings, contact, config.settings.max_contacts.into(), is_sim));
    }
    let instance = contact.instance().filter(|_| !contact.is_emergency);
    bindings.push(Binding {
        contact: contact.address.without(&["expires", "pub-gruu", "temp-gruu"]).to_string(),
        path: register.request.headers().list(header::PATH).map(String::from).collect(),
        call_id: call_id.into(),
        cseq,
        fingerprint: register.fingerprint,
        tls_protected: register.is_over_tls(),
        expires_at: (now + Duration::from_secs((*seconds).into())).as_millis(),
        without_sim: !is_sim,
        event: event.into(),
        is_flow: contact.is_flow,
        is_emergency: contact.is_emergency,
        temporary_gruu: instance
            .map(|it| gruu::temporary(&config.cscf, register.impu(), it, call_id))
            .unwrap_or_default(),
    });
    Ok(changes)
}

/// Takes out the bindings that a new contact displaces, and returns them. An emergency contact is never among them.
fn make_room(
    bindings: &mut Vec<Binding>,
    contact: &RequestedContact<'_>,
    max_contacts: usize,
    is_sim: bool,
) -> Vec<Binding> {
    // TS 24.229 §5.4.1.2.2: a SIM has one contact at a time, unless it registers several flows.
    let is_replaced = |old: &mut Binding| is_sim && !contact.is_flow && !old.without_sim && !old.is_emergency;
    let mut ended: Vec<_> =
        bindings.extract_if(.., is_replaced).map(|old| old.ended_by(ContactEvent::Unregistered)).collect();

    // A refresh moves a binding to the end, so the first is the oldest. Those on the new contact's host go before
    // the others, so that a softphone that keeps restarting does not push out the desk phone.
    let is_elsewhere =
        |old: &Binding| !old.address().is_some_and(|it| uri::same_host(&it.uri(), &contact.address.uri()));
    loop {
        let normal = bindings.iter().enumerate().filter(|(_, old)| !old.is_emergency);
        let is_full = normal.clone().count() >= max_contacts;
        let oldest = normal.filter(|_| is_full).min_by_key(|(_, old)| is_elsewhere(old));
        let Some((at, _)) = oldest else { return ended };
        ended.push(bindings.remove(at).ended_by(ContactEvent::Rejected));
    }
}

impl RequestedContact<'_> {
    /// A device is matched by its instance, so one that registers from a new address replaces its old contact.
    fn matches(&self, binding: &Binding) -> bool {
        // There is one emergency registration, beside the normal ones (TS 24.229 §5.4.8.2).
        if self.is_emergency || binding.is_emergency {
            return self.is_emergency == binding.is_emergency;
        }
        let Some(bound) = binding.address() else { return false };
        let same = |name| {
            let both = self.address.params().get(name).zip(bound.params().get(name));
            both.is_some_and(|(new, old)| new.eq_ignore_ascii_case(old))
        };
        match self.is_flow && binding.is_flow {
            true => same(INSTANCE) && same("reg-id"),
            false => same(INSTANCE) || self.has_uri_of(binding),
        }
    }

    fn has_uri_of(&self, binding: &Binding) -> bool {
        binding.address().is_some_and(|bound| bound.uri().equivalent(&self.address.uri()))
    }
}
