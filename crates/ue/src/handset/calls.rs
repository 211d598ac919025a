//! The dialogs of a handset's calls, and the client transactions that run in the background.

use std::future::pending;
use std::time::{Duration, Instant};

use futures_util::future::select_all;
use ims_sip::{ClientTransaction, HeaderName, Headers, Method, NameAddr, Request, Response, ServerTransaction};

use super::agent::UserAgent;
use super::event::Call;
use crate::dialog::Dialog;
use crate::sdp::Session;

/// Early dialogs count too.
pub(super) const MAX_LEGS: usize = 64;
const MAX_BACKGROUND: usize = 256;

pub(super) const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, PRACK, UPDATE, MESSAGE, NOTIFY, OPTIONS";
pub(super) const RELIABLE: &str = "100rel";
pub(super) const RSEQ: HeaderName = HeaderName::new("RSeq");
pub(super) const RACK: HeaderName = HeaderName::new("RAck");
const P_ASSERTED_IDENTITY: HeaderName = HeaderName::new("P-Asserted-Identity");

/// Who sent a request: the identity that the network asserts, or else the one in From.
pub fn sender(request: &Request) -> String {
    identity(request.headers(), request.from())
}

pub(super) fn identity(headers: &Headers, claimed: NameAddr<'_>) -> String {
    let asserted = headers.list(P_ASSERTED_IDENTITY).find_map(|value| NameAddr::parse(value).ok());
    asserted.map_or_else(|| claimed.uri().to_string(), |asserted| asserted.uri().to_string())
}

pub(super) struct Leg {
    pub call: Call,
    pub dialog: Dialog,
    pub session: Session,
    pub stage: Stage,
    pub unacked: Option<Unacknowledged>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// Our INVITE has had a provisional response, the last reliable one with this RSeq.
    Early(Option<u32>),
    /// The peer's INVITE awaits our 2xx, or our 2xx awaits its ACK.
    Answering,
    Confirmed,
}

/// A response to an INVITE that is repeated until its ACK or PRACK comes (RFC 3261 §13.3.1.4, RFC 3262 §3).
pub(super) struct Unacknowledged {
    pub transaction: ServerTransaction,
    pub response: Response,
    pub interval: Duration,
    pub again_at: Instant,
    pub until: Instant,
}

/// A client transaction that no caller awaits.
struct BackgroundTransaction {
    transaction: ClientTransaction,
    /// An INVITE that has had a 2xx, and may get more.
    answered: Option<Answered>,
}

pub(super) struct Answered {
    pub invite: Request,
    /// The ACK of each dialog, which outlives the call.
    pub acks: Vec<Request>,
}

pub(super) enum CallActivity {
    Response(usize, Option<Response>),
    Cancelled(usize),
}

#[derive(Default)]
pub(super) struct Calls {
    pub legs: Vec<Leg>,
    /// Whether the handset accepts calls and messages. `None` leaves them to the user.
    pub available: Option<bool>,
    background: Vec<BackgroundTransaction>,
    made: u64,
}

impl Calls {
    /// Returns its index in `legs`.
    pub fn add(&mut self, peer: String, dialog: Dialog, session: Session, stage: Stage) -> usize {
        self.made += 1;
        self.legs.push(Leg { call: Call { number: self.made, peer }, dialog, session, stage, unacked: None });
        self.legs.len() - 1
    }

    pub fn position(&self, call: &Call) -> Option<usize> {
        self.legs.iter().position(|leg| leg.call == *call)
    }

    pub fn keep_running(&mut self, transaction: ClientTransaction, answered: Option<Answered>) {
        if self.background.len() == MAX_BACKGROUND {
            self.background.remove(0);
        }
        self.background.push(BackgroundTransaction { transaction, answered });
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.legs.iter().filter_map(|leg| leg.unacked.as_ref()).map(|unacked| unacked.again_at.min(unacked.until)).min()
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> CallActivity {
        let responses = self.background.iter_mut().enumerate().map(|(at, background)| async move {
            CallActivity::Response(at, background.transaction.next_response().await.and_then(Result::ok))
        });
        let unacked = self.legs.iter().enumerate().filter_map(|(at, leg)| Some((at, leg.unacked.as_ref()?)));
        let cancels =
            unacked.filter(|(_, unacked)| !unacked.response.status().is_final()).map(|(at, unacked)| async move {
                unacked.transaction.cancelled().await;
                CallActivity::Cancelled(at)
            });
        let (responses, cancels) = (first(responses.collect()), first(cancels.collect()));
        tokio::select! {
            biased;
            activity = responses => activity,
            activity = cancels => activity,
        }
    }

    /// Sends a request without waiting for its response.
    pub fn send_in_background(&mut self, agent: &mut UserAgent, request: Request) {
        if let Ok((transaction, _)) = agent.start(agent.outgoing(request)) {
            self.keep_running(transaction, None);
        }
    }

    /// Handles a response to a background transaction. `None` means that the transaction has ended.
    pub fn on_response(&mut self, agent: &mut UserAgent, at: usize, response: Option<Response>) {
        let BackgroundTransaction { transaction, mut answered } = self.background.remove(at);
        let Some(response) = response else { return };
        if let Some(answered) = answered.as_mut().filter(|_| response.status().is_success()) {
            self.on_later_answer(agent, answered, &response);
        }
        self.keep_running(transaction, answered);
    }

    /// Keeps an early dialog for each fork, and acknowledges each reliable response once and in order.
    pub fn on_progress(&mut self, agent: &mut UserAgent, invite: &Request, session: &Session, response: &Response) {
        if response.status().code() == 100 || response.to().tag().is_none() {
            return;
        }
        let at = match self.legs.iter().position(|leg| leg.dialog.is_made_by(response)) {
            Some(at) => at,
            None if self.legs.len() >= MAX_LEGS => return,
            None => {
                let (peer, dialog) = (identity(response.headers(), response.to()), Dialog::of_caller(invite, response));
                self.add(peer, dialog, session.clone(), Stage::Early(None))
            }
        };
        let headers = response.headers();
        let rseq = headers.get(RSEQ).and_then(|value| value.parse::<u32>().ok());
        let Some(rseq) = rseq.filter(|_| headers.has_token(HeaderName::REQUIRE, RELIABLE)) else { return };
        let Stage::Early(last) = self.legs[at].stage else { return };
        if last.is_some_and(|last| last.checked_add(1) != Some(rseq)) {
            return;
        }
        let leg = &mut self.legs[at];
        leg.stage = Stage::Early(Some(rseq));
        leg.dialog.retarget(response.contacts());
        let prack = agent.request_in(&mut leg.dialog, Method::Prack, None);
        self.send_in_background(agent, prack.with_header(RACK, format_args!("{rseq} {} INVITE", invite.cseq().number)));
    }

    /// Acknowledges the first 2xx of a dialog (§13.2.2.4). Returns the dialog, and its session if it was early.
    pub fn confirm(
        &mut self,
        agent: &mut UserAgent,
        answered: &mut Answered,
        ok: &Response,
    ) -> (Dialog, Option<Session>) {
        let (invite, legs) = (&answered.invite, &mut self.legs);
        let early = legs.iter().position(|leg| leg.dialog.is_made_by(ok)).map(|at| legs.remove(at));
        let (mut dialog, session) =
            early.map_or_else(|| (Dialog::of_caller(invite, ok), None), |leg| (leg.dialog, Some(leg.session)));
        dialog.follow(ok);
        let mut ack = agent.request_in(&mut dialog, Method::Ack, Some(invite.cseq().number));
        for name in [HeaderName::AUTHORIZATION, HeaderName::PROXY_AUTHORIZATION] {
            invite.headers().all(name).for_each(|value| ack.headers_mut().append(name, value));
        }
        self.send_in_background(agent, ack.clone());
        answered.acks.push(ack);
        (dialog, session)
    }

    /// A repeated 2xx gets its ACK again. That of another fork gets an ACK and a BYE.
    fn on_later_answer(&mut self, agent: &mut UserAgent, answered: &mut Answered, ok: &Response) {
        if let Some(ack) = answered.acks.iter().find(|ack| ack.to().tag() == ok.to().tag()) {
            self.send_in_background(agent, ack.clone());
        } else if answered.acks.len() < MAX_LEGS {
            let (mut dialog, _) = self.confirm(agent, answered, ok);
            let bye = agent.request_in(&mut dialog, Method::Bye, None);
            self.send_in_background(agent, bye);
        }
    }
}

async fn first<T>(futures: Vec<impl Future<Output = T>>) -> T {
    if futures.is_empty() { pending().await } else { select_all(futures.into_iter().map(Box::pin)).await.0 }
}
