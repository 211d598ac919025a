//! Why a store could not be opened, or an operation failed.

use std::path::PathBuf;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// A write that fails in this way may or may not have been applied.
    #[error("the {store} store is unavailable: {reason}")]
    Unavailable { store: &'static str, reason: String },
    #[error("the {kind} record {id:?} was changed by others at every attempt to update it")]
    Contended { kind: &'static str, id: String },
    /// The record is left as it is.
    #[error("the {kind} record {id:?} {fault}")]
    Unreadable { kind: &'static str, id: String, fault: Fault },
    #[error("a {kind} record of {size} bytes is over the limit of {limit}")]
    TooLarge { kind: &'static str, size: usize, limit: usize },
    #[error("the cursor is not one that this store gave out")]
    BadCursor,
}

/// What keeps a stored value from being read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("has format {found}, and this version reads formats up to {known}")]
    NewerFormat { found: u32, known: u32 },
    #[error("is sealed, and no sealing key is set")]
    NoKey,
    #[error("was sealed with another key, or has been altered")]
    WrongKey,
    #[error("is damaged")]
    Damaged,
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{} is in use by another process", path.display())]
    InUse { path: PathBuf },
    #[error("cannot open {} as a store: {reason}", path.display())]
    Failed { path: PathBuf, reason: String },
}
