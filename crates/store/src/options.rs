//! The settings of one store.

use crate::SealingKey;

#[derive(Debug, Clone)]
pub struct Options {
    /// What errors, readiness and metrics call this store: `state` or `subscribers`. In Redis, only `state` has
    /// [epochs](crate::Epoch) and steers the process's clock.
    pub name: &'static str,
    /// Starts every key, so that several cores can share one Redis.
    pub prefix: String,
    /// Seals the records that are [secret](crate::Record::SECRET).
    pub key: Option<SealingKey>,
    /// How many Redis replicas must have a write before it counts, unless the URL says.
    pub wait: u8,
}

impl Options {
    /// The prefix `ims`, no sealing key, and no waiting for replicas.
    pub fn named(name: &'static str) -> Self {
        Self { name, prefix: "ims".into(), key: None, wait: 0 }
    }
}
