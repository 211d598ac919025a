//! What several targets share.

pub mod keyed;

use std::time::Duration;

use ims_sip::{Frame, Framer, Message};

/// Runs `future` on a paused clock, and ends every task that it started.
pub fn paused<T>(future: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.expect("a runtime without I/O needs nothing from the system").block_on(future)
}

/// Returns once every task has done what it can.
pub async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

/// Writes `message` out, and checks that it reads back the same as a datagram and on a stream.
pub fn assert_reads_back(message: &Message) {
    let wire = message.to_bytes();
    // Writing may add Content-Length, and so pass the limit on headers.
    if message.headers().iter().count() >= 128 {
        return;
    }
    let again = Message::parse(&wire).expect("what was written parses");
    assert_eq!(parts(&again), parts(message));
    assert_eq!(again.to_bytes(), wire);

    let mut framer = Framer::new(wire.len());
    framer.buffer().extend_from_slice(&wire);
    assert_eq!(framer.next_frame(), Ok(Some(Frame::Message(wire))));
}

/// The start line, the headers but Content-Length, and the body.
fn parts(message: &Message) -> (String, Vec<(&str, &str)>, &[u8]) {
    let headers = message.headers().iter().filter(|(name, _)| !name.eq_ignore_ascii_case("Content-Length")).collect();
    match message {
        Message::Request(request) => (format!("{} {}", request.method(), request.uri()), headers, request.body()),
        Message::Response(response) => {
            (format!("{} {}", response.status().code(), response.reason()), headers, response.body())
        }
    }
}
