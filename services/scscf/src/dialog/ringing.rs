//! Counts the unanswered calls of each caller at this replica. They are not stored, but each holds transactions.

use std::collections::HashMap;
use std::sync::Arc;

use ims_identity::Impi;
use parking_lot::Mutex;

#[derive(Clone, Default)]
pub struct Ringing(Arc<Mutex<HashMap<Impi, u16>>>);

/// Counts until it is dropped.
pub struct RingingCall(Ringing, Impi);

impl Ringing {
    pub fn of(&self, impi: &Impi) -> u16 {
        self.0.lock().get(impi).copied().unwrap_or(0)
    }

    pub fn begin(&self, impi: &Impi) -> RingingCall {
        *self.0.lock().entry(impi.clone()).or_default() += 1;
        RingingCall(self.clone(), impi.clone())
    }
}

impl Drop for RingingCall {
    fn drop(&mut self) {
        let Self(Ringing(counts), impi) = self;
        let mut counts = counts.lock();
        match counts.get_mut(impi) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(counts.remove(impi)),
        }
    }
}
