//! A P-CSCF that is killed comes back and goes on with the associations that it had.

use std::collections::HashSet;
use std::net::{IpAddr, UdpSocket};

use rustix::process::Signal;
use socket2::{Domain, Socket, Type};

use super::lab::{IPV4, Lab};
use super::wiretap::Wiretap;
use crate::interop::rig::core::{Core, Node, await_readiness};
use crate::interop::rig::process::signal;
use crate::interop::rig::redis::Redis;
use crate::interop::rig::subscribers::AKA;
use crate::interop::rig::{PATIENCE, eventually};

const IPV4_HEADER: usize = 20;

/// A raw socket takes the same calls as a UDP one.
fn esp_socket(address: IpAddr) -> UdpSocket {
    let socket = Socket::new(Domain::IPV4, Type::RAW, Some(50.into())).unwrap();
    socket.bind(&std::net::SocketAddr::new(address, 0).into()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.into()
}

/// The phone's packets up to the first large one. That holds its REGISTER, so all of them were acted on.
fn first_packets(listener: UdpSocket) -> Vec<Vec<u8>> {
    let (mut packets, mut buffer) = (Vec::<Vec<u8>>::new(), [0; 65_535]);
    while packets.last().is_none_or(|packet| packet.len() < 1000) {
        let length = listener.recv(&mut buffer).unwrap();
        packets.push(buffer[IPV4_HEADER..length].to_vec());
    }
    packets
}

async fn kill_and_await_pcscf(core: &Core) -> Node {
    let killed = core.node("pcscf-0");
    signal(killed.pid, Signal::KILL);
    eventually("the P-CSCF is started again", async || core.node("pcscf-0").pid != killed.pid).await;
    let pcscf = core.node("pcscf-0");
    await_readiness(pcscf.http, 200, "ready").await;
    pcscf
}

/// Who speaks first after the restart.
#[derive(PartialEq)]
enum First {
    Phone,
    Network,
}

async fn goes_on(transport: &str, first: First) {
    let Some(lab) = Lab::direct() else { return };
    let Some((redis, tap)) = Redis::started().await.zip(Wiretap::start().await) else { return };
    let core = IPV4.core(Some(&redis), &["--min-expires", "1"]).await;
    let listener = esp_socket(IPV4.pcscf);
    // It refreshes after half of the time, which is well after the P-CSCF has come back.
    let expires = if first == First::Phone { "30" } else { "3600" };
    let mut phone = lab.handset(IPV4, AKA, &["--transport", transport, "--expires", expires, "--stay", "10m"]);
    phone.line("stdout", "notified").await;
    let old_packets = first_packets(listener);

    let pcscf = kill_and_await_pcscf(&core).await;

    let replayer = lab.phone.within(|| esp_socket(IPV4.phone));
    for packet in &old_packets {
        replayer.send_to(packet, (IPV4.pcscf, 0)).unwrap();
    }
    let replayed = async || pcscf.metric("ims_esp_dropped_total", &["reason=\"replayed\""]).await;
    eventually("the old packets are refused", async || replayed().await == old_packets.len() as u64).await;

    if first == First::Phone {
        eventually("the phone refreshes", async || phone.read("stdout").matches("\nregistered ").count() >= 2).await;
    }
    core.expect_bound(AKA, &IPV4.phone.to_string()).await;
    core.order("deregister", AKA).await;
    phone.line("stdout", "rejected").await;

    let tapped = tap.verify().await;
    assert_eq!(tapped.challenges, 1);
    let sent: Vec<_> = tapped.packets.iter().filter(|packet| packet.from == IPV4.pcscf).map(|it| &it.number).collect();
    assert_eq!(sent.iter().collect::<HashSet<_>>().len(), sent.len(), "a number was used twice: {sent:?}");
    let highest = sent.iter().map(|(_, sequence)| *sequence).max().unwrap();
    assert!(highest as usize > 1000 + sent.len(), "the numbers set aside were not skipped: {sent:?}");
    tapped.expect_registered_and_notified(IPV4, &format!("ip:esp:{transport}:sip"));
}

#[tokio::test]
async fn a_phone_refreshes_over_the_same_associations_by_udp() {
    goes_on("udp", First::Phone).await;
}

#[tokio::test]
async fn the_network_reaches_a_phone_over_the_same_associations_by_udp() {
    goes_on("udp", First::Network).await;
}

#[tokio::test]
async fn a_phone_refreshes_over_the_same_associations_by_tcp() {
    goes_on("tcp", First::Phone).await;
}

#[tokio::test]
async fn the_network_reaches_a_phone_over_the_same_associations_by_tcp() {
    goes_on("tcp", First::Network).await;
}

/// The NOTIFY is too long for UDP, so the S-CSCF sees its connection break where it would otherwise retransmit.
#[tokio::test]
async fn a_notify_that_dies_with_the_pcscf_is_sent_again_and_the_subscription_goes_on() {
    let Some(lab) = Lab::direct() else { return };
    let Some(redis) = Redis::started().await else { return };
    // The phone is the only watcher, and has no cause to refresh.
    let core = IPV4.core(Some(&redis), &["--watch-registrations=false", "--reauthentication-time", "1h"]).await;
    let mut phone = lab.handset(IPV4, AKA, &["--transport", "tcp", "--stay", "10m"]);
    let scscf = core.node("scscf-0");
    let notifies = async |name| scscf.metric(name, &["method=\"NOTIFY\""]).await;
    eventually("the first NOTIFY is answered", async || notifies("ims_sip_responses_total").await == 1).await;

    signal(core.node("pcscf-0").pid, Signal::STOP);
    core.order("reauthenticate", AKA).await;
    eventually("the second NOTIFY has left", async || notifies("ims_sip_requests_total").await == 2).await;
    kill_and_await_pcscf(&core).await;

    phone.line("stdout", "shortened").await;
    core.order("deregister", AKA).await;
    phone.line("stdout", "rejected").await;
}
