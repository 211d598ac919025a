//! A bad network, for kernels without netem too.
//!
//! A packet socket sees each datagram before the firewall drops it. The relay sends none, one or two copies in its
//! place, marked so that they pass, and with their addresses as they were.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;
use tokio::task::JoinHandle;
use tokio::time::sleep;

/// The mark of a copy.
pub const TOS: u8 = 0x20;
pub const LOSS: f64 = 0.1;
const DUPLICATION: f64 = 0.1;
/// The share of first copies that are delayed. Every second copy is.
const REORDERING: f64 = 0.1;
/// Above T1, so that a retransmission can overtake its original.
const LONGEST_DELAY: Duration = Duration::from_millis(700);

const ETHERTYPE_IPV4: u16 = 0x0800;
const UDP: u8 = 17;
const ESP: u8 = 50;
const RAW: i32 = 255;

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub seen: usize,
    pub lost: usize,
    pub repeated: usize,
    pub delayed: usize,
}

pub struct Relay {
    task: JoinHandle<Result<()>>,
    counts: Arc<Mutex<Counts>>,
}

impl Relay {
    pub(super) fn start(seed: u64) -> Result<Self> {
        let tap = Socket::new(Domain::PACKET, Type::DGRAM, Some(i32::from(ETHERTYPE_IPV4.to_be()).into()));
        let tap = tap.context("cannot open a packet socket")?;
        tap.set_recv_buffer_size(8 << 20)?;
        tap.set_nonblocking(true)?;
        let (out, counts) = (Socket::new(Domain::IPV4, Type::RAW, Some(RAW.into()))?, Arc::default());
        let task = tokio::spawn(relay(UdpSocket::from_std(tap.into())?, Arc::new(out), seed, Arc::clone(&counts)));
        Ok(Self { task, counts })
    }

    pub async fn stop(self) -> Result<Counts> {
        self.task.abort();
        if let Ok(ended) = self.task.await {
            ended.context("the relay has failed")?;
        }
        let counts = *self.counts.lock();
        ensure!(counts.lost > 0 && counts.repeated > 0 && counts.delayed > 0, "the relay did no harm: {counts:?}");
        Ok(counts)
    }
}

async fn relay(tap: UdpSocket, out: Arc<Socket>, seed: u64, counts: Arc<Mutex<Counts>>) -> Result<()> {
    let (mut buffer, mut random) = (vec![0; 1 << 16], StdRng::seed_from_u64(seed));
    loop {
        let length = tap.recv(&mut buffer).await?;
        let Some(copy) = marked(&buffer[..length]) else { continue };
        let [lost, repeated, delayed] = [LOSS, DUPLICATION, REORDERING].map(|share| random.random_bool(share));
        let mut counts = counts.lock();
        counts.seen += 1;
        if lost {
            counts.lost += 1;
            continue;
        }
        counts.repeated += usize::from(repeated);
        counts.delayed += usize::from(delayed);
        if !delayed {
            send(&out, &copy)?;
        }
        for _ in 0..usize::from(repeated) + usize::from(delayed) {
            let (out, copy, delay) = (Arc::clone(&out), copy.clone(), LONGEST_DELAY.mul_f64(random.random()));
            tokio::spawn(async move {
                sleep(delay).await;
                send(&out, &copy)
            });
        }
    }
}

/// `None` for a packet that is not the relay's to carry.
fn marked(packet: &[u8]) -> Option<Vec<u8>> {
    let header: &[u8; 20] = packet.first_chunk()?;
    let (header_length, tos, protocol) = (usize::from(header[0] & 0xf) * 4, header[1], header[9]);
    if tos == TOS || ![UDP, ESP].contains(&protocol) {
        return None;
    }
    let mut copy = packet.to_vec();
    copy[1] = TOS;
    if protocol == UDP {
        // Loopback leaves the checksum unfinished, and 0 says that there is none.
        copy.get_mut(header_length + 6..header_length + 8)?.fill(0);
    }
    Some(copy)
}

fn send(out: &Socket, packet: &[u8]) -> std::io::Result<usize> {
    let to = std::net::SocketAddr::from(([packet[16], packet[17], packet[18], packet[19]], 0));
    out.send_to(packet, &to.into())
}
