//! The simulated phone, plugged into the in-memory network.

use ims_auth::{Keys, Sqn};
use ims_sip::{Config, Endpoint, Incoming, Request, Response, Target};
use ims_ue::{Credentials, Identity, Phone};

use super::{DOMAIN, Expect, Ims, PCSCF};

pub struct Ue {
    pub phone: Phone,
    pub endpoint: Endpoint,
    pub incoming: Incoming,
}

impl Ims {
    pub const IMSI: &str = "001010000000001";

    pub fn handset(&self) -> Ue {
        self.handset_with("465b5ce8b199b49faa5f0a2ee238a6bc", 0)
    }

    pub fn handset_with(&self, k: &str, sqn: u64) -> Ue {
        let keys = Keys { k: k.parse().unwrap(), opc: "cd63cb71954a9f4e48a5994e37a02baf".parse().unwrap() };
        self.ue(Self::IMSI, Self::IMSI, Credentials::aka(keys, Sqn::new(sqn).unwrap()), "198.51.100.1:0")
    }

    pub fn alice(&self) -> Ue {
        self.alice_at("198.51.100.2:5060")
    }

    pub fn alice_at(&self, address: &str) -> Ue {
        self.ue("alice", "alice", Credentials::digest("wonderland"), address)
    }

    /// Both registered.
    pub async fn alice_and_bob(&self) -> (Ue, Ue) {
        let (mut alice, mut bob) = (self.alice(), self.bob());
        alice.register(600).await.status_is(200);
        bob.register(600).await.status_is(200);
        (alice, bob)
    }

    pub fn bob(&self) -> Ue {
        self.bob_at("198.51.100.3:5060")
    }

    pub fn bob_at(&self, address: &str) -> Ue {
        self.ue("bob", "+15555550102", Credentials::digest("builder"), address)
    }

    /// `impi` and `user` are without the domain.
    pub fn ue(&self, impi: &str, user: &str, credentials: Credentials, address: &str) -> Ue {
        let seed = self.context.entropy.u64();
        let config = Config { seed: Some(seed), ..Config::new(address.parse().unwrap()) };
        let (endpoint, incoming) = Endpoint::attach(&self.network, config).unwrap();
        let identity = Identity {
            domain: DOMAIN.parse().unwrap(),
            impi: format!("{impi}@{DOMAIN}").parse().unwrap(),
            impu: format!("sip:{user}@{DOMAIN}").parse().unwrap(),
        };
        Ue { phone: Phone::new(identity, credentials, endpoint.local_addr(), seed), endpoint, incoming }
    }
}

impl Ue {
    pub async fn send(&self, request: Request) -> Response {
        self.send_to(PCSCF, request).await
    }

    pub async fn send_to(&self, address: &str, request: Request) -> Response {
        self.endpoint.send(request, Target::udp(address.parse().unwrap())).final_response().await.unwrap()
    }

    /// Sends one REGISTER.
    pub async fn ask(&mut self, expires: u32) -> Response {
        let request = self.phone.register(expires);
        self.send(request).await
    }

    /// Has itself challenged, and returns the answer without sending it.
    pub async fn challenged(&mut self, expires: u32) -> Request {
        let challenge = self.ask(expires).await.status_is(401);
        self.phone.answer(&challenge).unwrap()
    }

    /// Registers, answering challenges, and returns the last response.
    pub async fn register(&mut self, expires: u32) -> Response {
        self.register_with(expires, |request| request).await
    }

    pub async fn register_with(&mut self, expires: u32, edit: impl Fn(Request) -> Request) -> Response {
        let first = self.phone.register(expires);
        self.complete(first, edit).await
    }

    pub async fn query(&mut self) -> Response {
        let first = self.phone.query();
        self.complete(first, |request| request).await.status_is(200)
    }

    pub async fn complete(&mut self, mut request: Request, edit: impl Fn(Request) -> Request) -> Response {
        for _ in 0..4 {
            let response = self.send(edit(request)).await;
            if response.status().code() != 401 {
                return response;
            }
            request = self.phone.answer(&response).unwrap();
        }
        panic!("challenged without end");
    }
}
