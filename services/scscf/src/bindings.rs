//! What an authenticated REGISTER does to the bindings of its implicit set (RFC 3261 §10.3 steps 6 and 7).

use std::time::Duration;

use ims_cscf::header;
use ims_cx::Binding;
use ims_runtime::UnixTime;
use ims_sip::NameAddr;

use crate::record::Outcome;
use crate::register::{Intent, Register};

const INSTANCE: &str = "+sip.instance";

pub struct Bound {
    pub bindings: Vec<Binding>,
    /// The contacts that the request took away, which the 200 lists with `expires=0` (TS 24.229 §5.4.1.4.1).
    pub removed: Vec<String>,
}

/// `live` are the bindings of this private identity alone, so `*` leaves those of others in a shared set.
pub fn apply(live: Vec<Binding>, register: &Register<'_>, limit: usize, now: UnixTime) -> Result<Bound, Outcome> {
    let (remove, bind) = match &register.intent {
        Intent::Query => return Ok(Bound { bindings: live, removed: Vec::new() }),
        Intent::RemoveAll => (None, None),
        Intent::Update { remove, bind } => (Some(remove), bind.as_ref()),
    };
    let (call_id, cseq) = (register.request.call_id(), register.request.cseq().number);
    let mut bound = Bound { bindings: Vec::with_capacity(live.len() + 1), removed: Vec::new() };
    for binding in live {
        let is_removed = remove.is_none_or(|contacts| contacts.iter().any(|contact| names(contact, &binding)));
        let is_replaced = bind.is_some_and(|(contact, _)| names(contact, &binding));
        if !is_removed && !is_replaced {
            bound.bindings.push(binding);
        } else if binding.call_id == call_id && binding.cseq >= cseq {
            // A delayed REGISTER must not undo a newer one.
            return Err(Outcome::OutOfOrder);
        } else if !is_replaced {
            bound.removed.push(binding.contact);
        }
    }
    match bind {
        None if bound.removed.is_empty() => return Err(Outcome::NoSuchBinding),
        None => {}
        Some(_) if bound.bindings.len() >= limit => return Err(Outcome::TooManyContacts),
        Some((contact, seconds)) => bound.bindings.push(Binding {
            contact: contact.without(&["expires", "pub-gruu", "temp-gruu"]).to_string(),
            path: register.request.headers().list(header::PATH).map(String::from).collect(),
            call_id: call_id.into(),
            cseq,
            expires_at: (now + Duration::from_secs((*seconds).into())).as_millis(),
        }),
    }
    Ok(bound)
}

/// A device that comes back at another address is known by its instance, and leaves no dead contact behind.
fn names(contact: &NameAddr<'_>, binding: &Binding) -> bool {
    let Ok(bound) = NameAddr::parse(&binding.contact) else { return false };
    let instances = contact.params().get(INSTANCE).zip(bound.params().get(INSTANCE));
    instances.is_some_and(|(new, old)| new.eq_ignore_ascii_case(old)) || contact.uri().equivalent(&bound.uri())
}
