//! Application servers on real sockets, mostly SIPps that proxy a call between two other SIPps.

use std::net::{Ipv4Addr, SocketAddr};

use ims_sip::{HeaderName, Message, Request, Status, Target};
use tokio::net::{TcpSocket, TcpStream, UdpSocket};

use super::rig::calling::{self, ALICE, ANSWER, BOB, Record, SippPhone, User, played, uris};
use super::rig::capture::Capture;
use super::rig::core::Core;
use super::rig::process::run;
use super::rig::subscribers::{DIGEST, PASSWORD};
use super::rig::{free_port, ims};

const PROXY: &str = include_str!("../../sipp/proxy.xml");

/// The first listens on UDP alone, and the second on TCP alone.
fn two_servers() -> [Target; 2] {
    [Target::udp, Target::tcp].map(|over| over(SocketAddr::from((Ipv4Addr::LOCALHOST, free_port()))))
}

fn criterion(priority: u8, server: Target, case: &str) -> String {
    let uri = format!("sip:{};transport={}", server.addr, server.transport.as_str().to_lowercase());
    let triggers = format!("[[{{method: INVITE}}], [{{session_case: {case}}}]]");
    format!("{{priority: {priority}, server: '{uri}', default_handling: terminate, all_of: {triggers}}}")
}

/// Alice calls Bob and hangs up. Asserts that each request passed the servers in this order, and gives their records.
async fn call_through(servers: [Target; 2], criteria: [&str; 2]) -> Option<[Record; 2]> {
    let redis = calling::redis_and_sipp().await?;
    let [first, second] = [calling::listen(servers[0], PROXY, "").await, calling::listen(servers[1], PROXY, "").await];
    let core = calling::core_with_criteria(&redis, criteria, &["--server-timeout", "30s"]).await;
    let capture = Capture::of_sip_and(&core, &servers.map(|server| server.addr.port())).await;
    let [mut alice, mut bob] = SippPhone::over_udp(&core, [ALICE, BOB]).await;

    let mut callee = bob.listen(ANSWER).await;
    let caller = alice.call(&BOB.sip(), &mut callee).await;
    alice.hang_up(&caller).await;
    let [first, second, callee] = [played(first).await, played(second).await, played(callee).await];

    for method in ["INVITE", "ACK", "BYE"] {
        let has_passed = |record: &Record, server: Target| {
            let sent_by = format!(" {};", server.addr);
            record.request(method).headers().list(HeaderName::VIA).any(|via| via.contains(&sent_by))
        };
        assert!(!has_passed(&first, servers[1]) && has_passed(&second, servers[0]), "{method}:\n{first}\n{second}");
    }
    let invite = callee.request("INVITE");
    assert!(!invite.headers().contains(HeaderName::new("P-Served-User")), "{invite}");
    assert!(uris(invite.headers(), "P-Asserted-Identity").contains(&&*ALICE.sip()), "{invite}");
    assert_eq!(callee.bodies_received(), caller.bodies_sent());
    assert_eq!(caller.bodies_received(), callee.bodies_sent());
    if let Some(capture) = capture {
        capture.expect_well_formed().await;
    }
    Some([first, second])
}

/// RFC 5502 §6.
#[track_caller]
fn expect_served(invite: &Request, user: User, session_case: &str) {
    assert_eq!(uris(invite.headers(), "P-Served-User"), [user.sip()], "{invite}");
    let served = invite.headers().get(HeaderName::new("P-Served-User")).unwrap();
    for parameter in [&format!("sescase={session_case}"), "regstate=reg"] {
        assert!(served.split(';').any(|has| has == parameter), "no {parameter} in {served}");
    }
}

#[tokio::test]
async fn a_call_passes_the_callers_server_and_then_the_callees() {
    let servers @ [first, second] = two_servers();
    // Each user also names the other's server, for the case that this call is not.
    let both = format!("{}, {}", criterion(1, first, "originating"), criterion(2, second, "terminating_registered"));
    let Some([first, second]) = call_through(servers, [&both, &both]).await else { return };
    expect_served(&first.request("INVITE"), ALICE, "orig");
    expect_served(&second.request("INVITE"), BOB, "term");
}

#[tokio::test]
async fn a_call_passes_a_chain_of_servers_by_priority() {
    let servers @ [first, second] = two_servers();
    let chain = format!("{}, {}", criterion(20, second, "originating"), criterion(10, first, "originating"));
    let Some(records) = call_through(servers, [&chain, ""]).await else { return };
    for record in records {
        expect_served(&record.request("INVITE"), ALICE, "orig");
    }
}

/// Linux drops a SYN while the accept queue is full, as a firewall would.
#[tokio::test]
async fn a_server_that_drops_tcp_is_heard_within_the_server_timeout() {
    let server = SocketAddr::from((Ipv4Addr::LOCALHOST, free_port()));
    let (udp, tcp) = (UdpSocket::bind(server).await.unwrap(), TcpSocket::new_v4().unwrap());
    tcp.bind(server).unwrap();
    let _listener = tcp.listen(0).unwrap();
    let _fills_the_queue = TcpStream::connect(server).await.unwrap();
    tokio::spawn(async move {
        let mut buffer = vec![0; 4096];
        while let Ok((length, from)) = udp.recv_from(&mut buffer).await {
            let request = Message::parse(&buffer[..length]).unwrap().into_request().unwrap();
            udp.send_to(&request.response(Status::DECLINE).to_bytes(), from).await.unwrap();
        }
    });
    let criteria = format!("[{{priority: 1, server: 'sip:{server}', all_of: [[{{method: MESSAGE}}]]}}]");
    let file =
        format!("- {{imsi: '{}', password: {PASSWORD}, profiles: {{default: {{criteria: {criteria}}}}}}}", DIGEST.imsi);
    let mut core = Core::with_file("subscribers.yaml", &file, &[]).await;

    let mut phone = ims::command(&["ue", "call", "tel:+15555550199", "--imsi", DIGEST.imsi, "--password", PASSWORD]);
    let refused = run(phone.args(["--pcscf", &core.sip.to_string(), "--message", &"x".repeat(1300)])).await;
    assert!(refused.stderr.contains("the network answered 603"), "{refused:#?}");
    let line = core.process.line("stderr", "cannot reach a SIP peer").await;
    assert!(line.contains(&server.to_string()) && line.contains("connecting failed (timed out)"), "{line}");
}
