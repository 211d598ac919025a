//! Proving that a process has the key of a store's sealed records, before it reads or writes any record.
//!
//! The proof is a check record that decrypts. If there is none, as in a store of an earlier release, or if it does not
//! decrypt and so may be damaged, a sample of the sealed records decides. The check record expires unless processes
//! with its key renew it. A process that ran briefly with a wrong key therefore cannot lock the right key out for good.

use std::time::Duration;

use ims_runtime::Context;
use tokio::time::{Instant, sleep};

use crate::envelope::KeyCheck;
use crate::keys::KeyNames;
use crate::raw::Written;
use crate::{Change, Cover, Fault, Revision, StoreError, Table};

const SAMPLE: usize = 200;
/// In a Redis that has other tables too, a page can be short.
const PAGES_PER_TABLE: usize = 8;
const RETRY_AFTER_OUTAGE: Duration = Duration::from_millis(50);
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(2);
const EPOCH_POLL: Duration = Duration::from_millis(250);
const LEASE: Duration = Duration::from_secs(30);
const RENEW_AFTER: Duration = Duration::from_secs(10);
/// How long a process whose key was refused waits before it writes the check record of a store that has none.
const HOLD_OFF: Duration = Duration::from_secs(15);

/// How many records decrypt with the key, how many are sealed and do not, and how many are in the clear.
#[derive(Default)]
struct Sample {
    opened: usize,
    locked: usize,
    clear: usize,
}

/// Whether the stored records match a key.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Evidence {
    Fits,
    DoesNotFit,
    /// Nothing speaks for the key or against it, as in an empty store.
    Inconclusive,
}

pub(crate) struct KeyChecker {
    /// The table of the check record.
    pub table: Table<KeyCheck>,
    /// The tables from which sealed records are sampled.
    pub sealed: Vec<KeyNames>,
}

impl KeyChecker {
    pub fn start(self, context: &Context) {
        let store = &self.table.store;
        let fits = context.health.condition(format!("a check of the {} store's key", store.options.name));
        store.key_guard.close();
        let shutdown = context.shutdown.clone();
        context.shutdown.spawn(async move {
            let checking = async {
                let changes = self.table.epoch_changes();
                self.until_key_fits().await;
                fits.set(true);
                self.renew_check_record(changes).await;
            };
            tokio::select! {
                () = checking => {}
                () = shutdown.stopping() => {}
            }
        });
    }

    async fn until_key_fits(&self) {
        let (guard, store) = (&self.table.store.key_guard, self.table.store.options.name);
        let cause = match self.table.store.options.key {
            Some(_) => "its records are sealed with another key than this --sealing-key",
            None => "its records are sealed, and no --sealing-key is set",
        };
        // After a flush, a process whose key was refused must not write its check record before the others do.
        let (mut was_refused, mut inconclusive_since) = (false, None::<Instant>);
        loop {
            let may_initialise = !was_refused || inconclusive_since.is_some_and(|since| since.elapsed() >= HOLD_OFF);
            let evidence = self.prove_key(may_initialise).await;
            inconclusive_since =
                (evidence == Ok(Evidence::Inconclusive)).then(|| inconclusive_since.unwrap_or_else(Instant::now));
            was_refused |= evidence.is_ok();
            let (failure, pause) = match evidence {
                Ok(Evidence::Fits) => break,
                Ok(_) => (self.table.store.unavailable(cause), RETRY_AFTER_REFUSAL),
                // The store itself reports an outage.
                Err(error) => (error, RETRY_AFTER_OUTAGE),
            };
            if guard.fail(failure) && pause == RETRY_AFTER_REFUSAL {
                tracing::error!(
                    "not ready, and leaving the {store} store untouched: {cause}; start with the key that sealed \
                     them, or see \"Changing the state store's key\" in docs/operate/security.md"
                );
            }
            sleep(pause).await;
        }
        guard.open();
    }

    /// Renews the check record, and does so at once when the store may have lost it.
    async fn renew_check_record(&self, mut seen: u64) {
        let (mut renewed_at, mut last) = (Instant::now(), Evidence::Fits);
        loop {
            sleep(EPOCH_POLL).await;
            let changes = self.table.epoch_changes();
            if (changes != seen || renewed_at.elapsed() >= RENEW_AFTER)
                && let Ok(evidence) = self.prove_key(true).await
            {
                if evidence != last && evidence == Evidence::DoesNotFit {
                    let store = self.table.store.options.name;
                    tracing::error!(store, "the store now has another key than this process");
                }
                (seen, renewed_at, last) = (changes, Instant::now(), evidence);
            }
        }
    }

    /// Tests the key, and if it fits writes a check record sealed with it. With `may_initialise`, inconclusive evidence
    /// counts as a fit.
    async fn prove_key(&self, may_initialise: bool) -> Result<Evidence, StoreError> {
        let (shared, table) = (&*self.table.store, &self.table);
        let attempt = || async move {
            let value = shared.backend.get(&table.names, KeyCheck::ID).await?;
            let check = value.clone().map(|value| shared.cover(&table.names, KeyCheck::ID, value));
            match self.evidence(check).await? {
                Evidence::Fits => {}
                Evidence::Inconclusive if may_initialise => {}
                evidence => return Ok(Some(evidence)),
            }
            let expected = value.as_deref().map_or(Some(Revision::ABSENT), Revision::if_any);
            let write = table.encode(KeyCheck::ID, expected, Change::put(&KeyCheck {}).ttl(LEASE))?;
            let written = shared.backend.write(&table.names, KeyCheck::ID, write).await?;
            Ok((written == Written::Done).then_some(Evidence::Fits))
        };
        table.until_stored(KeyCheck::ID, attempt).await
    }

    async fn evidence(&self, check: Option<Result<Cover, Fault>>) -> Result<Evidence, StoreError> {
        match check {
            Some(Ok(Cover::Sealed | Cover::Clear)) => return Ok(Evidence::Fits),
            Some(Err(Fault::NoKey)) => return Ok(Evidence::DoesNotFit),
            _ => {}
        }
        let Sample { opened, locked, clear } = self.sample().await?;
        // Records in the clear are evidence for running without a key, but not for any particular key.
        let in_favour = if self.table.store.options.key.is_some() { opened } else { clear };
        Ok(match in_favour.cmp(&locked) {
            std::cmp::Ordering::Greater => Evidence::Fits,
            std::cmp::Ordering::Equal if check != Some(Err(Fault::WrongKey)) => Evidence::Inconclusive,
            _ => Evidence::DoesNotFit,
        })
    }

    async fn sample(&self) -> Result<Sample, StoreError> {
        let (mut sample, mut room) = (Sample::default(), SAMPLE);
        for names in &self.sealed {
            let mut cursor = None;
            for _ in 0..PAGES_PER_TABLE {
                let (entries, next) = self.table.store.backend.scan(names, cursor.as_deref(), room).await?;
                room = room.saturating_sub(entries.len());
                for (id, value) in entries {
                    match value.map(|value| self.table.store.cover(names, &id, value)) {
                        Some(Ok(Cover::Sealed)) => sample.opened += 1,
                        Some(Ok(Cover::Clear | Cover::Exposed)) => sample.clear += 1,
                        Some(Err(Fault::NoKey | Fault::WrongKey)) => sample.locked += 1,
                        Some(Err(Fault::Damaged | Fault::NewerFormat { .. })) | None => {}
                    }
                }
                if room == 0 {
                    return Ok(sample);
                }
                cursor = next;
                if cursor.is_none() {
                    break;
                }
            }
        }
        Ok(sample)
    }
}
