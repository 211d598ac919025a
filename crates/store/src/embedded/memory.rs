//! The ordered map, in memory.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::layout::{Map, MapMut, Pair, Result};

pub(super) type Memory = BTreeMap<Vec<u8>, Vec<u8>>;

impl Map for Memory {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(BTreeMap::get(self, key).cloned())
    }

    fn range(&self, start: Bound<&[u8]>, end: &[u8], limit: usize) -> Result<Vec<Pair>> {
        let pairs = BTreeMap::range::<[u8], _>(self, (start, Bound::Excluded(end)));
        Ok(pairs.take(limit).map(|(key, value)| (key.clone(), value.clone())).collect())
    }
}

impl MapMut for Memory {
    fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        BTreeMap::insert(self, key.into(), value.into());
        Ok(())
    }

    fn remove(&mut self, key: &[u8]) -> Result<()> {
        BTreeMap::remove(self, key);
        Ok(())
    }
}
