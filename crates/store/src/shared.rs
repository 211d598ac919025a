//! What a store and its tables share: the backend, and the result of the key check that guards it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ims_runtime::Context;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::backend::Backend;
use crate::envelope::{self, KeyCheck, Seal};
use crate::keys::KeyNames;
use crate::{Cover, Fault, Options, Record, StoreError};

/// How long an operation waits for the first result of the key check.
const KEY_CHECK_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct Shared {
    pub backend: Backend,
    pub context: Context,
    pub options: Options,
    pub key_guard: KeyGuard,
}

/// Blocks a store's operations from the start of a key check until it has passed.
#[derive(Default)]
pub(crate) struct KeyGuard {
    is_closed: AtomicBool,
    /// `None` until the first attempt has ended.
    result: watch::Sender<Option<Result<(), StoreError>>>,
}

impl KeyGuard {
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
    }

    /// Makes operations fail with `error`. Returns whether that is a change, so that the caller logs it once.
    pub fn fail(&self, error: StoreError) -> bool {
        self.result.send_replace(Some(Err(error.clone()))) != Some(Err(error))
    }

    pub fn open(&self) {
        self.result.send_replace(Some(Ok(())));
        self.is_closed.store(false, Ordering::Relaxed);
    }
}

impl Shared {
    pub fn names(&self, kind: &str, scope: Option<&str>) -> KeyNames {
        KeyNames::new(&self.options.prefix, kind, scope)
    }

    /// The backend, unless a key check has begun and has not passed.
    pub async fn checked_backend(&self) -> Result<&Backend, StoreError> {
        if self.key_guard.is_closed.load(Ordering::Relaxed) {
            Box::pin(self.key_check_result()).await?;
        }
        Ok(&self.backend)
    }

    async fn key_check_result(&self) -> Result<(), StoreError> {
        let mut results = self.key_guard.result.subscribe();
        let result = timeout(KEY_CHECK_TIMEOUT, results.wait_for(Option::is_some)).await;
        let result = result.ok().and_then(|result| result.ok()?.clone());
        result.unwrap_or_else(|| Err(self.unavailable("its sealing key has not been checked yet")))
    }

    /// Whether this process has the store's key, so that a record which does not decrypt must be damaged. The check
    /// record is read again, as the store may have been given another key since this process started.
    pub async fn is_key_proved(&self) -> Result<bool, StoreError> {
        if *self.key_guard.result.borrow() != Some(Ok(())) {
            return Ok(false);
        }
        let names = self.names(KeyCheck::KIND, None);
        let check = self.backend.get(&names, KeyCheck::ID).await?.map(|value| self.cover(&names, KeyCheck::ID, value));
        Ok(!matches!(check, Some(Err(Fault::NoKey | Fault::WrongKey))))
    }

    pub fn cover(&self, names: &KeyNames, id: &str, value: Vec<u8>) -> Result<Cover, Fault> {
        envelope::cover(value, self.options.key.as_ref().map(|key| Seal { key, name: names.record(id) }))
    }

    pub fn unavailable(&self, reason: &str) -> StoreError {
        StoreError::Unavailable { store: self.options.name, reason: reason.into() }
    }
}
