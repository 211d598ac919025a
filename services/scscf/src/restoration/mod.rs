//! S-CSCF restoration (TS 23.380 §4): rebuilding a user's record from the restoration information in the HSS.
//!
//! The HSS is asked only when a record is missing, is in doubt, or names another S-CSCF. If the HSS is unreachable, the
//! record is used as it is. The P-CSCF's restoration query is answered by `registrar::restoration_query`.

mod information;

use std::sync::Arc;

use ims_identity::{Impi, Impu};

pub use self::information::sar_for_change;
use self::information::{adopt, reconcile, subscription_info};
use crate::hss::{Hss, HssState, RestorationData};
use crate::record::{Registration, UserRecord};
use crate::users::Users;
use crate::{Config, Refusal, Result};

pub struct Restoration {
    pub config: Arc<Config>,
    pub users: Arc<Users>,
    pub hss: Hss,
}

impl Restoration {
    pub async fn load_checked(&self, impi: &Impi) -> Result<UserRecord> {
        self.checked(self.users.load(impi).await?).await
    }

    /// The record, with each set that was in doubt checked against its restoration information.
    pub async fn checked(&self, record: UserRecord) -> Result<UserRecord> {
        if !self.config.cscf.settings.restoration || !record.user.registrations.iter().any(|set| set.is_in_doubt) {
            return Ok(record);
        }
        match Box::pin(self.restore(&record.impi, None)).await {
            Err(Refusal::HssUnavailable(_)) => Ok(record),
            restored => restored,
        }
    }

    /// The record for a request that this pool is to serve. If it lacks the set of `impu`, that is not registered.
    pub async fn record_for(&self, impi: &Impi, impu: &Impu) -> Result<UserRecord> {
        let record = self.users.load(impi).await?;
        let set = record.user.serving(impu);
        let (is_known, is_ours) = (set.is_some(), set.is_some_and(|set| set.is_assigned_to(self.config.name.as_str())));
        if !self.config.cscf.settings.restoration || (is_ours && set.is_some_and(|set| !set.is_in_doubt)) {
            return Ok(record);
        }
        match Box::pin(self.restore(impi, Some(impu))).await {
            Err(Refusal::HssUnavailable(_)) if is_known => Ok(record),
            restored => restored,
        }
    }

    /// Brings the record in line with the HSS: for `served`, whose set this pool is to serve, or else for every set
    /// that is in doubt.
    async fn restore(&self, impi: &Impi, served: Option<&Impu>) -> Result<UserRecord> {
        let attempt = || async {
            // The record is read first, so that the swap fails if it has changed since the HSS answered.
            let mut record = self.users.read(impi).await?;
            let before = record.user.clone();
            if let Some(impu) = served {
                let impu = before.serving(impu).map_or(impu.as_str(), Registration::default_identity);
                match self.hss.restoration_data(Some(impi), impu, self.config.name.as_str()).await? {
                    HssState::Elsewhere(_) => return Err(Refusal::Elsewhere),
                    known => reconcile(&self.config, &mut record, impu, self.config.name.as_str(), known),
                }
            }
            for set in before.registrations.iter().filter(|set| served.is_none() && set.is_in_doubt) {
                let (server_name, known) = self.ask_as_assigned(impi, set).await?;
                reconcile(&self.config, &mut record, set.default_identity(), &server_name, known);
            }
            self.users.old_tables.mark_doubt(&mut record);
            if record.user == before {
                return Ok(Some(record));
            }
            match self.users.save(record, before.index_keys()).await? {
                true => self.users.read(impi).await.map(Some),
                false => Ok(None),
            }
        };
        self.users.table.until_stored(impi.as_str(), attempt).await
    }

    /// Any pool may check a record, in the name of the one that the HSS has assigned.
    async fn ask_as_assigned(&self, impi: &Impi, set: &Registration) -> Result<(String, HssState)> {
        let impu = set.default_identity();
        match self.hss.restoration_data(Some(impi), impu, &set.server_name).await? {
            HssState::Elsewhere(pool) if self.config.cscf.current_directory().pool(&pool).is_some() => {
                let known = self.hss.restoration_data(Some(impi), impu, &pool).await?;
                Ok((pool, known))
            }
            known => Ok((set.server_name.clone(), known)),
        }
    }

    /// The private identities for which the HSS has restoration information under `impu`.
    pub async fn registered_at_hss(&self, impu: &Impu) -> Result<Vec<Impi>> {
        match self.hss.restoration_data(None, impu.as_str(), self.config.name.as_str()).await? {
            HssState::Restorable(data) => Ok(data.sharers),
            HssState::Profile(_) | HssState::Unassigned { .. } => Ok(Vec::new()),
            HssState::Elsewhere(_) => Err(Refusal::Elsewhere),
        }
    }

    /// Restores a record whose SAR the HSS refused as out of date, unless it has been written since.
    pub async fn catch_up(&self, refused: UserRecord, data: RestorationData) -> Result<()> {
        let mut record = self.users.read(&refused.impi).await?;
        if record.revision == refused.revision {
            let indexed = record.user.index_keys();
            adopt(&self.config, &mut record, data);
            self.users.save(record, indexed).await?;
        }
        Ok(())
    }

    /// Sends the HSS the subscriptions that `holders` have to the implicit set `key`.
    pub async fn report_subscriptions(&self, holders: &[UserRecord], key: &str) -> Result<()> {
        let Some(set) = holders.iter().find_map(|it| it.user.set_named(key)) else { return Ok(()) };
        self.hss.report_subscriptions(set, subscription_info(holders, key, self.config.now())).await
    }
}
