//! One phone: it does one thing at a time as it is told, and writes each answer in the journal.

use std::collections::VecDeque;
use std::future::pending;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Result;
use ims_sip::{AuthParams, HeaderName, Method, Response, Uri};
use ims_ue::{Failure, MAX_ROUNDS, Outgoing, PhoneError, Protection, Registration};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::World;
use super::place::Place;
use super::subscriber::{Make, Subscriber};
use crate::checker::Standing;
use crate::journal::{Exchange, Message, Operation, Outcome, PhoneId, Proof, Purpose};

/// Longer than any run, so that no phone refreshes unasked.
const EXPIRES: u32 = 36_000;
/// Accepted answers that are kept for replaying.
const KEPT_ANSWERS: usize = 3;
/// Timer F, within which a NOTIFY comes or has failed.
const NOTIFY_TIME: Duration = Duration::from_secs(32);

#[derive(Clone, Copy, Debug)]
pub enum Order {
    /// Registers or refreshes.
    Register,
    Deregister,
    /// Moves or deregisters if it is registered, and registers if not.
    Change,
    /// Anything that its standing allows. A MESSAGE goes to `peer`.
    Any {
        peer: PhoneId,
    },
    Message {
        to: PhoneId,
    },
    /// Registers so that the 200 must list any contact that is left over: if it is deregistered, as another device.
    Return,
    /// Ends a doubt, in the state that its last request asked for.
    Retry,
    /// Gives up its security associations, and registers anew.
    StartOver,
    Call {
        to: PhoneId,
    },
    Reinvite,
    HangUp,
    /// Tells whether its call has ended.
    ExpectNoCall,
    /// Subscribes to its reg event.
    Subscribe,
    /// Waits for a NOTIFY, in that very subscription, which says that the network has deregistered it.
    ExpectDeregistration,
}

pub type Mail = (Order, oneshot::Sender<Result<Outcome>>);

pub struct Phone {
    world: Arc<World>,
    subscriber: Subscriber,
    here: Place,
    left: Option<Place>,
    device: u16,
    standing: Standing,
    last_failed: bool,
    last_purpose: Purpose,
    /// The Call-ID of its SUBSCRIBE.
    subscription: Option<String>,
    /// The source port of its last accepted REGISTER, as the P-CSCF saw it.
    seen_at: Option<u16>,
    accepted: VecDeque<Outgoing>,
    random: StdRng,
}

impl Phone {
    pub fn open(world: &Arc<World>, id: PhoneId) -> Result<Self> {
        Ok(Self {
            world: Arc::clone(world),
            subscriber: Subscriber(id),
            here: Place::open(world, Subscriber(id), 0, 0)?,
            left: None,
            device: 0,
            standing: Standing::Unregistered,
            last_failed: false,
            last_purpose: Purpose::Register,
            subscription: None,
            seen_at: None,
            accepted: VecDeque::new(),
            random: StdRng::seed_from_u64(world.plan.seed.rotate_left(32) ^ id as u64),
        })
    }

    pub fn address(&self) -> IpAddr {
        self.here.handset.local_addr().ip()
    }

    pub async fn serve(mut self, mut orders: mpsc::Receiver<Mail>) {
        loop {
            let interval = self.world.plan.keep_alive.filter(|_| matches!(self.standing, Standing::At(_)));
            let mail = tokio::select! {
                mail = orders.recv() => mail,
                () = sleep(interval.unwrap_or_default()), if interval.is_some() => {
                    self.keep_alive().await;
                    continue;
                }
                () = listen(Some(&mut self.here), &self.world) => None,
                () = listen(self.left.as_mut(), &self.world) => None,
            };
            let Some((order, reply)) = mail else { return };
            let outcome = self.obey(order).await;
            self.here.catch_up(&self.world);
            let _run_is_over = reply.send(outcome);
        }
    }

    /// RFC 5626 §4.4.2, with an OPTIONS and its `rport` in place of STUN.
    async fn keep_alive(&mut self) {
        let Ok(pcscf) = Uri::parse(&self.here.pcscf_uri) else { return };
        let mut request = self.here.handset.request(Method::Options, pcscf);
        request.headers_mut().remove(HeaderName::ROUTE);
        let answer = self.here.handset.send(request).await;
        if answer.is_ok_and(|answer| answer.top_via().rport() != self.seen_at) {
            self.world.flows_changed.fetch_add(1, Ordering::Relaxed);
            self.operate(Purpose::Refresh).await;
        }
        self.here.catch_up(&self.world);
    }

    async fn obey(&mut self, order: Order) -> Result<Outcome> {
        let is_registered = matches!(self.standing, Standing::At(_)) && !self.last_failed;
        let is_deregistered = self.standing == Standing::Unregistered;
        Ok(match (order, self.random.random_range(0..100)) {
            (Order::Message { to }, _) => self.message(to).await?,
            (Order::Deregister, _) => self.operate(Purpose::Deregister).await,
            (Order::Retry, _) => self.retry().await,
            (Order::StartOver, _) => {
                self.here.handset.phone_mut().start_over();
                self.operate(Purpose::Register).await
            }
            (Order::Call { to }, _) => {
                let uri = Subscriber(to).uri(&self.world.plan.domain);
                outcome(self.here.handset.call(Uri::parse(&uri)?, pending()).await)
            }
            (Order::Reinvite | Order::HangUp, _) => outcome(match (order, self.here.handset.calls().pop()) {
                (Order::Reinvite, Some(call)) => self.here.handset.reinvite(&call).await,
                (_, Some(call)) => self.here.handset.hang_up(&call).await,
                (_, None) => Err(Failure::NoSuchCall),
            }),
            (Order::ExpectNoCall, _) if self.here.handset.calls().is_empty() => Outcome::Accepted,
            (Order::ExpectNoCall, _) => Outcome::Senseless("the call goes on".into()),
            (Order::Subscribe, _) => {
                let answer = self.here.handset.subscribe().await;
                self.subscription = answer.as_ref().ok().map(|ok| ok.call_id().to_owned());
                outcome(answer)
            }
            (Order::ExpectDeregistration, _) => self.await_deregistration().await,
            (Order::Return, _) if is_deregistered => {
                self.device += 1;
                self.open_next_place()?;
                self.operate(Purpose::Register).await
            }
            (Order::Any { .. }, ..15) if !self.accepted.is_empty() => self.replay().await,
            _ if self.last_failed && self.keeps_its_place() => self.operate(Purpose::Refresh).await,
            // Only a 200 for the same place ends a doubt.
            _ if !is_registered => self.operate(Purpose::Register).await,
            (Order::Any { peer }, 15..35) => self.message(peer).await?,
            (Order::Any { .. }, 35..50) | (Order::Change, ..50) => self.move_on().await?,
            (Order::Any { .. }, 50..70) | (Order::Change, _) => self.operate(Purpose::Deregister).await,
            (Order::Any { .. } | Order::Register | Order::Return, _) => self.operate(Purpose::Refresh).await,
        })
    }

    /// Whether it stays reachable whatever becomes of its next REGISTER. With IPsec it does not: after a failure it
    /// gives up its security associations.
    fn keeps_its_place(&self) -> bool {
        self.standing == Standing::At(self.here.id) && self.subscriber.make(self.world.plan.addressing) != Make::Ipsec
    }

    /// A deregistration that has had its effect is rightly refused when it is repeated, so it registers first.
    async fn retry(&mut self) -> Outcome {
        let purpose = self.last_purpose;
        match self.operate(Purpose::Register).await {
            Outcome::Accepted if purpose == Purpose::Deregister => self.operate(purpose).await,
            outcome => {
                self.last_purpose = purpose;
                outcome
            }
        }
    }

    async fn await_deregistration(&mut self) -> Outcome {
        let (phase, began) = (self.world.phase(), self.world.now());
        let told = async {
            while self.here.ended_by.is_empty() {
                self.here.next_event(&self.world).await;
            }
        };
        let outcome = match timeout(NOTIFY_TIME, told).await {
            Ok(()) if self.here.ended_by.first() == self.subscription.as_ref() => Outcome::Accepted,
            Ok(()) => Outcome::Senseless("the NOTIFY came in another subscription".into()),
            Err(_) => Outcome::Unanswered,
        };
        let (phone, place, ended) = (self.subscriber.0, self.here.id, self.world.now());
        let (purpose, held, other_contacts) = (Purpose::Deregister, Duration::ZERO, Vec::new());
        self.record(Operation { phone, phase, purpose, place, began, ended, held, outcome, other_contacts })
    }

    async fn move_on(&mut self) -> Result<Outcome> {
        if self.subscriber.make(self.world.plan.addressing) == Make::Plain {
            let outcome = self.operate(Purpose::Deregister).await;
            if outcome != Outcome::Accepted {
                return Ok(outcome);
            }
        }
        self.open_next_place()?;
        Ok(self.operate(Purpose::Register).await)
    }

    fn open_next_place(&mut self) -> Result<()> {
        let next = Place::open(&self.world, self.subscriber, self.here.id + 1, self.device)?;
        self.here.catch_up(&self.world);
        self.left = Some(std::mem::replace(&mut self.here, next));
        Ok(())
    }

    async fn operate(&mut self, purpose: Purpose) -> Outcome {
        if self.last_failed {
            self.here.handset.phone_mut().start_over();
        }
        let (phase, began, mut held) = (self.world.phase(), self.world.now(), Duration::ZERO);
        let result = self.register(if purpose == Purpose::Deregister { 0 } else { EXPIRES }, &mut held).await;
        let own = self.here.handset.phone().contact();
        let listed = result.iter().flat_map(Registration::contacts);
        let other_contacts = listed.filter(|contact| *contact != own).map(String::from).collect();
        let (phone, place, ended, outcome) = (self.subscriber.0, self.here.id, self.world.now(), outcome(result));
        self.record(Operation { phone, phase, purpose, place, began, ended, held, outcome, other_contacts })
    }

    fn record(&mut self, operation: Operation) -> Outcome {
        let outcome = operation.outcome.clone();
        self.last_purpose = operation.purpose;
        (self.standing, self.last_failed) = (self.standing.after(&operation), outcome != Outcome::Accepted);
        self.world.journal.lock().operations.push(operation);
        outcome
    }

    async fn register(&mut self, expires: u32, held: &mut Duration) -> Result<Registration, Failure> {
        let mut outgoing = self.here.handset.begin(expires);
        for _ in 0..MAX_ROUNDS {
            let response = self.exchange(outgoing.clone(), false).await?;
            if response.status().is_success() {
                self.seen_at = response.top_via().rport();
                if proof(&outgoing).is_some() {
                    self.accepted.truncate(KEPT_ANSWERS - 1);
                    self.accepted.push_front(outgoing);
                }
                return self.here.handset.accept(&response);
            }
            outgoing = self.here.handset.answer(&response)?;
            *held += hold(&self.world).await;
        }
        Err(Failure::TooManyRounds)
    }

    /// Sends an answer that was accepted before, in a new transaction. The CSeq is raised, so that the credentials
    /// are all that can be wrong with it.
    async fn replay(&mut self) -> Outcome {
        let mut outgoing = self.accepted[self.random.random_range(..self.accepted.len())].clone();
        let cseq = outgoing.request.cseq().number + 1000;
        outgoing.request.headers_mut().set(HeaderName::CSEQ, format_args!("{cseq} REGISTER"));
        outgoing.way = Protection::Unprotected;
        outcome(self.exchange(outgoing, true).await)
    }

    async fn exchange(&mut self, outgoing: Outgoing, is_replay: bool) -> Result<Response, Failure> {
        let proof = proof(&outgoing);
        let result = self.here.handset.exchange(outgoing).await;
        let response = result.as_ref().ok();
        let challenge = response.and_then(|response| response.headers().get(HeaderName::WWW_AUTHENTICATE));
        let sqn = challenge.and_then(|it| self.subscriber.sqn_in(&AuthParams::parse(it).ok()?.get("nonce")?));
        let (phone, ended, status) = (self.subscriber.0, self.world.now(), response.map(|it| it.status().code()));
        self.world.journal.lock().exchanges.push(Exchange { phone, ended, proof, is_replay, status, sqn });
        result
    }

    async fn message(&mut self, to: PhoneId) -> Result<Outcome> {
        let (world, uri) = (&self.world, Subscriber(to).uri(&self.world.plan.domain));
        let (id, phase, began) = (world.messages_sent.fetch_add(1, Ordering::Relaxed), world.phase(), world.now());
        let outcome = outcome(self.here.handset.message(Uri::parse(&uri)?, "text/plain", id.to_string().into()).await);
        let message = Message { id, phase, from: self.subscriber.0, to, began, outcome: outcome.clone() };
        world.journal.lock().messages.push(message);
        Ok(outcome)
    }
}

async fn listen(place: Option<&mut Place>, world: &World) {
    match place {
        Some(place) => place.listen(world).await,
        None => pending().await,
    }
}

/// Waits while answers to challenges are held back, and tells for how long.
async fn hold(world: &World) -> Duration {
    let began = world.now();
    if world.holding.send_if_modified(|holding| holding.as_mut().map(|count| *count += 1).is_some()) {
        drop(world.holding.subscribe().wait_for(Option::is_none).await);
    }
    world.now() - began
}

fn proof(outgoing: &Outgoing) -> Option<Proof> {
    let params = AuthParams::parse(outgoing.request.headers().get(HeaderName::AUTHORIZATION)?).ok()?;
    let (nonce, count) = (params.get("nonce")?.into_owned(), params.get("nc").unwrap_or_default().into_owned());
    (outgoing.way != Protection::Established && !nonce.is_empty()).then_some(Proof { nonce, count })
}

fn outcome<T>(result: Result<T, Failure>) -> Outcome {
    match result {
        Ok(_) => Outcome::Accepted,
        Err(Failure::Phone(PhoneError::Refused { status, reason, warning })) => {
            let reason = warning.map_or_else(|| reason.clone(), |warning| format!("{reason} ({warning})"));
            Outcome::Refused { status: status.code(), reason }
        }
        Err(Failure::NoAnswer { .. }) => Outcome::Unanswered,
        Err(other) => Outcome::Senseless(other.to_string()),
    }
}
