//! The simulated phone on a real socket.

use std::net::SocketAddr;

use ims_sip::{Config, Endpoint, Request, Response, Target};
use ims_ue::{Failure, Phone, Registration};

use super::subscribers::Subscriber;

pub struct Handset {
    pub phone: Phone,
    endpoint: Endpoint,
    pcscf: Target,
}

impl Handset {
    pub fn new(subscriber: Subscriber, pcscf: SocketAddr) -> Self {
        Self::over(subscriber, Target::udp(pcscf))
    }

    pub fn over(subscriber: Subscriber, pcscf: Target) -> Self {
        let (endpoint, _) = Endpoint::bind(Config::new(SocketAddr::new(pcscf.addr.ip(), 0))).unwrap();
        let address = endpoint.local_addr();
        let mut phone = Phone::new(subscriber.identity(), subscriber.credentials(), address, address.port().into());
        phone.move_to(address, pcscf.transport);
        Self { phone, endpoint, pcscf }
    }

    pub async fn register(&mut self, expires: u32) -> Result<Registration, Failure> {
        ims_ue::register(&mut self.phone, &self.endpoint, self.pcscf, expires).await
    }

    pub async fn send(&self, request: Request) -> Response {
        self.endpoint.send(request, self.pcscf).final_response().await.unwrap()
    }

    /// Sends a first REGISTER, and gives the answer to its challenge, not yet sent.
    pub async fn challenged(&mut self) -> Request {
        self.phone.forget_challenge();
        let first = self.phone.register(600);
        let challenge = self.send(first).await;
        self.phone.answer(&challenge).unwrap()
    }

    /// Sends a request that must complete the registration.
    pub async fn finish(&mut self, answer: Request) -> Registration {
        let response = self.send(answer).await;
        self.phone.accept(&response).unwrap()
    }
}
