//! What only the file store does.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use futures_util::future::try_join_all;
use ims_runtime::{Context, UnixTime};
use ims_store::{Change, Fault, OpenError, Options, Store, StoreError};

use crate::{Count, ONE, Secret};

fn open(path: &Path, key: Option<&str>) -> Result<Store, OpenError> {
    let options = Options { key: key.map(|byte| byte.repeat(32).parse().unwrap()), ..Options::named("subscribers") };
    Store::file(path, &Context::new("test"), options)
}

#[tokio::test]
async fn records_timers_and_the_tally_outlive_the_process() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("new/store");
    let table = open(&path, None).unwrap().table::<Count>();
    let ids: Vec<_> = (0..512).map(|n| n.to_string()).collect();
    for chunk in ids.chunks(256) {
        let change = Change::put(ONE).timer(UnixTime::from_millis(1)).tally(1);
        try_join_all(chunk.iter().map(|id| table.put(id, change))).await.unwrap();
    }
    let before = table.get("7").await.unwrap();
    drop(table);

    let table = open(&path, None).unwrap().table::<Count>();
    assert_eq!(table.get("7").await.unwrap(), before);
    assert_eq!(table.tally().await, Ok(512));
    assert_eq!(table.claim_due(1000, Duration::ZERO).await.unwrap().len(), 512);
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0);
}

#[tokio::test]
async fn a_file_in_use_is_refused_by_name() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("store");
    let _holder = open(&path, None).unwrap();
    let error = open(&path, None).err().unwrap();
    assert_eq!(error.to_string(), format!("{} is in use by another process", path.display()));
}

#[tokio::test]
async fn some_other_file_is_refused_and_left_as_it_was() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("subscribers.csv");
    std::fs::write(&path, "imsi,k,opc\n").unwrap();
    assert!(matches!(open(&path, None), Err(OpenError::Failed { .. })));
    assert_eq!(std::fs::read_to_string(&path).unwrap(), "imsi,k,opc\n");
}

#[tokio::test]
async fn a_sealed_record_is_not_in_the_file_and_needs_its_key() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("store");
    let (clear, sealed) = (Secret { text: "before the key".into() }, Secret { text: "under the key".into() });
    open(&path, None).unwrap().table().put("alice", Change::put(&clear)).await.unwrap();
    open(&path, Some("11")).unwrap().table().put("bob", Change::put(&sealed)).await.unwrap();

    let bytes = std::fs::read(&path).unwrap();
    let holds = |secret: &Secret| bytes.windows(secret.text.len()).any(|window| window == secret.text.as_bytes());
    assert!(holds(&clear) && !holds(&sealed));

    let read = async |key, id| Ok(open(&path, key).unwrap().table::<Secret>().get(id).await?.record);
    let unreadable = |fault| Err(StoreError::Unreadable { kind: "secret", id: "bob".into(), fault });
    assert_eq!(read(None, "bob").await, unreadable(Fault::NoKey));
    assert_eq!(read(Some("22"), "bob").await, unreadable(Fault::WrongKey));
    assert_eq!(read(Some("11"), "bob").await, Ok(Some(sealed)));
    assert_eq!(read(Some("11"), "alice").await, Ok(Some(clear)));
}
