//! Stores what a 200 to a REGISTER changes in the IP address check table.

use std::time::Duration;

use ims_store::{StoreError, Update};

use super::accepted::AcceptedRegister;
use crate::access::AccessSide;
use crate::association::{Associations, MAX_USERS, Matches};
use crate::phone::AssociationKey;
use crate::stored::{Association, Registration};

/// The result of adding a registration to an association, with the other users' registrations that it displaced.
enum BindResult {
    Stored(Vec<Registration>),
    /// It displaces every registration, and this new association has yet to be stored.
    Overwrites(Association, Vec<Registration>),
    NoRoom,
}

/// `found` is what the table held for the phone before the REGISTER was sent, if that was read. Returns the
/// registrations of other users that the phone has displaced.
pub async fn store_accepted(
    associations: &Associations,
    accepted: &AcceptedRegister<'_>,
    found: Option<&Matches>,
) -> Result<Vec<Registration>, StoreError> {
    let phone = accepted.phone;
    let (port_id, address_id) = phone.association_key().record_ids();
    if let Some(id) = address_id.as_ref().filter(|_| !accepted.is_tied_to_port)
        && let Some(mut displaced) = bind(associations, id, accepted).await?
    {
        displaced.extend(vacate(associations, &port_id, accepted, found.map(|it| &it.by_port)).await?);
        if phone.listens_at != phone.flow.remote {
            let (id, _) = AssociationKey::Address(phone.listens_at).record_ids();
            displaced.extend(vacate(associations, &id, accepted, None).await?);
        }
        return Ok(displaced);
    }
    let mut displaced = bind(associations, &port_id, accepted).await?.unwrap_or_default();
    if let Some(id) = address_id {
        displaced.extend(vacate(associations, &id, accepted, found.map(|it| &it.by_address)).await?);
    }
    Ok(displaced)
}

/// Applies a 200 to the association that the phone belongs in. Gives `None` if that has no room for it.
async fn bind(
    associations: &Associations,
    id: &str,
    accepted: &AcceptedRegister<'_>,
) -> Result<Option<Vec<Registration>>, StoreError> {
    let now = associations.clock.now();
    let decide = |association: Option<Association>| {
        let old = association.unwrap_or_default().live(now);
        let (next, displaced) = accepted.applied_to(old.clone(), associations.table.epoch(id).id(), now);
        if next.user_count() > MAX_USERS.max(old.user_count()) {
            Update::Keep(BindResult::NoRoom)
        } else if !displaced.is_empty() && displaced.len() == old.registrations.len() {
            Update::Keep(BindResult::Overwrites(next, displaced))
        } else if next == old {
            Update::Keep(BindResult::Stored(displaced))
        } else {
            Update::Write(next.into_change(now), BindResult::Stored(displaced))
        }
    };
    let binding = associations.table.update_absent(id, |association| Ok::<_, StoreError>(decide(association))).await?;
    Ok(match binding {
        BindResult::Stored(displaced) => Some(displaced),
        // Nothing is kept, so no compare-and-swap is needed, and many users at one port cannot starve each other.
        BindResult::Overwrites(association, displaced) => {
            associations.table.put(id, association.into_change(now).as_ref()).await?;
            Some(displaced)
        }
        BindResult::NoRoom => None,
    })
}

/// Applies a 200 to an association that the phone does not belong in. Its contacts are removed there too, because
/// `Contact: *` does not say whether they were flows. `seen` is the result of an earlier read, if there was one.
async fn vacate(
    associations: &Associations,
    id: &str,
    accepted: &AcceptedRegister<'_>,
    seen: Option<&Option<Association>>,
) -> Result<Vec<Registration>, StoreError> {
    let now = associations.clock.now();
    let decide = |old: Association| {
        let count = old.registrations.len();
        match accepted.pruned(old) {
            (next, _) if next.registrations.len() == count => Update::Keep(Vec::new()),
            (next, displaced) => Update::Write(next.into_change(now), displaced),
        }
    };
    if seen.is_some_and(|seen| matches!(decide(seen.clone().unwrap_or_default().live(now)), Update::Keep(_))) {
        return Ok(Vec::new());
    }
    associations.update(id, now, decide).await
}

/// Stores the REGISTER's flow as its device's newest. Call it after `store_accepted`.
pub async fn store_flow(access: &AccessSide, accepted: &AcceptedRegister<'_>) -> Result<(), StoreError> {
    let token = accepted.token;
    if token.device == 0 || accepted.request.contacts().next().is_none() {
        return Ok(());
    }
    let time = match accepted.granted() {
        Some((_, time)) => time,
        None => {
            let found = access.associations.at(accepted.phone.association_key()).await?;
            if found.registrations().any(|it| it.device == token.device) {
                return Ok(());
            }
            Duration::ZERO
        }
    };
    access.flows.put(token, time).await
}
