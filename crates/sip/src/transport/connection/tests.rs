//! The time and queue limits of a connection, over a pipe and on a paused clock.

use tokio::io::{DuplexStream, duplex};
use tokio::time::sleep;

use super::*;
use crate::{Transport, Unframed};

const MESSAGE: &[u8] = b"OPTIONS sip:a SIP/2.0\r\nl: 0\r\n\r\n";

#[derive(Default)]
struct Log(Mutex<Vec<&'static str>>);

impl Receiver for Log {
    fn receive(&self, _: &[u8], _: Flow) {
        self.0.lock().push("message");
    }

    fn unframed(&self, _: &Unframed, _: Flow) {
        self.0.lock().push("unframed");
    }

    fn dropped(&self, reason: DropReason, _: Flow) {
        self.0.lock().push(reason.as_str());
    }
}

fn serve(limits: Limits) -> (Arc<Connection>, DuplexStream, Arc<Log>) {
    let flow = Flow::new(Transport::Tcp, ([192, 0, 2, 1], 5060).into());
    let (connection, (ours, peer), log) = (Arc::new(Connection::new(flow, limits)), duplex(64), Arc::<Log>::default());
    let (served, receiver) = (Arc::clone(&connection), log.clone() as Arc<dyn Receiver>);
    tokio::spawn(async move { served.serve(ours, &receiver).await });
    (connection, peer, log)
}

#[tokio::test(start_paused = true)]
async fn trickling_bytes_does_not_extend_the_time_for_a_message() {
    let (connection, mut peer, log) = serve(Limits::default());
    let start = Instant::now();
    for byte in b"OPT" {
        peer.write_u8(*byte).await.unwrap();
        sleep(Duration::from_secs(3)).await;
    }
    connection.ended().await;
    assert_eq!(start.elapsed(), Duration::from_secs(10));
    assert_eq!(*log.0.lock(), ["incomplete_message"]);
}

#[tokio::test(start_paused = true)]
async fn each_message_gets_its_own_time_even_if_the_buffer_is_never_empty() {
    let (connection, mut peer, log) = serve(Limits::default());
    let (front, back) = MESSAGE.split_at(5);
    peer.write_all(front).await.unwrap();
    for _ in 0..3 {
        sleep(Duration::from_secs(9)).await;
        peer.write_all(&[back, front].concat()).await.unwrap();
    }
    sleep(Duration::from_secs(9)).await;
    assert!(connection.is_open());
    assert_eq!(*log.0.lock(), ["message"; 3]);
}

#[tokio::test(start_paused = true)]
async fn an_idle_connection_closes_and_a_keep_alive_puts_that_off() {
    let (connection, mut peer, log) = serve(Limits::default());
    let start = Instant::now();
    sleep(Duration::from_secs(3000)).await;
    peer.write_all(b"\r\n\r\n").await.unwrap();
    let mut received = Vec::new();
    peer.read_to_end(&mut received).await.unwrap();
    assert_eq!((received.as_slice(), start.elapsed().as_secs()), (&b"\r\n"[..], 6600));
    assert!(!connection.is_open() && log.0.lock().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_does_not_read_fills_the_queue_and_is_cut_off() {
    let (connection, _peer, log) = serve(Limits { write_queue_bytes: 1000, ..Limits::default() });
    let start = Instant::now();
    assert_eq!(connection.send(&[0; 600]), Ok(()));
    assert_eq!(connection.send(&[0; 401]), Err(DropReason::QueueFull));
    assert_eq!(connection.send(&[0; 400]), Ok(()));
    connection.ended().await;
    assert_eq!(start.elapsed(), Duration::from_secs(10));
    assert_eq!(connection.send(b"late"), Err(DropReason::SendFailed));
    assert_eq!(*log.0.lock(), ["send_failed"]);
}

#[tokio::test(start_paused = true)]
async fn closing_writes_the_whole_queue_first() {
    let (connection, mut peer, _) = serve(Limits::default());
    connection.send(&[1; 5000]).unwrap();
    sleep(Duration::from_secs(1)).await;
    connection.send(&[2; 5000]).unwrap();
    connection.close();
    let mut received = Vec::new();
    peer.read_to_end(&mut received).await.unwrap();
    assert_eq!(received, [[1; 5000], [2; 5000]].concat());
}
