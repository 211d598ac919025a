//! The compare-and-swap loop: read, decide and swap, and start again after a conflict.

use std::time::Duration;

use parking_lot::Mutex;

use crate::raw::Written;
use crate::{Loaded, Record, StoreError, Table, Update};

/// With pauses that double up to the longest, the loop gives up within 0.7 s of waiting.
const ATTEMPTS: u32 = 16;
/// The first retry is immediate. Later ones pause at random, so that competing writers stop colliding.
const ATTEMPTS_WITHOUT_PAUSE: u32 = 2;
const LONGEST_PAUSE_MS: u64 = 64;

/// The state of an update between its attempts.
struct Progress<D> {
    decide: D,
    attempts: u32,
    /// The value, or its absence, that the last conflict reported.
    found: Option<Option<Vec<u8>>>,
}

impl<R: Record> Table<R> {
    /// Runs `attempt` until it gives an answer. `None` means that it lost a race for the record `id`.
    pub async fn until_stored<T, E, F>(&self, id: &str, mut attempt: impl FnMut() -> F) -> Result<T, E>
    where
        F: Future<Output = Result<Option<T>, E>>,
        E: From<StoreError>,
    {
        for made in 0..ATTEMPTS {
            if made >= ATTEMPTS_WITHOUT_PAUSE {
                let pause = self.store.context.entropy.u64() % LONGEST_PAUSE_MS.min(1 << made);
                tokio::time::sleep(Duration::from_millis(pause)).await;
            }
            if let Some(answer) = attempt().await? {
                return Ok(answer);
            }
        }
        Err(StoreError::Contended { kind: R::KIND, id: id.into() }.into())
    }

    /// Reads, decides and swaps, and starts again if another writer came between. `decide` may therefore run several
    /// times; the answer of its last run is returned once its change is stored.
    pub async fn update<T, E: From<StoreError>>(
        &self,
        id: &str,
        decide: impl FnMut(Option<R>) -> Result<Update<R, T>, E>,
    ) -> Result<T, E> {
        self.update_from(id, self.guess(id), decide).await
    }

    /// An [`update`](Self::update) that presumes that there is no record, unless it remembers one. It takes one
    /// command if that is right, and two if not.
    pub async fn update_absent<T, E: From<StoreError>>(
        &self,
        id: &str,
        decide: impl FnMut(Option<R>) -> Result<Update<R, T>, E>,
    ) -> Result<T, E> {
        self.update_from(id, self.guess(id).or(Some(Loaded::ABSENT)), decide).await
    }

    /// Only a successful swap proves that `presumed` was current. A decision that writes nothing is therefore made
    /// again on the stored record.
    async fn update_from<T, E: From<StoreError>>(
        &self,
        id: &str,
        presumed: Option<Loaded<R>>,
        mut decide: impl FnMut(Option<R>) -> Result<Update<R, T>, E>,
    ) -> Result<T, E> {
        let mut found = None;
        if let Some(Loaded { record, revision, .. }) = presumed
            && let Some(Update::Write(change, answer)) = decide(record).ok()
        {
            match self.write(id, self.encode(id, Some(revision), change.as_ref())?).await? {
                Written::Done => return Ok(answer),
                Written::Conflict(value) => found = Some(value),
            }
        }
        let progress = &Mutex::new(Progress { decide, attempts: 0, found });
        self.until_stored(id, || async move {
            let found = progress.lock().found.take();
            let value = match found {
                Some(value) => value,
                None => self.read(id).await?,
            };
            let Loaded { record, revision, .. } = self.load(id, value).await?;
            let (change, answer) = match (progress.lock().decide)(record)? {
                Update::Keep(answer) => return Ok(Some(answer)),
                Update::Write(change, answer) => (change, answer),
            };
            let written = self.write(id, self.encode(id, Some(revision), change.as_ref())?).await?;
            let Written::Conflict(value) = written else { return Ok(Some(answer)) };
            let mut progress = progress.lock();
            progress.attempts += 1;
            // The value from the conflict saves a read, unless a pause follows and makes it stale.
            progress.found = (progress.attempts < ATTEMPTS_WITHOUT_PAUSE).then_some(value);
            Ok(None)
        })
        .await
    }
}
