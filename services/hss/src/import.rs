//! Importing a file: read all of it, check all of it against the store, and only then write.

use std::fmt;

use futures_util::{StreamExt, stream};

use crate::Hss;
use crate::draft::Draft;
use crate::file::{self, MAX_PROBLEMS, Problems};
use crate::subscribers::{Provisioned, Refusal, Unavailable};
use crate::wire::{ImportReport, Imported, Problem};

/// How many subscribers are being checked or written at any moment. It fills the store's pipeline, and leaves room
/// in it for Cx.
const IN_FLIGHT: usize = 256;

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    /// The file has faults, and nothing was written.
    Refused { file: String, problems: Vec<Problem> },
    /// Someone else changed a subscriber between the check and the write.
    Overtaken { file: String, problem: Problem, done: Imported },
    /// The store failed. Importing again is safe.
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
            Self::Interrupted { file, cause, done } => {
                write!(f, "{cause}; the import of {file} stopped after at least {done}; it is safe to run it again")
            }
        }
    }
}

impl Hss {
    /// Creates or updates the subscribers of a file, and logs its warnings. `name` is what errors call the file.
    pub async fn import(&self, bytes: impl AsRef<[u8]> + Send + 'static, name: &str) -> Result<Imported, ImportError> {
        let report = self.import_with(bytes, name, file::Options::default(), false).await?;
        report.warnings.iter().for_each(|warning| tracing::warn!(file = name, "{warning}"));
        Ok(report.imported)
    }

    /// A dry run stops after the check.
    pub(crate) async fn import_with(
        &self,
        bytes: impl AsRef<[u8]> + Send + 'static,
        name: &str,
        options: file::Options,
        dry_run: bool,
    ) -> Result<ImportReport, ImportError> {
        let file: String = name.chars().take(255).map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect();
        let domain = self.domain.clone();
        // Reading a large file takes long enough to hold up the Cx requests on this thread.
        let reading = tokio::task::spawn_blocking(move || {
            let mut problems = Problems::default();
            (file::read(bytes.as_ref(), &domain, &options, &mut problems), problems)
        });
        let (drafts, mut problems) = reading.await.expect("reading a file does not panic");

        let checked = self.check_all(&drafts, &mut problems).await;
        if problems.count() > 0 {
            return Err(ImportError::Refused { file, problems: problems.into_sorted() });
        }
        let mut done = Imported::default();
        let written = match checked {
            Ok(imported) if dry_run => return Ok(ImportReport { imported, warnings: problems.into_warnings() }),
            Ok(_) => self.write_all(&drafts, &mut done).await,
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

    /// Counts what writing would do.
    async fn check_all(&self, drafts: &[Draft], problems: &mut Problems) -> Result<Imported, Unavailable> {
        let mut foreseen = Imported::default();
        let mut checks =
            stream::iter(0..drafts.len()).map(|index| self.subscribers.check(&drafts[index])).buffered(IN_FLIGHT);
        while !problems.is_full()
            && let Some(found) = checks.next().await
        {
            match found? {
                Ok(outcome) => count(&mut foreseen, outcome),
                Err(found) => found.into_iter().for_each(|problem| problems.add(problem)),
            }
        }
        Ok(foreseen)
    }

    async fn write_all(&self, drafts: &[Draft], done: &mut Imported) -> Result<(), Refusal> {
        let mut writes = stream::iter(0..drafts.len())
            .map(|index| self.subscribers.provision(&drafts[index]))
            .buffer_unordered(IN_FLIGHT);
        while let Some(written) = writes.next().await {
            count(done, written?);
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
