//! Finds the identities that a file gives twice, in 16 bytes for each however long it is.

use std::collections::hash_map::{Entry, HashMap};
use std::hash::{BuildHasher, RandomState};

use crate::problem::Problems;
use crate::spec::SubscriberSpec;

/// The capacity of a hash table with 2^23 slots. A card with an MSISDN has four identities.
const MAX_IDENTITIES: usize = 7_000_000;

#[derive(Default)]
pub struct Duplicates {
    /// The line on which each identity first appears. The key is 96 bits of a keyed hash, so that two identities
    /// collide neither by chance nor by design.
    first_lines: HashMap<[u32; 3], u32>,
    key: RandomState,
}

impl Duplicates {
    pub fn refuse(&mut self, spec: &SubscriberSpec, problems: &mut Problems) {
        for (identity, position) in spec.identities() {
            if self.first_lines.len() == MAX_IDENTITIES {
                return problems
                    .add(position.problem(format!("is beyond {MAX_IDENTITIES} identities; split the file")));
            }
            let [first, second] = [0_u8, 1].map(|part| self.key.hash_one((part, identity)));
            match self.first_lines.entry([first as u32, (first >> 32) as u32, second as u32]) {
                Entry::Vacant(entry) => {
                    entry.insert(position.at.line);
                }
                Entry::Occupied(entry) => problems.add(position.problem(match entry.get() {
                    0 => format!("{identity} is given twice"),
                    line => format!("{identity} is a duplicate: it is also on line {line}"),
                })),
            }
        }
    }
}
