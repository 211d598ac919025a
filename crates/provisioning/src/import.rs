//! Importing a file: check all of it against the store, and only then read it again and write.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::{fmt, mem};

use futures_util::{StreamExt, TryFutureExt, stream};
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use utoipa::ToSchema;

use crate::file::{self, Duplicates, HomeNetwork};
use crate::hss::{ChangeKind, ManagedHss, ProvisionError, ProvisionMode, Provisioned, Unavailable};
use crate::problem::{MAX_PROBLEMS, Problem, Problems, Warnings};
use crate::removals::{Removal, Removals};
use crate::spec::SubscriberSpec;

/// Subscribers are read in batches, only a little ahead of the store, so that the specs of a large file are never all
/// in memory.
const BATCH: usize = 4096;
const BATCHES_AHEAD: usize = 1;

type Batches = mpsc::Receiver<Vec<SubscriberSpec>>;

#[derive(Default)]
pub struct ImportOptions {
    pub file: file::Options,
    /// Stop after the check.
    pub dry_run: bool,
    pub progress: watch::Sender<ImportProgress>,
}

/// How many subscribers are being checked or written at any moment. It fills the store's pipeline, and leaves room
/// in it for Cx.
const IN_FLIGHT: usize = 256;

/// Counts of subscribers. Writing begins when all are checked.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ImportProgress {
    pub checked: u64,
    pub written: u64,
}

/// What an import did, or for a dry run, what it would do.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ImportReport {
    #[serde(flatten)]
    pub imported: Imported,
    /// What is allowed but probably not meant: the first of each kind, whose message counts the others.
    #[serde(default)]
    pub warnings: Vec<Problem>,
    /// What subscribers lose, by kind.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub removed: Vec<Removal>,
}

/// How many subscribers an import created, changed and found as the file has them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Imported {
    pub created: u64,
    pub updated: u64,
    pub unchanged: u64,
}

impl fmt::Display for Imported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { created, updated, unchanged } = self;
        let total = created + updated + unchanged;
        let plural = if total == 1 { "" } else { "s" };
        write!(f, "{total} subscriber{plural}: {created} created, {updated} updated, {unchanged} unchanged")
    }
}

/// The totals for the subscribers of a file, added up as they are checked or written.
#[derive(Default)]
struct Totals {
    imported: Imported,
    removals: Removals,
    /// The warnings that depend on what is stored.
    warnings: Warnings,
    /// A row has found its subscriber by another identity than the first.
    has_aliases: bool,
}

impl Totals {
    fn add(&mut self, spec: &SubscriberSpec, Provisioned { id, kind, loss, warnings }: Provisioned) {
        match kind {
            ChangeKind::Created => self.imported.created += 1,
            ChangeKind::Updated => self.imported.updated += 1,
            ChangeKind::Unchanged => self.imported.unchanged += 1,
        }
        self.has_aliases |= id != spec.id();
        self.removals.add(&id, spec.line(), loss);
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

/// Creates or updates the subscribers of a file. `name` is what errors call the file.
pub async fn import(
    hss: &dyn ManagedHss,
    home: &Arc<HomeNetwork>,
    bytes: impl AsRef<[u8]> + Send + 'static,
    name: &str,
    ImportOptions { file: options, dry_run, progress }: ImportOptions,
) -> Result<ImportReport, ImportError> {
    let file: String = name.chars().take(255).map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect();
    let options = Arc::new(options);
    let (batches, reading) = read(home.clone(), bytes, options.clone(), Some(Duplicates::default()));
    let mut conflicts = Problems::default();
    let checked = check_all(hss, batches, &mut conflicts, &progress).await;
    let (bytes, mut problems) = reading.await.expect("reading a file does not panic");
    conflicts.into_sorted().into_iter().for_each(|problem| problems.add(problem));
    if problems.count() > 0 {
        return Err(ImportError::Refused { file, problems: problems.into_sorted() });
    }
    let mut totals = Totals::default();
    let written = match checked {
        Ok(predicted) if dry_run => return Ok(predicted.report(problems)),
        Ok(Totals { has_aliases, .. }) => {
            let (batches, reading) = read(home.clone(), bytes, options, None);
            let mode = if has_aliases { ProvisionMode::ByAnyIdentity } else { ProvisionMode::ByFirstImpi };
            let written = write_all(hss, batches, mode, &mut totals, &progress).await;
            reading.await.expect("reading a file does not panic");
            written
        }
        Err(cause) => Err(cause.into()),
    };
    let done = totals.imported;
    match written {
        Ok(()) => {
            tracing::info!(file, done.created, done.updated, done.unchanged, "imported subscribers");
            Ok(totals.report(problems))
        }
        Err(ProvisionError::Invalid(problem) | ProvisionError::Taken(problem)) => {
            Err(ImportError::Overtaken { file, problem, done })
        }
        Err(ProvisionError::Unavailable(cause)) => Err(ImportError::Interrupted { file, cause, done }),
    }
}

/// Reads on another thread, since a large file would hold up the Cx requests on this one. It gives the bytes back.
fn read<B: AsRef<[u8]> + Send + 'static>(
    home: Arc<HomeNetwork>,
    bytes: B,
    options: Arc<file::Options>,
    mut duplicates: Option<Duplicates>,
) -> (Batches, JoinHandle<(B, Problems)>) {
    let (sender, batches) = mpsc::channel(BATCHES_AHEAD);
    let reading = tokio::task::spawn_blocking(move || {
        let (mut batch, mut problems) = (Vec::new(), Problems::default());
        file::read(bytes.as_ref(), &home, &options, &mut problems, |spec, problems| {
            if let Some(duplicates) = &mut duplicates {
                duplicates.refuse(&spec, problems);
            }
            batch.push(spec);
            if batch.len() == BATCH {
                // The receiver is gone if the store has failed. Reading goes on, to find the file's own problems.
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
    hss: &dyn ManagedHss,
    mut batches: Batches,
    problems: &mut Problems,
    progress: &watch::Sender<ImportProgress>,
) -> Result<Totals, Unavailable> {
    let mut predicted = Totals::default();
    // Two rows with no identity in common can still update the same stored subscriber. This map finds them, by a hash
    // of the subscriber's id.
    let (mut lines, key) = (HashMap::new(), RandomState::new());
    while !problems.is_full()
        && let Some(specs) = batches.recv().await
    {
        let mut checks = stream::iter(0..specs.len()).map(|index| hss.check(&specs[index])).buffered(IN_FLIGHT);
        for spec in &specs {
            let Some(found) = checks.next().await else { break };
            match found? {
                Ok(change) => {
                    if change.kind != ChangeKind::Created
                        && let Some(line) = lines.insert(key.hash_one(&change.id), spec.line())
                    {
                        let message = format!("{} is a duplicate: it is also on line {line}", change.id);
                        problems.add(spec.problem(spec.id(), message));
                    }
                    predicted.add(spec, change);
                }
                Err(found) => found.into_iter().for_each(|problem| problems.add(problem)),
            }
        }
        progress.send_modify(|progress| progress.checked += specs.len() as u64);
        // A store in memory never yields, and another task has to send the progress.
        tokio::task::yield_now().await;
    }
    Ok(predicted)
}

async fn write_all(
    hss: &dyn ManagedHss,
    mut batches: Batches,
    mode: ProvisionMode,
    done: &mut Totals,
    progress: &watch::Sender<ImportProgress>,
) -> Result<(), ProvisionError> {
    while let Some(specs) = batches.recv().await {
        let write = |index: usize| hss.provision(&specs[index], mode).inspect_ok(|change| change.loss.log(&change.id));
        let mut writes = stream::iter(0..specs.len()).map(write).buffered(IN_FLIGHT);
        for spec in &specs {
            let Some(written) = writes.next().await else { break };
            done.add(spec, written?);
        }
        progress.send_modify(|progress| progress.written += specs.len() as u64);
        tokio::task::yield_now().await;
    }
    Ok(())
}
