//! The SIP timers and the resource limits of an endpoint.

use std::time::Duration;

use crate::message::{DEFAULT_MAX_BYTES, DEFAULT_MAX_HEADERS};

/// The base values of RFC 3261 §17, from which the lettered timers follow.
#[derive(Clone, Copy, Debug)]
pub struct Timers {
    /// The round-trip estimate and first retransmission interval: 500 ms.
    pub t1: Duration,
    /// The longest retransmission interval: 4 s.
    pub t2: Duration,
    /// How long a message can stay in the network, which is Timers I and K: 5 s.
    pub t4: Duration,
}

impl Timers {
    /// Timers B, F, H, J, L and M.
    pub fn transaction(&self) -> Duration {
        self.t1 * 64
    }
}

impl Default for Timers {
    fn default() -> Self {
        Self { t1: Duration::from_millis(500), t2: Duration::from_secs(4), t4: Duration::from_secs(5) }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Bytes in a message: 64 KiB. A larger request gets 513.
    pub message_bytes: usize,
    /// Header lines in a message: 128. A request with more gets 400.
    pub headers: usize,
    /// Bytes in a request sent by UDP: 1300. A larger one tries TCP first (RFC 3261 §18.1.1).
    pub udp_request_bytes: usize,
    /// Transactions without a final response, server and client counted apart: 20,000. Beyond it a received request
    /// gets 503 with Retry-After, and sending one fails as overloaded. The same limit applies to ACKs that are being
    /// handled, and a further ACK is dropped.
    pub open_transactions: usize,
    /// Completed transactions kept for retransmissions: 400,000, or 12,500 a second for the 32 s of Timer J.
    /// Beyond it the oldest is forgotten. Accepted and failed INVITEs are each counted apart, here and below.
    pub completed_transactions: usize,
    /// Bytes in the responses of completed transactions: 384 MiB. Beyond it the oldest is forgotten.
    pub completed_bytes: usize,
    /// Connections: 10,000. Those we accept and those we open are counted apart, so that strangers cannot cut us
    /// off from the next hop.
    pub connections: usize,
    /// Bytes waiting behind the write in progress on one connection: 1 MiB. A message that does not fit is dropped.
    pub write_queue_bytes: usize,
    /// Time for a peer to finish a message that it began, or to take what we write: 10 s. Then the connection closes.
    pub message_time: Duration,
    /// Time that a connection may go without receiving anything, keep-alives included: 1 h. Connections inside a
    /// [`Channel`](crate::Channel) have no such limit.
    pub idle_time: Duration,
    /// Time to open a connection: 2 s.
    pub connect_time: Duration,
    /// Time that a request too large for UDP waits for a new TCP connection: 250 ms. Then it goes by UDP. The
    /// connection attempt continues, for later requests.
    pub fallback_time: Duration,
    /// An upper limit on Timers B, F and M, which are otherwise 64*T1: none. A proxy with a long T1 towards one side
    /// sets it to the time that the other side waits.
    pub response_time: Duration,
    /// TLS handshakes that peers have begun and not finished: 2,000. Beyond it a connection is closed at once.
    pub handshakes: usize,
    /// Time for a TLS handshake: 10 s.
    pub handshake_time: Duration,
    /// The longest delay that [receive batching](crate::ReceiveBatching) may add on a busy socket: none.
    pub gather_time: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            message_bytes: DEFAULT_MAX_BYTES,
            headers: DEFAULT_MAX_HEADERS,
            udp_request_bytes: 1300,
            open_transactions: 20_000,
            completed_transactions: 400_000,
            completed_bytes: 384 << 20,
            connections: 10_000,
            write_queue_bytes: 1 << 20,
            message_time: Duration::from_secs(10),
            idle_time: Duration::from_secs(3600),
            connect_time: Duration::from_secs(2),
            fallback_time: Duration::from_millis(250),
            response_time: Duration::MAX,
            handshakes: 2_000,
            handshake_time: Duration::from_secs(10),
            gather_time: Duration::ZERO,
        }
    }
}

impl Limits {
    /// Timers B, F and M.
    pub(crate) fn client_timeout(&self, timers: &Timers) -> Duration {
        timers.transaction().min(self.response_time)
    }
}
