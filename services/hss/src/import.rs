//! Importing a file: check all of it against the store, and only then read it again and write.

use std::sync::Arc;
use std::{fmt, mem};

use futures_util::{StreamExt, stream};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;

use crate::Hss;
use crate::draft::Draft;
use crate::file::{self, Duplicates, MAX_PROBLEMS, Problems};
use crate::subscribers::{Provisioned, Refusal, Unavailable};
use crate::wire::{ImportProgress, ImportReport, Imported, Problem};

/// Subscribers are read in batches, and only a few batches ahead of the store, so a large file is never held as drafts.
const BATCH: usize = 4096;
const BATCHES_AHEAD: usize = 4;

type Batches = mpsc::Receiver<Vec<Draft>>;

/// How an import is run.
#[derive(Default)]
pub struct Run {
    pub options: file::Options,
    /// Stop after the check.
    pub dry: bool,
    pub progress: watch::Sender<ImportProgress>,
}

/// How many subscribers are being checked or written at any moment. It fills the store's pipeline, and leaves room
/// in it for Cx.
const IN_FLIGHT: usize = 256;

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    /// The file has faults, and nothing was written.
    Refused { file: String, problems: Vec<Problem> },
    /// Someone else changed a subscriber between the check and the write.
    Overtaken { file: String, problem: Problem, done: Imported },
    /// The store failed, and importing again is safe; or it has a record that cannot be read.
    Interrupted { file: String, cause: Unavailable, done: Imported },
}

impl fmt::Display for ImportError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused { file, problems } => {
                match problems.len() {
                    1 => write!(f, "{file} has a problem, so nothing was imported")?,
                    MAX_PROBLEMS => write!(f, "{file} has {MAX_PROBLEMS} problems or more, so nothing was imported")?,
                    count => write!(f, "{file} has {count} problems, so nothing was imported")?,
                }
                problems.iter().try_for_each(|problem| write!(f, "\n{file}: {problem}"))
            }
            Self::Overtaken { file, problem, done } => {
                write!(f, "a change made meanwhile stopped the import of {file} after {done}\n{file}: {problem}")
            }
            Self::Interrupted { file, cause: cause @ Unavailable::Unreadable { .. }, done } => {
                write!(f, "the import of {file} stopped after at least {done}: {cause}")
            }
            Self::Interrupted { file, cause, done } => {
                write!(f, "{cause}; the import of {file} stopped after at least {done}; it is safe to run it again")
            }
        }
    }
}

impl Hss {
    /// Creates or updates the subscribers of a file, and logs its warnings. `name` is what errors call the file.
    pub async fn import(&self, bytes: impl AsRef<[u8]> + Send + 'static, name: &str) -> Result<Imported, ImportError> {
        let report = self.import_with(bytes, name, Run::default()).await?;
        report.warnings.iter().for_each(|warning| tracing::warn!(file = name, "{warning}"));
        Ok(report.imported)
    }

    pub(crate) async fn import_with(
        &self,
        bytes: impl AsRef<[u8]> + Send + 'static,
        name: &str,
        Run { options, dry, progress }: Run,
    ) -> Result<ImportReport, ImportError> {
        let file: String = name.chars().take(255).map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect();
        let options = Arc::new(options);
        let (batches, reading) = self.read(bytes, options.clone(), Some(Duplicates::default()));
        let mut conflicts = Problems::default();
        let checked = self.check_all(batches, &mut conflicts, &progress).await;
        let (bytes, mut problems) = reading.await.expect("reading a file does not panic");
        conflicts.into_sorted().into_iter().for_each(|problem| problems.add(problem));
        if problems.count() > 0 {
            return Err(ImportError::Refused { file, problems: problems.into_sorted() });
        }
        let mut done = Imported::default();
        let written = match checked {
            Ok(imported) if dry => return Ok(ImportReport { imported, warnings: problems.into_warnings() }),
            Ok(_) => {
                let (batches, reading) = self.read(bytes, options, None);
                let written = self.write_all(batches, &mut done, &progress).await;
                reading.await.expect("reading a file does not panic");
                written
            }
            Err(cause) => Err(cause.into()),
        };
        match written {
            Ok(()) => {
                tracing::info!(file, done.created, done.updated, done.unchanged, "imported subscribers");
                Ok(ImportReport { imported: done, warnings: problems.into_warnings() })
            }
            Err(Refusal::Invalid(problem) | Refusal::Taken(problem)) => {
                Err(ImportError::Overtaken { file, problem, done })
            }
            Err(Refusal::Unavailable(cause)) => Err(ImportError::Interrupted { file, cause, done }),
        }
    }

    /// Reads on another thread, since a large file would hold up the Cx requests on this one. It gives the bytes back.
    fn read<B: AsRef<[u8]> + Send + 'static>(
        &self,
        bytes: B,
        options: Arc<file::Options>,
        mut duplicates: Option<Duplicates>,
    ) -> (Batches, JoinHandle<(B, Problems)>) {
        let (sender, batches) = mpsc::channel(BATCHES_AHEAD);
        let domain = self.domain.clone();
        let reading = tokio::task::spawn_blocking(move || {
            let (mut batch, mut problems, mut foreign) = (Vec::new(), Problems::default(), None);
            file::read(bytes.as_ref(), &domain, &options, &mut problems, |draft, problems| {
                if let Some(duplicates) = &mut duplicates {
                    duplicates.refuse(&draft, problems);
                }
                if foreign.is_none() {
                    foreign = draft.foreign_to(&domain);
                }
                batch.push(draft);
                if batch.len() == BATCH {
                    // If the store has failed, nobody takes them, and the file's own problems are still wanted.
                    sender.blocking_send(mem::take(&mut batch)).ok();
                }
            });
            sender.blocking_send(batch).ok();
            foreign.into_iter().for_each(|warning| problems.warn_of_whole_file(warning));
            (bytes, problems)
        });
        (batches, reading)
    }

    /// Counts what writing would do.
    async fn check_all(
        &self,
        mut batches: Batches,
        problems: &mut Problems,
        progress: &watch::Sender<ImportProgress>,
    ) -> Result<Imported, Unavailable> {
        let mut foreseen = Imported::default();
        while !problems.is_full()
            && let Some(drafts) = batches.recv().await
        {
            let mut checks =
                stream::iter(0..drafts.len()).map(|index| self.subscribers.check(&drafts[index])).buffered(IN_FLIGHT);
            while let Some(found) = checks.next().await {
                match found? {
                    Ok(outcome) => count(&mut foreseen, outcome),
                    Err(found) => found.into_iter().for_each(|problem| problems.add(problem)),
                }
            }
            progress.send_modify(|progress| progress.checked += drafts.len() as u64);
            // A store in memory never makes this task wait, and the progress is sent by another.
            tokio::task::yield_now().await;
        }
        Ok(foreseen)
    }

    async fn write_all(
        &self,
        mut batches: Batches,
        done: &mut Imported,
        progress: &watch::Sender<ImportProgress>,
    ) -> Result<(), Refusal> {
        while let Some(drafts) = batches.recv().await {
            let mut writes = stream::iter(0..drafts.len())
                .map(|index| self.subscribers.provision(&drafts[index]))
                .buffer_unordered(IN_FLIGHT);
            while let Some(written) = writes.next().await {
                count(done, written?);
            }
            progress.send_modify(|progress| progress.written += drafts.len() as u64);
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}

fn count(imported: &mut Imported, outcome: Provisioned) {
    match outcome {
        Provisioned::Created => imported.created += 1,
        Provisioned::Updated => imported.updated += 1,
        Provisioned::Unchanged => imported.unchanged += 1,
    }
}
