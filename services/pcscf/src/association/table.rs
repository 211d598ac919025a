//! Reads and updates associations in the state store.

use ims_runtime::{Clock, UnixTime};
use ims_store::{StoreError, Table, Update};

use super::matches::Matches;
use crate::phone::AssociationKey;
use crate::stored::{Association, Registration};

pub struct Associations {
    pub table: Table<Association>,
    pub clock: Clock,
}

impl Associations {
    pub async fn at(&self, key: AssociationKey) -> Result<Matches, StoreError> {
        let (port_id, address_id) = key.record_ids();
        let read = async |id: Option<&str>| match id {
            Some(id) => self.get(id).await,
            None => Ok(None),
        };
        let (by_port, by_address) = tokio::try_join!(read(Some(&port_id)), read(address_id.as_deref()))?;
        let mut found = Matches::default();
        found.add(by_port, true, &self.table.epoch(&port_id));
        if let Some(id) = address_id {
            found.add(by_address, false, &self.table.epoch(&id));
        }
        Ok(found)
    }

    /// Reads the likelier association, and the other only if the first has no confirmed registration for which
    /// `settles` is true. A 200 removes other users from its ports in both, so the second cannot contradict the first.
    pub async fn until_settled(
        &self,
        key: AssociationKey,
        is_tied_to_port: bool,
        settles: impl Fn(&Registration) -> bool,
    ) -> Result<Matches, StoreError> {
        let (mut found, (port_id, _)) = (Matches::default(), key.record_ids());
        for id in key.record_ids_in_order(is_tied_to_port) {
            let association = self.get(&id).await?;
            found.add(association, id == port_id, &self.table.epoch(&id));
            if found.registrations().any(|it| settles(it) && !found.is_unconfirmed(it)) {
                break;
            }
        }
        Ok(found)
    }

    /// Updates the registrations that are live at `now`. A missing association counts as an empty one.
    pub async fn update<T>(
        &self,
        id: &str,
        now: UnixTime,
        decide: impl Fn(Association) -> Update<Association, T>,
    ) -> Result<T, StoreError> {
        self.table.update(id, |stored| Ok(decide(stored.unwrap_or_default().live(now)))).await
    }

    pub async fn get(&self, id: &str) -> Result<Option<Association>, StoreError> {
        Ok(self.table.get(id).await?.record.map(|it| it.live(self.clock.now())))
    }
}
