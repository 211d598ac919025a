//! Importing a file: check all of it against the store, and only then read it again and write.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::{fmt, mem};

use futures_util::{StreamExt, stream};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;

use crate::Hss;
use crate::draft::{Draft, Removals};
use crate::file::{self, Duplicates, Home, MAX_PROBLEMS, Problems, Warnings};
use crate::subscribers::{Change, Provisioned, Refusal, Unavailable};
use crate::wire::{ImportProgress, ImportReport, Imported, Problem, Removal};

/// Subscribers are read in batches, and only a little ahead of the store, so a large file is never held as drafts.
const BATCH: usize = 4096;
const BATCHES_AHEAD: usize = 1;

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

/// What the subscribers of a file come to, as they are checked or written.
#[derive(Default)]
struct Tally {
    imported: Imported,
    removals: Removals,
    /// Those that depend on what is stored.
    warnings: Warnings,
    /// A row has found its subscriber by another identity than the first.
    has_aliases: bool,
}

impl Tally {
    fn add(&mut self, draft: &Draft, Change { id, outcome, loss, warnings }: Change) {
        match outcome {
            Provisioned::Created => self.imported.created += 1,
            Provisioned::Updated => self.imported.updated += 1,
            Provisioned::Unchanged => self.imported.unchanged += 1,
        }
        self.has_aliases |= id != draft.id();
        self.removals.add(&id, draft.line(), loss);
        warnings.into_iter().for_each(|(kind, warning)| self.warnings.add(kind, warning));
    }

    fn report(self, of_file: Problems) -> ImportReport {
        let mut warnings = [of_file.into_warnings(), self.warnings.into_list()].concat();
        warnings.sort();
        ImportReport { imported: self.imported, warnings, removed: self.removals.into_list() }
    }
}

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
        for Removal { what, subscribers, .. } in &report.removed {
            tracing::warn!(file = name, subscribers, "the import removed {what}");
        }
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
        let mut tally = Tally::default();
        let written = match checked {
            Ok(foreseen) if dry => return Ok(foreseen.report(problems)),
            Ok(Tally { has_aliases, .. }) => {
                let (batches, reading) = self.read(bytes, options, None);
                let written = self.write_all(batches, has_aliases, &mut tally, &progress).await;
                reading.await.expect("reading a file does not panic");
                written
            }
            Err(cause) => Err(cause.into()),
        };
        let done = tally.imported;
        match written {
            Ok(()) => {
                tracing::info!(file, done.created, done.updated, done.unchanged, "imported subscribers");
                Ok(tally.report(problems))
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
        let (domain, numbering) = (self.domain.clone(), self.numbering.clone());
        let reading = tokio::task::spawn_blocking(move || {
            let (mut batch, mut problems) = (Vec::new(), Problems::default());
            let home = Home { domain: &domain, numbering: &numbering };
            file::read(bytes.as_ref(), home, &options, &mut problems, |draft, problems| {
                if let Some(duplicates) = &mut duplicates {
                    duplicates.refuse(&draft, problems);
                }
                batch.push(draft);
                if batch.len() == BATCH {
                    // If the store has failed, nobody takes them, and the file's own problems are still wanted.
                    sender.blocking_send(mem::take(&mut batch)).ok();
                }
            });
            sender.blocking_send(batch).ok();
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
    ) -> Result<Tally, Unavailable> {
        let mut foreseen = Tally::default();
        // Two rows with no identity in common can still be about one stored subscriber, who is noted here by a hash.
        let (mut lines, key) = (HashMap::new(), RandomState::new());
        while !problems.is_full()
            && let Some(drafts) = batches.recv().await
        {
            let mut checks =
                stream::iter(0..drafts.len()).map(|index| self.subscribers.check(&drafts[index])).buffered(IN_FLIGHT);
            for draft in &drafts {
                let Some(found) = checks.next().await else { break };
                match found? {
                    Ok(change) => {
                        if change.outcome != Provisioned::Created
                            && let Some(line) = lines.insert(key.hash_one(&change.id), draft.line())
                        {
                            let message = format!("{} is a duplicate: it is also on line {line}", change.id);
                            problems.add(draft.problem(draft.id(), message));
                        }
                        foreseen.add(draft, change);
                    }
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
        has_aliases: bool,
        done: &mut Tally,
        progress: &watch::Sender<ImportProgress>,
    ) -> Result<(), Refusal> {
        while let Some(drafts) = batches.recv().await {
            let mut writes = stream::iter(0..drafts.len())
                .map(|index| self.write_one(&drafts[index], has_aliases))
                .buffered(IN_FLIGHT);
            for draft in &drafts {
                let Some(written) = writes.next().await else { break };
                done.add(draft, written?);
            }
            progress.send_modify(|progress| progress.written += drafts.len() as u64);
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    async fn write_one(&self, draft: &Draft, has_aliases: bool) -> Result<Change, Refusal> {
        let change = self.subscribers.provision(draft, has_aliases).await?;
        change.loss.log(&change.id);
        Ok(change)
    }
}
