//! The simulator's ports, plain and protected, and waiting on both at once.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ims_esp::{Discard, Esp};
use ims_sip::{Channel, DropReason, Endpoint, Event, Flow, Incoming, Method, Observer, Request, ServerTransaction};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

use super::transcript::{RawRequest, Received, SaPath, Silence, Unreadable};
use super::{Config, judge, messages};

/// The most notices that wait to be read, and the most requests whose bytes are kept. One phone needs only a few.
const BACKLOG: usize = 256;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("{0} cannot go into Via or a security association; name one address of this machine")]
    Unspecified(IpAddr),
    #[error("cannot listen on {address}: {cause}")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error(transparent)]
    Esp(#[from] ims_esp::BindError),
}

/// What the SIP and ESP layers report, besides the requests that they deliver.
enum Notice {
    /// A request's own bytes. The parsed one has our `received` in its Via, and has lost any bytes after its body.
    Bytes(Flow, Vec<u8>),
    Unreadable(Option<Method>, Flow, Unreadable),
    Dropped(IpAddr, String),
}

struct Notices(mpsc::Sender<Notice>);

impl Observer for Notices {
    fn observe(&self, event: Event<'_>) {
        let notice = match event {
            Event::Received { status: None, bytes, flow, .. } => Notice::Bytes(flow, bytes.to_vec()),
            // The simulator sends none of these itself: they are the parser's refusals.
            Event::Sent { method, status: Some(status), bytes, flow } if matches!(status.code(), 400 | 505 | 513) => {
                Notice::Unreadable(Some(method.clone()), flow, Unreadable::from_refusal(bytes))
            }
            Event::Dropped { reason: DropReason::IncompleteMessage, flow } => {
                let reason = "Message on TCP never ended, as when Content-Length is too large".to_owned();
                Notice::Unreadable(None, flow, Unreadable { reason, lines: Vec::new() })
            }
            Event::Dropped { reason, flow } => {
                Notice::Dropped(flow.remote.ip(), format!("SIP message dropped ({})", reason.as_str()))
            }
            _ => return,
        };
        let _lost_in_a_flood = self.0.try_send(notice);
    }
}

/// A request that is still to be answered.
pub(super) struct PendingRequest {
    pub raw: RawRequest,
    pub transaction: ServerTransaction,
}

pub(super) struct Ports {
    pub esp: Esp,
    pub plain: Endpoint,
    pub protected: Endpoint,
    /// The set of the latest challenge.
    pub newest: Option<Channel>,
    /// The source of the first REGISTER. From then on nobody else is listened to.
    phone: Option<IpAddr>,
    incoming: [Incoming; 2],
    notices: mpsc::Receiver<Notice>,
    bytes: VecDeque<(Flow, Vec<u8>)>,
}

impl Ports {
    pub fn open(config: &Config) -> Result<Self, StartError> {
        let address = config.address;
        if address.ip().is_unspecified() {
            return Err(StartError::Unspecified(address.ip()));
        }
        let (sender, notices) = mpsc::channel(BACKLOG);
        let mut sip = ims_sip::Config::new(address);
        sip.observer = Some(Arc::new(Notices(sender.clone())));
        // A message that stops half way must be reported before the wait for it is over.
        sip.limits.message_time = sip.limits.message_time.min(config.answer_time / 2);
        let on_drop = move |discard: Discard, source| {
            let notice = Notice::Dropped(source, format!("packet dropped by ESP ({})", discard.as_str()));
            let _lost_in_a_flood = sender.try_send(notice);
        };
        let esp = ims_esp::Config {
            first_port: config.protected_port,
            client_ports: 1,
            transport_mode: true,
            sip: sip.clone(),
            on_drop: Some(Arc::new(on_drop)),
            ..ims_esp::Config::new(address.ip())
        };
        let plain = match &config.network {
            Some(network) => Endpoint::attach(network, sip),
            None => Endpoint::bind(sip),
        };
        let (plain, plain_incoming) = plain.map_err(|cause| StartError::Listen { address, cause })?;
        let (esp, protected, protected_incoming) = match &config.network {
            Some(network) => Esp::attach(network, esp),
            None => Esp::bind(esp),
        }?;
        let incoming = [plain_incoming, protected_incoming];
        Ok(Self { esp, plain, protected, newest: None, phone: None, incoming, notices, bytes: VecDeque::new() })
    }

    /// Waits for an unprotected REGISTER, with which a case begins.
    pub async fn opening(&mut self, time_limit: Duration) -> Result<PendingRequest, Silence> {
        let mut wait = Wait::new(time_limit);
        loop {
            match self.receive(&Method::Register, &mut wait).await {
                Some(Ok(pending)) if pending.raw.path == SaPath::Unprotected => return Ok(pending),
                Some(Ok(pending)) => wait.refuse(&pending.transaction),
                Some(Err(unreadable)) => wait.note_unreadable(&unreadable),
                None => return Err(wait.silence),
            }
        }
    }

    /// Waits for the phone's next request of this method, protected or not.
    pub async fn next(&mut self, method: Method, time_limit: Duration) -> Result<PendingRequest, Received> {
        let mut wait = Wait::new(time_limit);
        let received = self.receive(&method, &mut wait).await;
        received.ok_or(Received::Nothing(wait.silence))?.map_err(Received::Unreadable)
    }

    /// `None` once the wait is over. Other requests are refused meanwhile, and do not make it longer.
    async fn receive(&mut self, method: &Method, wait: &mut Wait) -> Option<Result<PendingRequest, Unreadable>> {
        loop {
            let [plain, protected] = &mut self.incoming;
            // Notices come first, since a request's bytes are reported before the request is delivered.
            let transaction = tokio::select! {
                biased;
                () = sleep_until(wait.deadline) => return None,
                Some(notice) = self.notices.recv() => {
                    match notice {
                        Notice::Bytes(flow, bytes) => self.keep(flow, bytes),
                        Notice::Unreadable(of, flow, unreadable) if self.is_phone(flow.remote.ip()) => {
                            if of.is_none_or(|of| of == *method) {
                                return Some(Err(unreadable));
                            }
                            wait.note_unreadable(&unreadable);
                        }
                        Notice::Dropped(source, what) if self.is_phone(source) => wait.note(what),
                        Notice::Unreadable(..) | Notice::Dropped(..) => {}
                    }
                    continue;
                }
                Some(transaction) = protected.next() => transaction,
                Some(transaction) = plain.next() => transaction,
            };
            let (request, flow) = (transaction.request(), transaction.flow());
            if !self.is_phone(flow.remote.ip()) {
                transaction.respond(messages::forbidden(request, "Another phone is under test"));
            } else if request.method() != method || (method == Method::Subscribe && !judge::is_for_reg_event(request)) {
                wait.refuse(&transaction);
            } else if let Some(raw) = self.as_written(request, flow) {
                self.phone = Some(raw.source);
                return Some(Ok(PendingRequest { raw, transaction }));
            } else {
                wait.note("request lost in a flood".to_owned());
            }
        }
    }

    /// Lets what is queued on connections get out.
    pub async fn close(&self, time_limit: Duration) {
        let _cut_short = timeout(time_limit, async { tokio::join!(self.plain.close(), self.protected.close()) }).await;
    }

    fn is_phone(&self, source: IpAddr) -> bool {
        self.phone.is_none_or(|phone| phone == source)
    }

    fn keep(&mut self, flow: Flow, bytes: Vec<u8>) {
        if self.bytes.len() == BACKLOG {
            self.bytes.pop_front();
        }
        self.bytes.push_back((flow, bytes));
    }

    fn as_written(&self, request: &Request, flow: Flow) -> Option<RawRequest> {
        let path = match flow.channel {
            None => SaPath::Unprotected,
            channel if channel == self.newest => SaPath::NewSet,
            Some(_) => SaPath::EarlierSet,
        };
        let is_same = |RawRequest { request: other, .. }: &RawRequest| {
            other.top_via().branch() == request.top_via().branch()
                && other.call_id() == request.call_id()
                && other.cseq().to_string() == request.cseq().to_string()
        };
        let of_flow = self.bytes.iter().rev().filter(|(came_by, _)| *came_by == flow);
        of_flow.filter_map(|(_, bytes)| RawRequest::parse(bytes, flow.remote.ip(), path)).find(is_same)
    }
}

struct Wait {
    deadline: Instant,
    silence: Silence,
}

impl Wait {
    fn new(time_limit: Duration) -> Self {
        let silence = Silence { waited: time_limit, instead: BTreeMap::new() };
        Self { deadline: Instant::now() + time_limit, silence }
    }

    /// `what` must hold no text from the phone, so that the map stays bounded.
    fn note(&mut self, what: String) {
        *self.silence.instead.entry(what).or_default() += 1;
    }

    fn note_unreadable(&mut self, unreadable: &Unreadable) {
        self.note(format!("malformed request ({})", unreadable.reason));
    }

    fn refuse(&mut self, transaction: &ServerTransaction) {
        self.note(format!("other request ({})", transaction.request().method().label()));
        transaction.respond(messages::forbidden(transaction.request(), "The test expects another request"));
    }
}
