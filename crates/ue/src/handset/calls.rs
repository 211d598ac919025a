//! The calls that a handset has, and the transactions and timers that go on beside whatever it is asked to do.

use std::future::pending;
use std::time::{Duration, Instant};

use futures_util::future::select_all;
use ims_sip::{ClientTransaction, HeaderName, Headers, Method, NameAddr, Request, Response, ServerTransaction, Uri};

use super::Handset;
use crate::dialog::Dialog;
use crate::sdp::Session;

/// Early dialogs count too.
pub(super) const MAX_LEGS: usize = 64;
const MAX_WATCHED: usize = 256;

pub(super) const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, PRACK, UPDATE, MESSAGE, NOTIFY, OPTIONS";
pub(super) const RELIABLE: &str = "100rel";
pub(super) const RSEQ: HeaderName = HeaderName::new("RSeq");
pub(super) const RACK: HeaderName = HeaderName::new("RAck");
const P_ASSERTED_IDENTITY: HeaderName = HeaderName::new("P-Asserted-Identity");

/// Names one call of one handset.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    number: u64,
    /// The other party, as [`sender`] finds it.
    pub peer: String,
}

/// Why a call is over that the user did not hang up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    /// With the Reason header, if it had one.
    Bye(Option<String>),
    Cancelled,
    /// No ACK came for our 2xx, or no PRACK for our reliable 180.
    Unacknowledged,
}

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
    pub owed: Option<Unacknowledged>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// Our INVITE has had a provisional response, the last reliable one with this RSeq.
    Early(Option<u32>),
    /// Theirs awaits our 2xx, or its ACK.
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

/// A request of ours for which nobody waits.
struct Watched {
    transaction: ClientTransaction,
    /// An INVITE that has had a 2xx, and may get more.
    answered: Option<Box<Answered>>,
}

pub(super) struct Answered {
    pub invite: Request,
    /// The ACK of each dialog, which outlives the call.
    pub acks: Vec<Request>,
}

pub(super) enum Happening {
    Response(usize, Option<Response>),
    Cancelled(usize),
}

#[derive(Default)]
pub(super) struct Calls {
    pub legs: Vec<Leg>,
    watched: Vec<Watched>,
    made: u64,
}

impl Calls {
    /// Returns its place in `legs`.
    pub fn add(&mut self, peer: String, dialog: Dialog, session: Session, stage: Stage) -> usize {
        self.made += 1;
        self.legs.push(Leg { call: Call { number: self.made, peer }, dialog, session, stage, owed: None });
        self.legs.len() - 1
    }

    pub fn position(&self, call: &Call) -> Option<usize> {
        self.legs.iter().position(|leg| leg.call == *call)
    }

    pub fn watch(&mut self, transaction: ClientTransaction, answered: Option<Answered>) {
        if self.watched.len() == MAX_WATCHED {
            self.watched.remove(0);
        }
        self.watched.push(Watched { transaction, answered: answered.map(Box::new) });
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.legs.iter().filter_map(|leg| leg.owed.as_ref()).map(|owed| owed.again_at.min(owed.until)).min()
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> Happening {
        let responses = self.watched.iter_mut().enumerate().map(|(at, watched)| async move {
            Happening::Response(at, watched.transaction.next_response().await.and_then(Result::ok))
        });
        let owed = self.legs.iter().enumerate().filter_map(|(at, leg)| Some((at, leg.owed.as_ref()?)));
        let cancels = owed.filter(|(_, owed)| !owed.response.status().is_final()).map(|(at, owed)| async move {
            owed.transaction.cancelled().await;
            Happening::Cancelled(at)
        });
        let (responses, cancels) = (first(responses.collect()), first(cancels.collect()));
        tokio::select! {
            biased;
            happening = responses => happening,
            happening = cancels => happening,
        }
    }
}

async fn first<T>(futures: Vec<impl Future<Output = T>>) -> T {
    if futures.is_empty() { pending().await } else { select_all(futures.into_iter().map(Box::pin)).await.0 }
}

impl Handset {
    /// The calls that have been answered, or are being answered, and have not ended.
    pub fn calls(&self) -> Vec<Call> {
        let legs = self.calls.legs.iter().filter(|leg| !matches!(leg.stage, Stage::Early(_)));
        legs.map(|leg| leg.call.clone()).collect()
    }

    pub(super) fn on_happening(&mut self, happening: Happening) {
        match happening {
            Happening::Cancelled(at) => self.on_cancel(at),
            Happening::Response(at, None) => drop(self.calls.watched.remove(at)),
            Happening::Response(at, Some(response)) => {
                let Watched { transaction, mut answered } = self.calls.watched.remove(at);
                if let Some(answered) = answered.as_mut().filter(|_| response.status().is_success()) {
                    self.on_later_answer(answered, &response);
                }
                self.calls.watch(transaction, answered.map(|answered| *answered));
            }
        }
    }

    /// A request within a dialog. Only an ACK gives its `cseq`.
    pub(super) fn request_in(&mut self, dialog: &mut Dialog, method: Method, cseq: Option<u32>) -> Request {
        let cseq = cseq.unwrap_or_else(|| dialog.next_cseq());
        let mut request = self.request(method, Uri::parse(dialog.target()).expect("a target was a URI"));
        dialog.adopt(&mut request, cseq);
        // Only a re-INVITE refreshes the target, and it adds its own.
        request.headers_mut().remove(HeaderName::CONTACT);
        request
    }

    /// Sends a request whose outcome changes nothing.
    pub(super) fn send_aside(&mut self, request: Request) {
        if let Ok((transaction, _)) = self.start(self.outgoing(request)) {
            self.calls.watch(transaction, None);
        }
    }

    pub(super) fn new_session(&mut self) -> Session {
        Session::new(self.local_addr().ip(), self.phone.random() as u32)
    }
}
