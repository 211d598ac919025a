//! A handset whose every step of sec-agree is the test's to take, or to take wrongly.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::time::Duration;

use ims_auth::{AkaNonce, Keys, Sqn, Usim};
use ims_esp::{Esp, SequenceNumbers};
use ims_ipsec::{Associations, Mode, Offer, Policy, SecurityList, Spi};
use ims_sip::{Channel, Endpoint, Incoming, Request, Response, Status, Transport};
use ims_ue::Credentials;

use super::{Expect, Ims, PCSCF, Ue, auth_param, lines, with};

pub struct Handset {
    pub ue: Ue,
    pub transport: Transport,
    pub policy: Policy,
    /// Its ports and SPIs in the last Security-Client.
    pub offered: ims_ipsec::SaEndpoint,
    pub esp: Esp,
    pub incoming: Incoming,
    endpoint: Endpoint,
    keys: Keys,
}

/// The phone's half of a set.
#[derive(Clone)]
pub struct Set {
    pub channel: Channel,
    pub server: Offer,
}

impl Ims {
    pub fn protected_handset(&self) -> Handset {
        self.protected(Self::IMSI, "198.51.100.1", 0)
    }

    /// The user's SIM has the keys of the usual one.
    pub fn protected(&self, imsi: &str, ip: &str, sqn: u64) -> Handset {
        let k = "465b5ce8b199b49faa5f0a2ee238a6bc".parse().unwrap();
        let keys = Keys { k, opc: "cd63cb71954a9f4e48a5994e37a02baf".parse().unwrap() };
        let ip: IpAddr = ip.parse().unwrap();
        let credentials = Credentials::aka(keys.clone(), Sqn::new(sqn).unwrap());
        let ue = self.ue(imsi, imsi, credentials, &SocketAddr::new(ip, 0).to_string());
        let (esp, endpoint, incoming) = Esp::attach(&self.network, ims_esp::Config::new(ip)).unwrap();
        let (spi, port) = (|it| Spi::new(it).unwrap(), |it| NonZeroU16::new(it).unwrap());
        let offered =
            ims_ipsec::SaEndpoint { spi_c: spi(1000), spi_s: spi(1001), port_c: port(6000), port_s: port(7000) };
        Handset { ue, transport: Transport::Udp, policy: Policy::default(), offered, esp, incoming, endpoint, keys }
    }
}

impl Handset {
    /// Adds a Security-Client with new SPIs and a new client port.
    pub fn offer(&mut self, request: Request) -> Request {
        let next = |spi: Spi| Spi::new(spi.get() + 2).unwrap();
        let own = &mut self.offered;
        (own.spi_c, own.spi_s, own.port_c) = (next(own.spi_c), next(own.spi_s), own.port_c.saturating_add(1));
        self.offer_again(request)
    }

    pub fn offer_again(&self, request: Request) -> Request {
        let client = self.policy.security_client(self.offered, &[Mode::Transport]).to_string();
        with(with(with(request, "Security-Client", &client), "Require", "sec-agree"), "Proxy-Require", "sec-agree")
    }

    pub fn register_request(&mut self, expires: u32) -> Request {
        let request = self.ue.phone.register(expires);
        self.offer(request)
    }

    /// Sends a REGISTER over a set, or else unprotected.
    pub async fn ask(&mut self, over: Option<&Set>, expires: u32) -> Response {
        let request = self.register_request(expires);
        match over {
            Some(set) => self.send(set, request).await,
            None => self.ue.send(request).await,
        }
    }

    /// Makes the set that a challenge describes, and the REGISTER that should go over it.
    pub fn take(&mut self, challenge: &Response) -> (Set, Request) {
        let verify = lines(challenge.headers(), "Security-Server").join(",");
        let server = self.policy.choose_as_client(&verify.parse::<SecurityList>().unwrap(), Mode::Transport).unwrap();
        let nonce = AkaNonce::decode(&auth_param(challenge.headers(), "WWW-Authenticate", "nonce").unwrap()).unwrap();
        let session = Usim::new(self.keys.clone(), Sqn::ZERO).authenticate(&nonce).unwrap();
        let associations =
            Associations::new(server.suite, &session.ck, &session.ik, self.offered, server.endpoint).unwrap();
        let peer = PCSCF.parse::<SocketAddr>().unwrap().ip();
        let set = ims_esp::SaSet { associations, mode: Mode::Transport, peer, progress: SequenceNumbers::default() };
        let answer = self.ue.phone.answer(challenge).unwrap();
        let answer = with(self.offer_again(answer), "Security-Verify", &verify);
        (Set { channel: self.esp.install(set).unwrap(), server }, answer)
    }

    pub async fn challenged(&mut self, over: Option<&Set>, expires: u32) -> (Set, Request) {
        let challenge = self.ask(over, expires).await.status_is(401);
        self.take(&challenge)
    }

    pub async fn authenticate(&mut self, over: Option<&Set>, expires: u32) -> Set {
        let (set, answer) = self.challenged(over, expires).await;
        self.send(&set, answer).await.status_is(200);
        set
    }

    pub async fn send(&self, set: &Set, request: Request) -> Response {
        self.try_send(set, request).await.expect("no answer")
    }

    pub async fn try_send(&self, set: &Set, request: Request) -> Option<Response> {
        let flow = self.esp.flow(set.channel, self.transport).unwrap();
        self.endpoint.send_over(request, flow).final_response().await.ok()
    }

    /// Whether the P-CSCF still has this set. Silence takes 32 s.
    pub async fn is_heard_on(&mut self, set: &Set) -> bool {
        let mut probe = self.ue.phone.query();
        probe.headers_mut().set(ims_sip::HeaderName::MAX_FORWARDS, 0);
        self.try_send(set, probe).await.is_some()
    }

    /// Accepts the request that comes within three seconds, and says which set it came over.
    pub async fn receive(&mut self) -> (Channel, Request) {
        let next = tokio::time::timeout(Duration::from_secs(3), self.incoming.next()).await;
        let transaction = next.expect("no request came").unwrap();
        transaction.respond(transaction.request().response(Status::OK));
        (transaction.flow().channel.unwrap(), transaction.request().clone())
    }
}
