//! Finds the identities that a file gives twice, in 16 bytes for each however long it is.

use std::collections::hash_map::{Entry, HashMap};
use std::hash::{BuildHasher, RandomState};

use super::tree::Problems;
use crate::draft::Draft;

/// What a table of 2^23 slots holds. A card with an MSISDN has four.
const MAX_IDENTITIES: usize = 7_000_000;

#[derive(Default)]
pub struct Duplicates {
    /// By 96 bits of a keyed hash, in which two identities of a file do not meet by chance or by design.
    first_lines: HashMap<[u32; 3], u32>,
    key: RandomState,
}

impl Duplicates {
    pub fn refuse(&mut self, draft: &Draft, problems: &mut Problems) {
        for (identity, place) in draft.identities() {
            if self.first_lines.len() == MAX_IDENTITIES {
                return problems.add(place.problem(format!("is beyond {MAX_IDENTITIES} identities; split the file")));
            }
            let [first, second] = [0_u8, 1].map(|part| self.key.hash_one((part, identity)));
            match self.first_lines.entry([first as u32, (first >> 32) as u32, second as u32]) {
                Entry::Vacant(entry) => {
                    entry.insert(place.at.line);
                }
                Entry::Occupied(entry) => problems.add(place.problem(match entry.get() {
                    0 => format!("{identity} is given twice"),
                    line => format!("{identity} is a duplicate: it is also on line {line}"),
                })),
            }
        }
    }
}
