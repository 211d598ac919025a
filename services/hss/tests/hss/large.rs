//! Files of more subscribers than are read at once.

use std::convert::Infallible;

use axum::body::{Body, Bytes};
use futures_util::stream;
use ims_admin::wire::{ImportEvent, ImportProgress, MAX_FILE_SIZE};

use crate::rig::*;

fn cards(count: u64) -> String {
    let rows = (0..count).map(|n| format!("00101{n:010},1555{n:07},{K},{OPC}\n"));
    std::iter::once("imsi,msisdn,k,opc\n".to_owned()).chain(rows).collect()
}

async fn events(rig: &Rig, file: String) -> Vec<ImportEvent> {
    let reply = rig.call("POST", "/v1/import?progress=true", file).await;
    reply.text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[tokio::test]
async fn progress_ends_with_every_subscriber_written() {
    let rig = Rig::empty();
    let events = events(&rig, cards(5000)).await;
    let [.., ImportEvent::Progress(last), ImportEvent::Done(report)] = &events[..] else { panic!("{events:?}") };
    assert_eq!((*last, report.imported.created), (ImportProgress { checked: 5000, written: 5000 }, 5000));
    assert_eq!(rig.counts().await, (5000, 0));
}

#[tokio::test]
async fn a_duplicate_on_the_last_line_keeps_the_first_from_being_written() {
    let rig = Rig::empty();
    let events = events(&rig, cards(5000) + &format!("001019999999999,15550000000,{K},{OPC}\n")).await;
    let expected = "line 5002, column 2 (msisdn): sip:+15550000000@ims.test is a duplicate: it is also on line 2";
    assert!(matches!(events.last(), Some(ImportEvent::Failed(cause)) if cause.ends_with(expected)), "{events:?}");
    assert_eq!(rig.counts().await, (0, 0));
}

#[tokio::test]
async fn an_import_that_the_store_interrupts_can_be_run_again() {
    let rig = Rig::with(&cards(100)).await;
    rig.store.set_available(false);
    let failure = rig.admin.import(cards(25_000), "cards").await.unwrap_err().to_string();
    assert!(failure.ends_with("it is safe to run it again"), "{failure}");
    rig.store.set_available(true);
    let again = rig.import(cards(200)).await;
    assert_eq!((again.created, again.updated, again.unchanged), (100, 0, 100));
}

#[tokio::test]
async fn a_file_over_the_limit_is_refused_though_its_size_was_not_announced() {
    let rig = Rig::empty();
    let mebibyte = Bytes::from(vec![b'\n'; 1 << 20]);
    let chunks = std::iter::repeat_n(mebibyte, (MAX_FILE_SIZE >> 20) + 1).map(Ok::<_, Infallible>);
    let upload = request("POST", "/v1/import").body(Body::from_stream(stream::iter(chunks))).unwrap();
    let reply = send(rig.admin.router(None), upload).await;
    assert_eq!((reply.status.as_u16(), &reply.json()["error"]), (413, &"the file is over 256 MiB; split it".into()));
}
