//! tshark reads every hop: SIP, Cx and Redis.

use ims_sip::Target;

use super::rig::capture::Capture;
use super::rig::handset::Handset;
use super::rig::pods::Pods;
use super::rig::redis::Redis;
use super::rig::subscribers::{AKA, DIGEST};

#[tokio::test]
async fn tshark_finds_no_malformed_packet_on_any_hop() {
    let Some(redis) = Redis::started().await else { return };
    // HTTP/2 can be decoded only from a connection's first byte, so the capture starts before the core does.
    let mut pods = Pods::plan(&redis);
    let sip = [pods.pcscf, pods.icscf, pods.scscf].map(|address| (address.port(), "sip"));
    let others = [(pods.cx.port(), "http2"), (redis.port, "resp")];
    let Some(capture) = Capture::start([&sip[..], &others].concat()).await else { return };
    pods.start_all(&[]).await;

    for (subscriber, pcscf) in [(AKA, Target::udp(pods.pcscf)), (DIGEST, Target::tcp(pods.pcscf))] {
        let mut handset = Handset::over(subscriber, pcscf);
        for expires in [1, 600, 0] {
            handset.register(expires).await.unwrap();
        }
    }

    let packets = capture.expect_well_formed().await;
    let commands = ["UserAuthorization", "MultimediaAuth", "ServerAssignment"];
    let cx = commands.into_iter().flat_map(|command| ["Request", "Answer"].map(|half| format!("v1.{command}{half}")));
    for said in cx.chain(["423".into(), "Hss/Calls".into()]) {
        assert!(packets.iter().any(|packet| packet.says.contains(&said)), "no {said} in {packets:?}");
    }
    for protocol in ["udp:sip", "tcp:sip", "grpc", "resp"] {
        assert!(packets.iter().any(|packet| packet.protocols.contains(protocol)), "no {protocol} in {packets:?}");
    }
}
