//! SIPp as two application servers, which hear of another SIPp's registration.

use std::net::{Ipv4Addr, SocketAddr};

use ims_sip::{HeaderName, Request, Target};

use super::rig::capture::{Capture, Packet};
use super::rig::core::Core;
use super::rig::redis::Redis;
use super::rig::sipp::{self, Sipp};
use super::rig::subscribers::{DIGEST_MD5, DOMAIN, PASSWORD};
use super::rig::{free_port, installed};

/// The server at `every` hears of every REGISTER, and the one at `ends` of all but a refresh.
fn subscriber_file(every: SocketAddr, ends: SocketAddr) -> String {
    let imsi = DIGEST_MD5.imsi;
    format!(
        "
subscribers:
  - private_identities:
      - {{impi: '{imsi}@{DOMAIN}', password: {PASSWORD}, digest: md5}}
    implicit_sets:
      - public_identities: ['sip:{imsi}@{DOMAIN}']
    profiles:
      default:
        criteria:
          - priority: 1
            server: 'sip:{every}'
            default_handling: terminate
            service_info: gold & more
            all_of: [[{{method: REGISTER}}]]
          - priority: 2
            server: 'sip:{ends};transport=tcp'
            include_register_request: true
            include_register_response: true
            all_of: [[{{method: REGISTER, registration: [initial, deregistration]}}]]
"
    )
}

/// Checks what every third-party REGISTER has (TS 24.229 §5.4.1.7), and gives its expiry.
fn expiry(register: &Request) -> u32 {
    assert_eq!(register.to().uri().as_str(), format!("sip:{}@{DOMAIN}", DIGEST_MD5.imsi));
    let scscf = format!("scscf.{DOMAIN}");
    assert_eq!(register.from().uri().host(), Some(&*scscf), "{register}");
    let contacts: Vec<_> = register.contacts().filter_map(|it| it.address()?.uri().ip()).collect();
    assert_eq!(contacts, [Ipv4Addr::LOCALHOST], "{register}");
    register.expires().unwrap()
}

#[tokio::test]
async fn sipp_as_a_server_hears_of_registration_refresh_and_deregistration() {
    let Some(redis) = Redis::started().await.filter(|_| installed(&["sipp"])) else { return };
    let addresses @ [udp, tcp] = [free_port(), free_port()].map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    let [mut every, mut ends] = [Target::udp(udp), Target::tcp(tcp)].map(sipp::application_server);
    let flags = ["--split", "--redis", &redis.url()];
    let core = Core::with_file("subscribers.yaml", &subscriber_file(udp, tcp), &flags).await;
    let capture = Capture::of_sip_and(&core, &addresses.map(|address| address.port())).await;
    let mut phone = Sipp::new(DIGEST_MD5, Target::udp(core.sip));

    phone.register(600).await;
    let first = sipp::request(&mut every, 1).await;
    assert_eq!(first.uri().as_str(), format!("sip:{udp}"));
    assert!((1..=600).contains(&expiry(&first)), "{first}");
    assert_eq!(first.headers().get(HeaderName::CONTENT_TYPE), Some("application/3gpp-ims+xml"));
    let body = roxmltree::Document::parse(str::from_utf8(first.body()).unwrap()).unwrap();
    let info = body.descendants().find(|node| node.has_tag_name("service-info"));
    assert_eq!(info.and_then(|info| info.text()), Some("gold & more"));

    let with_copies = sipp::request(&mut ends, 1).await;
    assert!((1..=600).contains(&expiry(&with_copies)), "{with_copies}");
    let body = String::from_utf8_lossy(with_copies.body());
    for part in ["message/sip", &format!("REGISTER sip:scscf.{DOMAIN} SIP/2.0"), "SIP/2.0 200 ", &phone.contact] {
        assert!(body.contains(part), "no {part} in {with_copies}");
    }

    phone.register(3600).await;
    let second = sipp::request(&mut every, 2).await;
    assert!((601..=3600).contains(&expiry(&second)));
    assert!(second.call_id() == first.call_id() && second.cseq().number > first.cseq().number, "{second}");
    core.expect_bound(DIGEST_MD5, &phone.contact).await;

    phone.register(0).await;
    assert_eq!(expiry(&sipp::request(&mut every, 3).await), 0);
    assert_eq!(expiry(&sipp::request(&mut ends, 2).await), 0);
    core.expect_not_registered(DIGEST_MD5).await;

    if let Some(capture) = capture {
        let packets = capture.expect_well_formed().await;
        for (server, protocols) in [(udp, "udp:sip"), (tcp, "tcp:sip:mime_multipart:sip:sip")] {
            let is_read = |packet: &Packet| packet.to == server.port() && packet.protocols.contains(protocols);
            assert!(packets.iter().any(is_read), "no {protocols} in {packets:?}");
        }
    }
    assert_eq!([&every, &ends].map(|server| sipp::requests(server).len()), [3, 2]);
}
