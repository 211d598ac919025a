//! Proving that a process has the key of a store's sealed records, before it reads or writes any record.
//!
//! The proof is a check record that opens. Where there is none, as in a store of an earlier release, or where it does
//! not open and so may be damaged, a sample of the sealed records decides. The check record is a lease that the processes
//! with its key renew, so a process that ran briefly with a wrong key leaves nothing that keeps the right one out.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ims_runtime::Context;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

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
const LEASE: Duration = Duration::from_secs(30);
const RENEW_AFTER: Duration = Duration::from_secs(10);
/// How long a process that was refused leaves a store without a check record to the processes that were not.
const HOLD_OFF: Duration = Duration::from_secs(15);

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

/// What the store says of a key.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Evidence {
    Fits,
    DoesNotFit,
    /// Nothing speaks for the key or against it, as in an empty store.
    Inconclusive,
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
        // Once refused, this process must not win the race for a store that has just been flushed.
        let (mut was_refused, mut inconclusive_since) = (false, None::<Instant>);
        loop {
            let may_claim = !was_refused || inconclusive_since.is_some_and(|since| since.elapsed() >= HOLD_OFF);
            let evidence = self.prove_key(tables, may_claim).await;
            inconclusive_since =
                (evidence == Ok(Evidence::Inconclusive)).then(|| inconclusive_since.unwrap_or_else(Instant::now));
            was_refused |= evidence.is_ok();
            let (failure, pause) = match evidence {
                Ok(Evidence::Fits) => break,
                Ok(_) => (self.0.refusal(cause), RETRY_AFTER_REFUSAL),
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

    /// Renews the check record, and does so at once when the store may have lost it.
    async fn keep_check_record(&self, tables: &[Names], mut seen: u64) {
        let (mut renewed_at, mut last) = (Instant::now(), Evidence::Fits);
        loop {
            sleep(EPOCH_POLL).await;
            let changes = self.0.backend.epoch_changes();
            if (changes != seen || renewed_at.elapsed() >= RENEW_AFTER)
                && let Ok(evidence) = self.prove_key(tables, true).await
            {
                if evidence != last && evidence == Evidence::DoesNotFit {
                    tracing::error!(store = self.0.options.name, "the store now has another key than this process");
                }
                (seen, renewed_at, last) = (changes, Instant::now(), evidence);
            }
        }
    }

    /// Judges the key, and if it fits leaves a check record that it has sealed. With `may_claim`, it also fits where
    /// the evidence is inconclusive.
    async fn prove_key(&self, tables: &[Names], may_claim: bool) -> Result<Evidence, StoreError> {
        let (shared, table) = (&*self.0, &self.table::<KeyCheck>());
        let attempt = || async move {
            let value = shared.backend.get(&table.names, ID).await?;
            let check = value.clone().map(|value| shared.cover(&table.names, ID, value));
            match self.evidence(check, tables).await? {
                Evidence::Fits => {}
                Evidence::Inconclusive if may_claim => {}
                evidence => return Ok(Some(evidence)),
            }
            let expected = value.as_deref().map_or(Some(Revision::ABSENT), Revision::if_any);
            let write = table.encode(ID, expected, Change::put(&KeyCheck {}).ttl(LEASE))?;
            Ok((shared.backend.write(&table.names, ID, write).await? == Written::Done).then_some(Evidence::Fits))
        };
        table.until_stored(ID, attempt).await
    }

    async fn evidence(&self, check: Option<Result<Cover, Fault>>, tables: &[Names]) -> Result<Evidence, StoreError> {
        match check {
            Some(Ok(Cover::Sealed | Cover::Clear)) => return Ok(Evidence::Fits),
            Some(Err(Fault::NoKey)) => return Ok(Evidence::DoesNotFit),
            _ => {}
        }
        let Sample { opened, locked, clear } = self.sample(tables).await?;
        // Records in the clear speak for having no key, and say nothing of which key is right.
        let in_favour = if self.0.options.key.is_some() { opened } else { clear };
        Ok(match in_favour.cmp(&locked) {
            std::cmp::Ordering::Greater => Evidence::Fits,
            std::cmp::Ordering::Equal if check != Some(Err(Fault::WrongKey)) => Evidence::Inconclusive,
            _ => Evidence::DoesNotFit,
        })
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
