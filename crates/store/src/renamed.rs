use crate::{Change, Record, Revision, StoreError, Swap, Table};

impl<R: Record> Table<R> {
    #[deprecated(note = "use `swap_guarded_by`")]
    pub async fn swap_beside<O: Record>(
        &self,
        id: &str,
        revision: Revision,
        change: Change<&R>,
        other: &Table<O>,
        other_revision: Revision,
    ) -> Result<Swap, StoreError> {
        self.swap_guarded_by(id, revision, change, other, other_revision).await
    }
}
