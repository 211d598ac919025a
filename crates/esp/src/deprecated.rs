//! Names of earlier releases.

#[deprecated(note = "use `SequenceStore`")]
pub use crate::SequenceStore as Ledger;

#[deprecated(note = "use `SequenceNumbers`")]
pub type Progress = crate::SequenceNumbers;
#[deprecated(note = "use `SaSet`")]
pub type Set = crate::SaSet;

impl crate::Esp {
    #[deprecated(note = "use `set_sequence_store`")]
    pub fn keep_ledger(&self, store: std::sync::Arc<dyn crate::SequenceStore>) {
        self.set_sequence_store(store);
    }
}
