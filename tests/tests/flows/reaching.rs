//! Reaching a phone over its own flow: through NAT, over connections, and by way of another replica.
//!
//! The in-memory network has no TCP. Where a test needs it, phones use the loopback interface and the clock runs.

use std::net::SocketAddr;
use std::sync::Arc;

use ims_cscf::{Cscf, Side};
use ims_runtime::directory::Directory;
use ims_sip::{Config, Endpoint, Incoming, Method, Request, Target, Transport};

use super::asserting::{TO_BOB, registered};
use super::outbound::{behind_nat, outbound};
use super::rig::*;
use super::screening::{asserted, protection, without_credentials};

#[tokio::test(start_paused = true)]
async fn a_phone_is_reached_where_it_registered_whatever_its_contact_says() {
    let ims = Ims::start().await;
    let (alice, mut bob) = (registered(ims.alice()).await, ims.bob());
    bob.register_with(600, |request| with(request, "Contact", "<sip:203.0.113.9>")).await.status_is(200);
    for method in [Method::Options, Method::Message, Method::Refer] {
        let arrived = deliver(&alice, alice.request(method, TO_BOB), &mut bob).await;
        assert!(arrived.uri().as_str() == "sip:203.0.113.9" && lines(arrived.headers(), "Route").is_empty());
    }
    assert!(ims.requests_to("203.").is_empty());
    ims.finish().await;
}

async fn call_each_other(alice: &mut Ue, bob: &mut Ue) {
    let (mut calling, _) = connect(alice, TO_BOB, bob).await;
    let bye = deliver(alice, calling.request(Method::Bye), bob).await;
    assert_eq!(bye.from().uri().as_str(), ALICE);
    let (_, mut called) = connect(bob, ALICE, alice).await;
    deliver(alice, called.request(Method::Bye), bob).await;
}

#[tokio::test(start_paused = true)]
async fn two_users_on_one_host_or_behind_one_nat_call_each_other() {
    for (is_alice_natted, is_bob_natted) in [(false, false), (true, true), (true, false), (false, true)] {
        let ims = Ims::start().await;
        let place = |ue, is_natted| if is_natted { behind_nat(&ims, ue) } else { ue };
        let mut alice = place(ims.alice_at("198.51.100.7:5060"), is_alice_natted);
        let mut bob = place(ims.bob_at("198.51.100.7:5062"), is_bob_natted);
        let (first, second) = tokio::join!(alice.register(600), bob.register(600));
        assert_eq!([first, second].map(|it| it.status().code()), [200, 200]);
        call_each_other(&mut alice, &mut bob).await;

        bob.register(0).await.status_is(200);
        assert_eq!(asserted(&ims, &alice).await.unwrap(), format!("<{ALICE}>"));
        assert_eq!(asserted(&ims, &bob).await, None);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn two_users_on_one_host_are_both_found_again_after_a_flush() {
    let ims = Ims::start().await;
    let mut alice = registered(ims.alice_at("198.51.100.7:5060")).await;
    let mut bob = registered(ims.bob_at("198.51.100.7:5062")).await;
    ims.advance(2).await;
    ims.flush().await;
    call_each_other(&mut alice, &mut bob).await;
    ims.finish().await;
}

/// A socket at `address` that writes `via` as its own.
fn writing_via(ims: &Ims, address: &str, via: &str) -> Ue {
    let mut ue = ims.alice_at("203.0.113.1:0");
    let config = Config { advertised: via.parse().ok(), seed: Some(1), ..Config::new(address.parse().unwrap()) };
    (ue.endpoint, ue.incoming) = Endpoint::attach(&ims.network, config).unwrap();
    ue
}

#[tokio::test(start_paused = true)]
async fn a_via_does_not_make_one_user_of_a_host_the_other() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = (ims.alice_at("198.51.100.7:5060"), ims.bob_at("198.51.100.7:5062"));
    let ok = alice.register(600).await.status_is(200);
    let route = lines(ok.headers(), "Service-Route")[0];
    bob.register(600).await.status_is(200);
    let claim = with(bob.request(Method::Message, ALICE), "P-Preferred-Identity", &format!("<{ALICE}>"));
    let arrived = deliver(&bob, with(claim, "Route", route), &mut alice).await;
    assert_eq!(lines(arrived.headers(), "P-Asserted-Identity"), [format!("<{BOB}>")]);

    drop(bob);
    for (address, hop) in [
        ("198.51.100.7:5062", route),
        ("198.51.100.7:5064", "<sip:192.0.2.1;lr>"),
        ("198.51.100.7:5066", "<sip:orig@scscf1.home1.net;lr>"),
    ] {
        let mut other = writing_via(&ims, address, "198.51.100.7:5060");
        let refusal = outcome(&other, with(other.request(Method::Message, ALICE), "Route", hop)).await.status_is(403);
        assert!(lines(refusal.headers(), "Warning")[0].contains("Several users share this address"), "{refusal}");
        let register = alice.phone.register(0);
        other.send(register).await.status_is(401);
        assert_eq!(protection(&ims).unwrap(), "ip-assoc-pending");
        other.assert_quiet().await;
    }
    alice.assert_quiet().await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn at_a_shared_address_another_port_serves_along_the_service_route_and_within_a_dialog() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = (ims.alice_at("198.51.100.7:5060"), registered(ims.bob_at("198.51.100.7:5062")).await);
    let ok = alice.register(600).await.status_is(200);
    let other_port = writing_via(&ims, "198.51.100.7:40000", "198.51.100.7:5060");
    let respelled = lines(ok.headers(), "Service-Route")[0].replace("sip:orig@scscf1", "sip:%6Frig@SCSCF1");
    let message = with(alice.request(Method::Message, TO_BOB), "Route", &respelled);
    let arrived = deliver(&other_port, message, &mut bob).await;
    assert_eq!(lines(arrived.headers(), "P-Asserted-Identity"), [format!("<{ALICE}>")]);

    let (mut calling, _) = connect(&mut alice, TO_BOB, &mut bob).await;
    deliver(&other_port, calling.request(Method::Bye), &mut bob).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn more_users_than_the_entry_of_an_address_holds_are_each_known_and_reached() {
    let ims = Ims::start().await;
    ims.import(&(0..20).map(|n| format!("\n  - {{impi: user{n}, password: p}}")).collect::<String>()).await;
    let mut phones = Vec::new();
    for user in (0..20).map(|n| format!("user{n}")) {
        phones.push(registered(ims.ue(&user, &user, ims_ue::Credentials::digest("p"), "198.51.100.7:0")).await);
    }
    assert_eq!(ims.at_pcscf().iter().filter(|name| name.starts_with("association:")).count(), 5);
    let alice = registered(ims.alice()).await;
    for phone in &mut phones {
        assert_eq!(asserted(&ims, phone).await.unwrap(), format!("<{}>", phone.identity()));
        deliver(&alice, alice.request(Method::Message, &phone.identity()), phone).await;
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_path_leads_to_its_phone_however_it_is_spelled() {
    let subscribers = "\n  - {imsi: '001010000000077', msisdn: '15555550177', ip: 198.51.100.77}";
    let ims = Ims::planned(Plan { flags: DIRECT, subscribers, ..Plan::default() }).await;
    let (imsi, core) = ("001010000000077", ims.peer(1));
    let mut ue = ims.ue(imsi, imsi, ims_ue::Credentials::digest(""), "198.51.100.77:5060");
    // Without credentials, the second Path names another private identity than the entry does.
    let mut path = String::new();
    for to in ["<sip:001010000000077@home1.net>", "<sip:+15555550177@home1.net>"] {
        let ok = ue.register_with(600, |it| with(without_credentials(it), "To", to)).await.status_is(200);
        path = lines(ok.headers(), "Path")[0].into();
    }
    let escaped = format!("<SIP:%{:02x}{}", path.as_bytes()[5], &path[6..]);
    deliver(&core, with(core.request(Method::Message, &ue.contact()), "Route", &escaped), &mut ue).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_call_follows_a_phone_to_its_new_port_in_the_nat() {
    for edit in [outbound, std::convert::identity] {
        let ims = Ims::start().await;
        let (mut alice, mut bob) = (registered(ims.alice()).await, behind_nat(&ims, ims.bob_at("198.51.100.7:1001")));
        bob.register_with(600, edit).await.status_is(200);
        let (mut calling, mut called) = connect(&mut alice, TO_BOB, &mut bob).await;

        let mut moved = behind_nat(&ims, ims.bob_at("198.51.100.7:1002"));
        std::mem::swap(&mut bob.phone, &mut moved.phone);
        outcome(&moved, called.request(Method::Info)).await.status_is(403);
        moved.register_with(600, edit).await.status_is(200);
        deliver(&moved, called.request(Method::Info), &mut alice).await;
        deliver(&alice, calling.request(Method::Bye), &mut moved).await;
        bob.assert_quiet().await;
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_record_of_a_flow_ends_with_its_registration() {
    let ims = Ims::start().await;
    let mut alice = behind_nat(&ims, ims.alice());
    alice.register_with(6000, outbound).await.status_is(200);
    alice.register_with(0, outbound).await.status_is(200);
    ims.assert_forgotten("alice").await;

    alice.register_with(6000, outbound).await.status_is(200);
    ims.advance(2).await;
    ims.admin("POST registrations/alice/deregister", "").await;
    ims.assert_forgotten("alice").await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_replica_passes_a_request_on_once_and_sends_it_itself_if_the_holder_is_dead() {
    let site = Site { pcscf_name: Some(SPARE_PCSCF_CORE), ..Plan::default().site };
    let ims = Ims::planned(Plan { flags: DIRECT, site, ..Plan::default() }).await;
    ims.start_pcscf("192.0.2.2:5060", SPARE_PCSCF_CORE, None);
    let (mut bob, core) = (behind_nat(&ims, ims.bob()), ims.peer(1));
    let ok = bob.register(600).await.status_is(200);
    let path = lines(ok.headers(), "Path")[0];
    let mut source = async |route: &str| {
        let message = with(core.request(Method::Message, &bob.contact()), "Route", route);
        deliver(&core, message, &mut bob).await.top_via().host().to_owned()
    };
    assert_eq!(source(path).await, "192.0.2.1");
    assert_eq!(source(&format!("<sip:{SPARE_PCSCF_CORE};lr>, {path}")).await, "192.0.2.2");
    ims.kill(PCSCF_CORE).await;
    ims.advance(3).await;
    assert_eq!(source(path).await, "192.0.2.2");
    ims.finish().await;
}

#[derive(clap::Args)]
struct Settings {
    #[command(flatten)]
    cscf: ims_cscf::Settings,
    #[command(flatten)]
    pcscf: ims_pcscf::Config,
}

/// A second P-CSCF on the loopback interface, which the core knows by the address of the first.
struct Loopback {
    plain: Endpoint,
    tls: Endpoint,
    trust: Arc<rustls::ClientConfig>,
}

fn any_port() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

impl Loopback {
    fn start(ims: &Ims) -> Self {
        let settings: Settings = ims_runtime::settings::from_flags(&["--trusted-peers=10.0.0.0/8"]).unwrap();
        let directory =
            Directory { icscf: vec![ICSCF.parse().unwrap()], scscf: Plan::default().pools, ..Directory::default() };
        let (context, domain) = (ims.context.clone(), DOMAIN.parse().unwrap());
        let cscf = Cscf { context, domain, directory: directory.fixed(), settings: settings.cscf };

        #[expect(deprecated, reason = "ring is the one provider that the workspace builds")]
        let ring = Arc::new(rustls::crypto::ring::default_provider());
        let issued = rcgen::generate_simple_self_signed([DOMAIN.to_owned()]).unwrap();
        let (certificate, key) = (issued.cert.der(), issued.signing_key.serialize_der().try_into().unwrap());
        let mut roots = rustls::RootCertStore::empty();
        roots.add(certificate.clone()).unwrap();
        let client = rustls::ClientConfig::builder_with_provider(ring.clone()).with_safe_default_protocol_versions();
        let trust = Arc::new(client.unwrap().with_root_certificates(roots).with_no_client_auth());
        let server = rustls::ServerConfig::builder_with_provider(ring).with_safe_default_protocol_versions();
        let server = server.unwrap().with_no_client_auth().with_single_cert(vec![certificate.clone()], key).unwrap();

        let config = || cscf.endpoint_config(Side::Access, any_port(), None);
        let (plain, tls) = (Endpoint::bind(config()).unwrap(), Endpoint::bind_tls(config(), server.into()).unwrap());
        let this = Self { plain: plain.0.clone(), tls: tls.0.clone(), trust };
        let core = cscf.endpoint_config(Side::Core, SPARE_PCSCF_CORE.parse().unwrap(), PCSCF_CORE.parse().ok());
        let access = ims_pcscf::Access { tls: Some(tls), ..plain.into() };
        let core = Endpoint::attach(&ims.network, core).unwrap();
        ims_pcscf::start_with(&cscf, settings.pcscf, access, core, &ims.store);
        this
    }

    /// Registers the phone from a new address.
    async fn connect(&self, phone: &mut ims_ue::Phone, transport: Transport, edit: fn(Request) -> Request) -> Wired {
        let ((endpoint, incoming), pcscf) = match transport {
            Transport::Tls => (
                Endpoint::tls_client(Config::new(any_port()), self.trust.clone(), DOMAIN.try_into().unwrap()),
                &self.tls,
            ),
            Transport::Udp | Transport::Tcp => (Endpoint::bind(Config::new(any_port())).unwrap(), &self.plain),
        };
        let pcscf = Target { transport, addr: pcscf.local_addr() };
        let wired = Wired { endpoint, incoming, pcscf, contact: phone.contact().into() };
        let challenge = outcome(&wired, edit(phone.register(600))).await.status_is(401);
        outcome(&wired, edit(phone.answer(&challenge).unwrap())).await.status_is(200);
        wired
    }
}

/// Bob on real sockets.
struct Wired {
    endpoint: Endpoint,
    incoming: Incoming,
    pcscf: Target,
    contact: String,
}

impl Party for Wired {
    fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    fn incoming(&mut self) -> &mut Incoming {
        &mut self.incoming
    }

    fn identity(&self) -> String {
        TO_BOB.into()
    }

    fn contact(&self) -> String {
        self.contact.clone()
    }

    fn next_hop(&self, _: &Request) -> Target {
        self.pcscf
    }
}

async fn call_survives_a_new_connection(transport: Transport) {
    let ims = Ims::start().await;
    let (pcscf, mut alice, mut phone) = (Loopback::start(&ims), registered(ims.alice()).await, ims.bob().phone);
    let mut bob = pcscf.connect(&mut phone, transport, outbound).await;
    let (mut calling, mut called) = connect(&mut alice, TO_BOB, &mut bob).await;
    assert!(called.route[0].contains(&format!(";transport={transport}").to_lowercase()), "{called:?}");

    bob.endpoint.close().await;
    outcome(&alice, calling.request(Method::Info)).await.status_is(430);
    let mut bob = pcscf.connect(&mut phone, transport, outbound).await;
    deliver(&bob, called.request(Method::Info), &mut alice).await;
    let bye = deliver(&alice, calling.request(Method::Bye), &mut bob).await;
    assert_eq!(bye.top_via().transport(), transport.as_str());
    tokio::time::pause();
    ims.finish().await;
}

#[tokio::test]
async fn a_call_reaches_the_tcp_connection_at_another_replica_and_survives_a_new_one() {
    call_survives_a_new_connection(Transport::Tcp).await;
}

#[tokio::test]
async fn and_so_it_does_over_tls() {
    call_survives_a_new_connection(Transport::Tls).await;
}

#[tokio::test]
async fn a_request_too_large_for_udp_goes_by_tcp_unless_the_flow_is_the_only_way() {
    for (edit, transport) in [(std::convert::identity as fn(_) -> _, Transport::Tcp), (outbound, Transport::Udp)] {
        let ims = Ims::with_flags(DIRECT).await;
        let (pcscf, core) = (Loopback::start(&ims), ims.peer(1));
        let mut bob = pcscf.connect(&mut ims.bob().phone, Transport::Udp, edit).await;
        let path = ims.at_hss("bob").await.contacts.remove(0).path.remove(0).replace(PCSCF_CORE, SPARE_PCSCF_CORE);
        for (bytes, expected) in [(10, Transport::Udp), (2000, transport)] {
            let mut message = with(core.request(Method::Message, &bob.contact()), "Route", &path);
            message.set_body("text/plain", vec![b'x'; bytes].into());
            let arrived = deliver(&core, message, &mut bob).await;
            assert_eq!((arrived.top_via().transport(), arrived.body().len()), (expected.as_str(), bytes));
        }
        tokio::time::pause();
        ims.finish().await;
        tokio::time::resume();
    }
}
