//! The store as its users see it: one suite for every backend, then what is particular to each.

#![allow(clippy::unwrap_used)]

mod access;
mod cluster;
mod damage;
mod deployment;
mod epochs;
mod file;
mod memory;
mod redis;
mod replicas;
mod sentinel;
mod server;
mod suite;

use ims_store::{Record, StoreError, Table};

#[derive(Clone, PartialEq, prost::Message)]
struct Count {
    #[prost(uint64, tag = "1")]
    value: u64,
}

impl Record for Count {
    const KIND: &str = "count";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
}

/// What a later version of the program would store as a [`Count`].
#[derive(Clone, PartialEq, prost::Message)]
struct NewerCount {
    #[prost(uint64, tag = "1")]
    value: u64,
}

impl Record for NewerCount {
    const KIND: &str = "count";
    const FORMAT: u32 = 2;
    const SECRET: bool = false;
}

#[derive(Clone, PartialEq, prost::Message)]
struct Secret {
    #[prost(string, tag = "1")]
    text: String,
}

impl Record for Secret {
    const KIND: &str = "secret";
    const FORMAT: u32 = 1;
    const SECRET: bool = true;
}

const ONE: &Count = &Count { value: 1 };
const TWO: &Count = &Count { value: 2 };

async fn value(table: &Table<Count>, id: &str) -> Option<u64> {
    table.get(id).await.unwrap().record.map(|count| count.value)
}

fn unavailable<T: std::fmt::Debug>(outcome: Result<T, StoreError>) -> String {
    let error = outcome.unwrap_err();
    assert!(matches!(error, StoreError::Unavailable { .. }), "{error}");
    error.to_string()
}
