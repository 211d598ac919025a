//! A phone that comes and goes at random, and remembers what it was told.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use ims_auth::{Keys, Sqn};
use ims_runtime::Entropy;
use ims_sip::{Endpoint, HeaderName, Method, Request, Response, Status, Target, Uri};
use ims_ue::{Credentials, Phone};
use tokio::time::{Instant, sleep};

use crate::flows::rig::{Ims, PCSCF, Ue};

pub const SUBSCRIBERS: &str = "
  - {impi: p0, password: secret}
  - {impi: p1, password: secret}
  - {impi: p2, password: secret}
  - {impi: p3, password: secret}
  - {impi: p4, k: 465b5ce8b199b49faa5f0a2ee238a6bc, opc: cd63cb71954a9f4e48a5994e37a02baf}
  - {impi: p5, k: 465b5ce8b199b49faa5f0a2ee238a6bc, opc: cd63cb71954a9f4e48a5994e37a02baf}
  - {impi: p6, k: 465b5ce8b199b49faa5f0a2ee238a6bc, opc: cd63cb71954a9f4e48a5994e37a02baf}
  - {impi: p7, k: 465b5ce8b199b49faa5f0a2ee238a6bc, opc: cd63cb71954a9f4e48a5994e37a02baf}
";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Registered,
    Deregistered,
    /// Its last request may or may not have changed that.
    InDoubt,
}

pub struct Simulated {
    pub standing: Standing,
    phone: Phone,
    endpoint: Endpoint,
    dice: Entropy,
    messages: Arc<AtomicUsize>,
    /// The last REGISTER that got 200.
    accepted: Option<Request>,
    began: Instant,
    story: Vec<String>,
}

impl fmt::Debug for Simulated {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.story.join("; "))
    }
}

impl Simulated {
    pub fn all(ims: &Ims, dice: &Entropy) -> Vec<Self> {
        let k = "465b5ce8b199b49faa5f0a2ee238a6bc".parse().unwrap();
        let keys = Keys { k, opc: "cd63cb71954a9f4e48a5994e37a02baf".parse().unwrap() };
        let phone = |n| {
            let credentials =
                if n < 4 { Credentials::digest("secret") } else { Credentials::aka(keys.clone(), Sqn::ZERO) };
            let (name, address) = (format!("p{n}"), format!("198.51.101.{}:5060", n + 1));
            Self::new(ims.ue(&name, &name, credentials, &address), Entropy::seeded(dice.u64()))
        };
        (0..8).map(phone).collect()
    }

    fn new(Ue { phone, endpoint, mut incoming }: Ue, dice: Entropy) -> Self {
        let messages = Arc::new(AtomicUsize::new(0));
        let count = messages.clone();
        tokio::spawn(async move {
            while let Some(transaction) = incoming.next().await {
                count.fetch_add(1, Ordering::Relaxed);
                transaction.respond(transaction.request().response(Status::OK));
            }
        });
        let (standing, began) = (Standing::Deregistered, Instant::now());
        Self { standing, phone, endpoint, dice, messages, accepted: None, began, story: Vec::new() }
    }

    pub fn identity(&self) -> String {
        self.phone.identity().impu.to_string()
    }

    pub fn received(&self) -> usize {
        self.messages.load(Ordering::Relaxed)
    }

    /// It may stay silent throughout, and those are the phones that get lost.
    pub async fn live(&mut self, until: Instant) {
        loop {
            sleep(Duration::from_millis(self.dice.u64() % 4000)).await;
            match self.dice.u64() % 10 {
                _ if Instant::now() >= until => return,
                0 | 1 => return,
                2..=5 => self.register(600_000).await,
                6 | 7 => self.register(0).await,
                8 => self.replay().await,
                _ => drop(self.text_itself().await),
            }
        }
    }

    async fn register(&mut self, expires: u32) {
        let (mut request, wanted) =
            (self.phone.register(expires), if expires > 0 { Standing::Registered } else { Standing::Deregistered });
        for _ in 0..4 {
            let response = self.send(request.clone()).await;
            let status = response.as_ref().map(|it| it.status().code());
            self.story.push(format!("{:.1?} expires {expires}: {status:?}", self.began.elapsed()));
            match status {
                Some(200) => {
                    (self.standing, self.accepted) = (wanted, Some(request));
                    return;
                }
                Some(401) => request = self.phone.answer(&response.unwrap()).unwrap(),
                Some(403 | 481) if expires == 0 => break,
                None | Some(480 | 500..600) => break,
                Some(_) => panic!("{} got {}: {self:?}", self.identity(), response.unwrap()),
            }
        }
        if self.standing != wanted {
            self.standing = Standing::InDoubt;
        }
    }

    /// The credentials that were last accepted, in a new transaction.
    async fn replay(&mut self) {
        let Some(mut request) = self.accepted.clone() else { return };
        request.headers_mut().set(HeaderName::CALL_ID, self.dice.u64());
        let status = self.send(request).await.map(|it| it.status());
        assert_ne!(status, Some(Status::OK), "a replay of {} was accepted: {self:?}", self.identity());
    }

    pub async fn text_itself(&self) -> Option<u16> {
        let identity = self.identity();
        let message = Request::new(Method::Message, Uri::parse(&identity).unwrap())
            .with_header(HeaderName::FROM, format_args!("<{identity}>;tag=1"))
            .with_header(HeaderName::TO, format_args!("<{identity}>"))
            .with_header(HeaderName::CALL_ID, self.dice.u64())
            .with_header(HeaderName::CSEQ, "1 MESSAGE");
        self.send(message).await.map(|it| it.status().code())
    }

    async fn send(&self, request: Request) -> Option<Response> {
        self.endpoint.send(request, Target::udp(PCSCF.parse().unwrap())).final_response().await.ok()
    }
}
