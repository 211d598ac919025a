//! No packet is sent or delivered before the sequence store has what a restarted process needs.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use ims_esp::{Discard, SequenceNumbers, SequenceStore};
use ims_ipsec::Port;
use ims_sip::{Channel, Network, Transport};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::sleep;

use crate::support::*;

type Recorded = Pin<Box<dyn Future<Output = bool> + Send>>;

/// Each write lasts until the test ends it.
#[derive(Default)]
struct Manual(Mutex<Vec<(SequenceNumbers, oneshot::Sender<bool>)>>);

impl SequenceStore for Manual {
    fn record(&self, _: Channel, progress: SequenceNumbers) -> Recorded {
        let (end, ended) = oneshot::channel();
        self.0.lock().push((progress, end));
        Box::pin(async { ended.await.unwrap() })
    }
}

impl Manual {
    async fn in_flight(&self) -> usize {
        settle().await;
        self.0.lock().len()
    }

    async fn end(&self, stored: bool) -> SequenceNumbers {
        assert_eq!(self.in_flight().await, 1);
        let (progress, end) = self.0.lock().remove(0);
        end.send(stored).unwrap();
        progress
    }
}

/// Each write lands after 5 ms.
#[derive(Default)]
struct Slow(Arc<Mutex<Vec<SequenceNumbers>>>);

impl SequenceStore for Slow {
    fn record(&self, _: Channel, progress: SequenceNumbers) -> Recorded {
        let written = Arc::clone(&self.0);
        Box::pin(async move {
            sleep(Duration::from_millis(5)).await;
            written.lock().push(progress);
            true
        })
    }
}

fn with_store<L: SequenceStore + Default>(pcscf: &End) -> Arc<L> {
    let store = Arc::<L>::default();
    pcscf.esp.set_sequence_store(store.clone());
    store
}

fn started() -> (ByHand, End, Arc<Manual>) {
    let network = Network::new();
    let pcscf = End::pcscf(&network);
    let store = with_store(&pcscf);
    (ByHand::new(&network), pcscf, store)
}

#[tokio::test(start_paused = true)]
async fn a_packet_waits_for_a_write_that_covers_it_and_those_behind_it_share_the_next() {
    let (mut phone, mut pcscf, store) = started();
    phone.send(phone.request(1));
    settle().await;
    [2, 5, 3].into_iter().for_each(|sequence| phone.send(phone.request(sequence)));
    assert!(pcscf.requests().await.is_empty());

    assert_eq!(store.end(true).await.received, [0, 1]);
    assert_eq!(pcscf.requests().await, ["1"]);
    assert_eq!(store.end(true).await.received, [0, 5]);
    assert_eq!(pcscf.requests().await, ["2", "5", "3"]);

    // The stored number covers a late packet, and the first write reserved the numbers for all the responses.
    phone.send(phone.request(4));
    assert_eq!(pcscf.requests().await, ["4"]);
    assert_eq!((phone.received().await.len(), store.in_flight().await), (5, 0));
}

#[tokio::test(start_paused = true)]
async fn no_number_is_used_before_a_limit_above_it_is_stored() {
    let network = Network::new();
    let pcscf = End::resumed(&network, SequenceNumbers { send_limit: [700, 9], ..SequenceNumbers::default() });
    let (mut phone, store) = (ByHand::new(&network), with_store::<Manual>(&pcscf));
    let _sent = [0; 2].map(|length| pcscf.send(Transport::Udp, message(length)));
    assert!(phone.received().await.is_empty());
    assert!(store.end(true).await.send_limit[Port::Client as usize] > 10_000);
    assert_eq!(phone.received().await.iter().map(|seen| seen.sequence).collect::<Vec<_>>(), [701, 702]);
    assert_eq!(store.in_flight().await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_write_that_fails_or_hangs_drops_what_waited_and_the_next_packet_tries_again() {
    let (mut phone, mut pcscf, store) = started();
    phone.send(phone.request(1));
    settle().await;
    let _sent = pcscf.send(Transport::Udp, message(0));
    store.end(false).await;
    store.end(false).await;
    assert_eq!((pcscf.discards().await, store.in_flight().await), (vec![Discard::Unrecorded], 0));

    phone.send(phone.request(2));
    sleep(Duration::from_secs(6)).await;
    assert_eq!(pcscf.discards().await, [Discard::Unrecorded]);
    assert!(pcscf.requests().await.is_empty() && phone.received().await.is_empty());
    store.0.lock().clear();

    phone.send(phone.request(3));
    store.end(true).await;
    assert_eq!(pcscf.requests().await, ["3"]);
}

#[tokio::test(start_paused = true)]
async fn refused_packets_cost_no_write() {
    let (phone, pcscf, store) = started();
    let mut forged = phone.request(9);
    forged[30] ^= 1;
    phone.send(forged);
    phone.send(phone.seal(Port::Client, 1, UDP, &datagram(1, 2, b"")));
    assert_eq!(pcscf.discards().await, [Discard::Forged, Discard::WrongPort]);
    assert_eq!(store.in_flight().await, 0);
}

#[tokio::test(start_paused = true)]
async fn what_one_set_has_waiting_is_bounded_in_packets_and_in_bytes() {
    let (mut phone, mut pcscf, store) = started();
    (1..=130).for_each(|sequence| phone.send(phone.request(sequence)));
    let _sent: Vec<_> = (0..6).map(|_| pcscf.send(Transport::Udp, message(60_000))).collect();
    assert_eq!(pcscf.discards().await, [Discard::Backlog; 2]);

    store.end(true).await;
    assert_eq!(phone.received().await.len(), 4);
    if store.in_flight().await > 0 {
        store.end(true).await;
    }
    assert_eq!(pcscf.requests().await.len(), 128);
}

#[tokio::test(start_paused = true)]
async fn what_all_sets_have_waiting_is_bounded_and_the_room_comes_back() {
    let network = Network::new();
    let pcscf = End::pcscf(&network);
    let store = with_store::<Manual>(&pcscf);
    let mut tap = network.tap();
    let fill = |number| {
        let flow =
            pcscf.esp.flow(pcscf.esp.install(set(associations(SUITE, number).1, PHONE)).unwrap(), Transport::Udp);
        let request = message(0).with_header(ims_sip::HeaderName::USER_AGENT, "x".repeat(60_000));
        (0..4).for_each(|_| drop(pcscf.endpoint.send_over(request.clone(), flow.unwrap())));
    };
    // These come to more than 64 MiB, so there is no room for the last set's.
    (1..=300).for_each(fill);
    assert_eq!(store.in_flight().await, 300);
    let mut writes = std::mem::take(&mut *store.0.lock());
    writes.pop().unwrap().1.send(true).unwrap();
    writes.into_iter().for_each(|(_, end)| end.send(false).unwrap());
    settle().await;
    assert_eq!(tap.take(), []);

    fill(301);
    store.end(true).await;
    settle().await;
    assert_eq!(tap.take().len(), 4);
}

#[tokio::test(start_paused = true)]
async fn no_write_begins_for_a_removed_set() {
    let (phone, mut pcscf, store) = started();
    phone.send(phone.request(1));
    settle().await;
    phone.send(phone.request(2));
    settle().await;
    pcscf.esp.remove(pcscf.channel);
    store.end(true).await;
    assert!(pcscf.requests().await.is_empty());
    assert_eq!(store.in_flight().await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_successor_uses_no_number_again_and_refuses_every_old_packet() {
    let network = Network::new();
    let (mut phone, mut tap) = (End::phone(&network), network.tap());
    let (mut stored, mut history) = (SequenceNumbers::default(), Vec::<ims_sip::Datagram>::new());
    for _ in 0..3 {
        let mut pcscf = End::resumed(&network, stored);
        let store = with_store::<Slow>(&pcscf);
        let old: Vec<_> = history.iter().filter(|packet| packet.to == raw(PCSCF)).collect();
        let elsewhere = network.bind((PHONE, 0).into()).unwrap();
        old.iter().for_each(|packet| elsewhere.send_to(packet.bytes.clone(), packet.to));
        assert_eq!(pcscf.discards().await, vec![Discard::Replayed; old.len()]);
        assert!(pcscf.requests().await.is_empty());
        tap.take();

        for transport in [Transport::Udp, Transport::Tcp] {
            echo(&pcscf, &mut phone, transport, 3000).await;
            echo(&phone, &mut pcscf, transport, 3000).await;
        }
        sleep(Duration::from_secs(1)).await;
        stored = *store.0.lock().last().unwrap();
        history.extend(tap.take());
    }
    let numbers: std::collections::HashSet<_> = history.iter().map(|packet| &packet.bytes[..8]).collect();
    assert_eq!(numbers.len(), history.len());
    assert_eq!(phone.discards().await, []);
}

#[tokio::test(start_paused = true)]
async fn the_next_block_is_set_aside_before_the_last_is_used_up() {
    let network = Network::new();
    let pcscf = End::pcscf(&network);
    pcscf.esp.remove(pcscf.channel);
    // The cheapest pair, since this sends a block and more.
    let (phones, pcscfs) = associations("hmac-md5-96/null".parse().unwrap(), 0);
    pcscf.esp.install(set(pcscfs, PHONE)).unwrap();
    let (mut phone, store) = (ByHand { associations: phones, ..ByHand::new(&network) }, with_store::<Manual>(&pcscf));
    let (flow, request) = (pcscf.esp.flow(pcscf.channel, Transport::Udp).unwrap(), message(0));
    let mut send = async |count| {
        (0..count).for_each(|_| drop(pcscf.endpoint.send_over(request.clone(), flow)));
        settle().await;
        std::iter::from_fn(|| phone.port.try_recv()).count() as u32
    };
    send(1).await;
    let limit = store.end(true).await.send_limit[0];
    assert_eq!((send(0).await, send(limit / 2 - 1).await, store.in_flight().await), (1, limit / 2 - 1, 0));
    assert_eq!((send(10).await, store.in_flight().await), (10, 1));
    assert_eq!(send(limit / 2).await, limit / 2 - 10);
    assert!(store.end(true).await.send_limit[0] > limit);
    assert_eq!(send(0).await, 10);
}
