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

/// Why a stored value cannot be read.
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

/// The messages never quote the URL, which may hold a password.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum InvalidRedisUrl {
    #[error(
        "a Redis URL has the form redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], or starts with rediss://, \
         redis[s]+sentinel:// or redis[s]+cluster://"
    )]
    Malformed,
    #[error("a Sentinel URL has the form redis+sentinel://[[USER]:PASSWORD@]HOST[:PORT],.../SERVICE[/DB]")]
    MalformedSentinel,
    #[error("a Cluster URL has the form redis+cluster://[[USER]:PASSWORD@]HOST[:PORT],... and names no database")]
    MalformedCluster,
    #[error(
        "the URL has a parameter that it cannot take: any takes wait; a rediss one ca, cert, key and tls_name; \
         and a Sentinel one sentinel_username and sentinel_password"
    )]
    UnknownParameter,
    #[error("{name}= in the URL: {cause}")]
    Parameter { name: &'static str, cause: String },
}

impl InvalidRedisUrl {
    pub(crate) fn parameter(name: &'static str, cause: impl ToString) -> Self {
        Self::Parameter { name, cause: cause.to_string() }
    }
}
