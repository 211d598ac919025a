//! Proving that a process has the key of a store's sealed records, before it reads or writes any record.
//!
//! The proof is a check record that opens. Where there is none, as in a store of an earlier release, or where it does
//! not open and so may be damaged, a sample of the sealed records decides.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ims_runtime::Context;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::backend::{Backend, Written};
use crate::envelope::{self, KeyCheck, Seal};
use crate::names::Names;
use crate::store::Shared;
use crate::{Change, Cover, Fault, Record, Revision, Store, StoreError};

const ID: &str = "state";
const SAMPLE: usize = 200;
/// In a Redis that has other tables too, a page can be short.
const PAGES_PER_TABLE: usize = 8;
/// How long an operation waits for the first verdict.
const PATIENCE: Duration = Duration::from_secs(1);
const RETRY_AFTER_OUTAGE: Duration = Duration::from_millis(50);
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(2);
const EPOCH_POLL: Duration = Duration::from_millis(250);

impl Record for KeyCheck {
    const KIND: &'static str = "key-check";
    const FORMAT: u32 = 1;
    const SECRET: bool = true;
}

/// Holds a store's operations back from the start of a check until it has passed.
#[derive(Default)]
pub(crate) struct KeyGuard {
    is_closed: AtomicBool,
    /// `None` until the first attempt has ended.
    verdict: watch::Sender<Option<Result<(), StoreError>>>,
}

impl Shared {
    pub async fn guarded(&self) -> Result<&Backend, StoreError> {
        if self.key_guard.is_closed.load(Ordering::Relaxed) {
            Box::pin(self.verdict()).await?;
        }
        Ok(&self.backend)
    }

    async fn verdict(&self) -> Result<(), StoreError> {
        let mut verdicts = self.key_guard.verdict.subscribe();
        let verdict = timeout(PATIENCE, verdicts.wait_for(Option::is_some)).await;
        let verdict = verdict.ok().and_then(|verdict| verdict.ok()?.clone());
        verdict.unwrap_or_else(|| Err(self.refusal("its sealing key has not been checked yet")))
    }

    /// Whether a record that does not open is itself at fault. The check record is read again, as the store may have
    /// been given another key since this process started.
    pub async fn is_key_proved(&self) -> Result<bool, StoreError> {
        if *self.key_guard.verdict.borrow() != Some(Ok(())) {
            return Ok(false);
        }
        let names = self.names(KeyCheck::KIND, None);
        let check = self.backend.get(&names, ID).await?.map(|value| self.cover(&names, ID, value));
        Ok(!matches!(check, Some(Err(Fault::NoKey | Fault::WrongKey))))
    }

    fn cover(&self, names: &Names, id: &str, value: Vec<u8>) -> Result<Cover, Fault> {
        envelope::cover(value, self.options.key.as_ref().map(|key| Seal { key, name: names.record(id) }))
    }

    fn refusal(&self, reason: &str) -> StoreError {
        StoreError::Unavailable { store: self.options.name, reason: reason.into() }
    }
}

/// How many records open with the key, how many are sealed and do not, and how many are in the clear.
#[derive(Default)]
struct Sample {
    opened: usize,
    locked: usize,
    clear: usize,
}

impl Store {
    /// Checks the sealing key, or the lack of one, in the background. Until it is seen to fit, the process is not
    /// ready and every operation on this store fails. From then on, a [rebuildable](Record::REBUILDABLE) record that
    /// does not open is set aside.
    ///
    /// `kind` names the table of sealed records, and `scopes` the scopes that it may have besides none.
    pub fn check_key(&self, context: &Context, kind: &str, scopes: &[String]) {
        let scopes = scopes.iter().map(|scope| Some(scope.as_str())).chain([None]);
        let tables: Vec<_> = scopes.map(|scope| self.0.names(kind, scope)).collect();
        let name = self.0.options.name;
        let fits = context.health.condition(format!("a check of the {name} store's key"));
        self.0.key_guard.is_closed.store(true, Ordering::Relaxed);
        let (store, shutdown) = (self.clone(), context.shutdown.clone());
        context.shutdown.spawn(async move {
            let guarding = async {
                let changes = store.0.backend.epoch_changes();
                store.until_key_fits(&tables).await;
                fits.set(true);
                store.keep_check_record(&tables, changes).await;
            };
            tokio::select! {
                () = guarding => {}
                () = shutdown.stopping() => {}
            }
        });
    }

    async fn until_key_fits(&self, tables: &[Names]) {
        let (guard, store) = (&self.0.key_guard, self.0.options.name);
        let cause = match self.0.options.key {
            Some(_) => "its records are sealed with another key than this --sealing-key",
            None => "its records are sealed, and no --sealing-key is set",
        };
        loop {
            let (failure, pause) = match self.prove_key(tables).await {
                Ok(true) => break,
                Ok(false) => (self.0.refusal(cause), RETRY_AFTER_REFUSAL),
                // The store itself reports an outage.
                Err(error) => (error, RETRY_AFTER_OUTAGE),
            };
            let before = guard.verdict.send_replace(Some(Err(failure.clone())));
            if pause == RETRY_AFTER_REFUSAL && before != Some(Err(failure)) {
                tracing::error!(
                    "not ready, and leaving the {store} store untouched: {cause}; start with the key that sealed \
                     them, or see \"Changing the state store's key\" in docs/security.md"
                );
            }
            sleep(pause).await;
        }
        guard.verdict.send_replace(Some(Ok(())));
        guard.is_closed.store(false, Ordering::Relaxed);
    }

    /// Writes the check record again after the store may have lost it, before a process with another key does.
    async fn keep_check_record(&self, tables: &[Names], mut seen: u64) {
        loop {
            sleep(EPOCH_POLL).await;
            let changes = self.0.backend.epoch_changes();
            if changes != seen
                && let Ok(fits) = self.prove_key(tables).await
            {
                seen = changes;
                if !fits {
                    tracing::error!(store = self.0.options.name, "the store now has another key than this process");
                }
            }
        }
    }

    /// Says whether the key fits, and if so leaves a check record that it has sealed.
    async fn prove_key(&self, tables: &[Names]) -> Result<bool, StoreError> {
        let (shared, table) = (&*self.0, self.table::<KeyCheck>());
        let (table, has_key) = (&table, shared.options.key.is_some());
        let attempt = || async move {
            let value = shared.backend.get(&table.names, ID).await?;
            let fits = match value.clone().map(|value| shared.cover(&table.names, ID, value)) {
                Some(Ok(Cover::Sealed | Cover::Clear)) => return Ok(Some(true)),
                Some(Err(Fault::NoKey)) => false,
                Some(Err(Fault::WrongKey)) => self.sample(tables).await.map(|it| it.opened > it.locked)?,
                Some(Ok(Cover::Exposed) | Err(Fault::Damaged | Fault::NewerFormat { .. })) | None => {
                    // Records in the clear speak for having no key, and say nothing of which key is right.
                    let Sample { opened, locked, clear } = self.sample(tables).await?;
                    locked <= if has_key { opened } else { clear }
                }
            };
            if !fits {
                return Ok(Some(false));
            }
            let expected = value.as_deref().map_or(Some(Revision::ABSENT), Revision::if_any);
            let write = table.encode(ID, expected, Change::put(&KeyCheck {}))?;
            Ok((shared.backend.write(&table.names, ID, write).await? == Written::Done).then_some(true))
        };
        table.until_stored(ID, attempt).await
    }

    async fn sample(&self, tables: &[Names]) -> Result<Sample, StoreError> {
        let (mut sample, mut room) = (Sample::default(), SAMPLE);
        for names in tables {
            let mut cursor = None;
            for _ in 0..PAGES_PER_TABLE {
                let (entries, next) = self.0.backend.scan(names, cursor.as_deref(), room).await?;
                room = room.saturating_sub(entries.len());
                for (id, value) in entries {
                    match value.map(|value| self.0.cover(names, &id, value)) {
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
