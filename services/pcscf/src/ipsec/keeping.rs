//! Keeping the sets in the store, taking them up again after a restart, and ending them on time.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use ims_cscf::Cscf;
use ims_esp::{Esp, Ledger, Progress};
use ims_sip::{Channel, Endpoint};
use ims_store::{Store, StoreError, Update};

use super::{Holder, Ipsec, Sets};
use crate::IpsecSettings;

const TICK: Duration = Duration::from_secs(1);
const PAGE: usize = 1000;
const SAVES_AT_ONCE: usize = 50;

impl Ipsec {
    /// `sip_port` tells apart the P-CSCFs that share an IP address.
    pub fn start(
        cscf: &Cscf,
        settings: &IpsecSettings,
        link: (Esp, Endpoint),
        sip_port: u16,
        store: &Store,
    ) -> Arc<Self> {
        let ((esp, endpoint), context) = (link, &cscf.context);
        let ip = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()].map(|any| esp.address_for(any));
        let scope = ip.into_iter().flatten().next().map(|ip| format!("{ip}/{sip_port}")).unwrap_or_default();
        let ipsec = Arc::new(Self {
            cscf: cscf.clone(),
            policy: settings.policy(),
            max_phones: settings.max_protected_phones as usize,
            index: Default::default(),
            unsaved: Default::default(),
            table: store.scoped_table(&scope),
            resumed: context.health.condition("the stored security associations"),
            esp,
            endpoint,
        });
        ipsec.esp.keep_ledger(Arc::new(Keeper(Arc::downgrade(&ipsec))));
        let weak = Arc::downgrade(&ipsec);
        let count = move || weak.upgrade().map_or(0, |ipsec| ipsec.esp.sets());
        context.metrics.sampled_gauge("esp_sets", "Sets of security associations", count);
        context.shutdown.spawn(ipsec.clone().run());
        ipsec
    }

    async fn run(self: Arc<Self>) {
        let (shutdown, mut epoch_changes) = (&self.cscf.context.shutdown, self.table.epoch_changes());
        while !shutdown.is_stopping() {
            let mut pause = TICK;
            if !self.resumed.holds() {
                match self.resume().await {
                    Ok(()) => _ = self.resumed.set(true),
                    Err(error @ StoreError::Unavailable { .. }) => {
                        tracing::debug!(%error, "cannot resume IPsec yet");
                        pause = TICK / 10;
                    }
                    Err(error) => {
                        tracing::error!(%error, "cannot resume IPsec");
                        pause = TICK * 10;
                    }
                }
            }
            self.expire();
            let changes = self.table.epoch_changes();
            if changes != epoch_changes && self.resumed.holds() && self.mark_all_unsaved().await.is_ok() {
                epoch_changes = changes;
            }
            if self.save_unsaved().await {
                pause = Duration::ZERO;
            }
            let _ = tokio::time::timeout(pause, shutdown.stopping()).await;
        }
    }

    async fn resume(&self) -> Result<(), StoreError> {
        let mut unusable = 0;
        self.for_each_stored(|sets| unusable += self.take_up(sets)).await?;
        if unusable > 0 {
            tracing::warn!(
                unusable,
                "some stored security associations do not fit this --token-key or --ipsec-address"
            );
        }
        tracing::info!(phones = self.index.lock().len(), "resumed the stored security associations");
        Ok(())
    }

    /// A record that cannot be read costs one phone its associations, and no other. The store sets a damaged one aside.
    async fn for_each_stored(&self, mut visit: impl FnMut(Sets)) -> Result<(), StoreError> {
        let mut cursor = None;
        loop {
            let page = self.table.survey(cursor.as_deref(), PAGE).await?;
            for (id, found) in page.records {
                match found {
                    Ok((sets, _)) => visit(sets),
                    Err(fault) => tracing::warn!(id, %fault, "passed over a phone's security associations"),
                }
            }
            cursor = page.next;
            if cursor.is_none() {
                return Ok(());
            }
        }
    }

    /// The store may have gone back in time. It can lack sets, have older sequence numbers, or have sets that have ended.
    async fn mark_all_unsaved(&self) -> Result<(), StoreError> {
        let mut holders: Vec<_> = self.index.lock().holders().collect();
        self.for_each_stored(|sets| {
            let Some(holder) = sets.holder().filter(|it| self.index.lock().get(*it).is_none()) else { return };
            // Sets under another token key are left for the process that has it.
            if sets.sets.iter().any(|set| set.activated(&self.cscf, holder.ip).is_some()) {
                holders.push(holder);
            }
        })
        .await?;
        self.unsaved.lock().extend(holders);
        Ok(())
    }

    /// Returns how many of the sets cannot be used.
    fn take_up(&self, mut stored: Sets) -> usize {
        let mut index = self.index.lock();
        // A listing can give a record twice, and it starts again after an outage.
        let Some(holder) = stored.holder().filter(|holder| index.get(*holder).is_none()) else { return 0 };
        stored.expire(self.now());
        stored.sets.iter_mut().for_each(|set| set.skip_ahead(self.now()));
        let live = stored.sets.len();
        stored.sets.retain(|set| set.activated(&self.cscf, holder.ip).is_some_and(|set| self.esp.install(set).is_ok()));
        let unusable = live - stored.sets.len();
        self.change(&mut index, holder, stored, |_, _| ());
        unusable
    }

    /// The store is not told: a record has its own lifetime, and its expired sets are never taken up.
    fn expire(&self) {
        let mut index = self.index.lock();
        while let Some(holder) = index.due(self.now()) {
            self.change(&mut index, holder, Sets::default(), Sets::expire);
        }
    }

    /// Memory is read inside the compare-and-swap, so a slow write cannot undo a later one.
    pub(super) async fn save(&self, holder: Holder) -> Result<(), StoreError> {
        let current = || self.index.lock().get(holder).cloned().unwrap_or_default().into_change(self.now());
        let outcome = self.table.update(&holder.to_string(), |_| Ok(Update::Write(current(), ()))).await;
        if matches!(outcome, Err(StoreError::Unavailable { .. })) && self.index.lock().get(holder).is_some() {
            self.unsaved.lock().insert(holder);
        }
        outcome
    }

    /// Stores a page of the sets that the store lacks, unless it is unreachable. Returns whether to go on at once.
    async fn save_unsaved(&self) -> bool {
        for _ in 0..PAGE / SAVES_AT_ONCE {
            let batch: Vec<_> = std::iter::from_fn(|| self.unsaved.lock().pop_first()).take(SAVES_AT_ONCE).collect();
            let outcomes = join_all(batch.iter().map(|holder| self.save(*holder))).await;
            if outcomes.iter().any(|it| matches!(it, Err(StoreError::Unavailable { .. }))) {
                self.unsaved.lock().extend(batch);
                return false;
            }
            if batch.len() < SAVES_AT_ONCE {
                return false;
            }
        }
        true
    }

    fn note(&self, channel: Channel, progress: Progress) -> Option<Holder> {
        let mut index = self.index.lock();
        let holder = index.holder_of(channel)?;
        index.get_mut(holder)?.get_mut(channel)?.counters = Some(progress.into());
        Some(holder)
    }
}

/// Stores sequence numbers for the packet layer.
struct Keeper(Weak<Ipsec>);

impl Ledger for Keeper {
    fn record(&self, channel: Channel, progress: Progress) -> Pin<Box<dyn Future<Output = bool> + Send>> {
        let ipsec = self.0.upgrade();
        Box::pin(async move {
            let Some(ipsec) = ipsec else { return false };
            let Some(holder) = ipsec.note(channel, progress) else { return false };
            ipsec.save(holder).await.is_ok()
        })
    }

    /// A call must be able to go on and to end while the state store is unreachable.
    fn delivers_unrecorded(&self) -> bool {
        true
    }
}
