//! Stand-ins that read any record of a kind, so that a test can lose them.

use ims_store::{Change, Record, Table};

macro_rules! any {
    ($($name:ident $kind:literal),*) => {$(
        #[derive(PartialEq, prost::Message)]
        pub struct $name {}

        impl Record for $name {
            const KIND: &'static str = $kind;
            const FORMAT: u32 = u32::MAX;
            const SECRET: bool = false;
        }
    )*};
}
any!(AnyUser "user", AnyIndexEntry "impu");

pub async fn erase<R: Record>(table: Table<R>) {
    for (id, _) in table.scan(None, 1000).await.unwrap().records {
        table.put(&id, Change::delete()).await.unwrap();
    }
}
