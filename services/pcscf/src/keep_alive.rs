//! Keeping the NAT binding of a UDP phone open when the phone does not use outbound, and so is not asked to.
//!
//! The keep-alive is an OPTIONS, because its answer also refreshes a NAT that counts only packets from inside. Its timer
//! is stored in the phone's entry, so any replica carries it on and it ends with the last registration there.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ims_runtime::metrics::Counter;
use ims_runtime::{Metrics, UnixTime};
use ims_sip::{Flow, HeaderName, Method, Request, Response, Status, Transport, Uri};
use ims_store::{StoreError, Update};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::Pcscf;
use crate::flow::FlowToken;
use crate::phone::Phone;
use crate::record::{Association, KeepAlive};
use crate::refusal::Refusal;

/// Of the token by which one replica tells another which entry's keep-alive is due.
const PURPOSE: &str = "keep-alive";
/// Long enough for a retransmission. Timer F would send a phone that has gone eleven datagrams each time.
const ANSWER_TIME: Duration = Duration::from_secs(3);
/// A phone that has been silent for this long has lost its binding, and the port may be a stranger's by now.
const LONGEST_SILENCE: Duration = Duration::from_secs(900);
const MAX_UNDER_WAY: usize = 4096;

/// The keep-alives that this replica has under way, and what became of the earlier ones.
pub struct KeepAlives {
    under_way: Arc<Semaphore>,
    answered: Counter,
    unanswered: Counter,
    skipped: Counter,
}

impl KeepAlives {
    pub fn new(metrics: &Metrics) -> Self {
        let help = "Keep-alives for phones behind NAT: `answered`, `unanswered`, or `skipped` for too many under way";
        let counter = |outcome| metrics.counter("nat_keep_alives", help, &[("outcome", outcome)]);
        Self {
            under_way: Arc::new(Semaphore::new(MAX_UNDER_WAY)),
            answered: counter("answered"),
            unanswered: counter("unanswered"),
            skipped: counter("skipped"),
        }
    }

    fn permit(&self) -> Option<OwnedSemaphorePermit> {
        self.under_way.clone().try_acquire_owned().inspect_err(|_| _ = self.skipped.inc()).ok()
    }
}

impl Pcscf {
    /// The first keep-alive of a phone that has just registered, if it needs any.
    pub(crate) fn first_keep_alive(&self, phone: &Phone, is_outbound: bool) -> Option<KeepAlive> {
        let (interval, now) = (self.settings.nat_keep_alive, self.cscf.context.clock.now());
        let is_needed = phone.is_behind_nat && phone.flow.transport == Transport::Udp && !is_outbound;
        (is_needed && !interval.is_zero())
            .then(|| KeepAlive { due_at: (now + interval).as_millis(), unanswered_since: None })
    }

    /// Sets the timer of a keep-alive that was due at `now` to the next one, or ends it.
    pub(crate) fn schedule_keep_alive(&self, entry: &mut Association, now: UnixTime) {
        if let Some(due) = entry.keep_alive.take_if(|it| it.due() <= now) {
            let due_at = (now + self.settings.nat_keep_alive).as_millis();
            entry.keep_alive = self.goes_on(&due, now).then_some(KeepAlive { due_at, ..due });
        }
    }

    fn goes_on(&self, keep_alive: &KeepAlive, now: UnixTime) -> bool {
        let is_recent = |since| now.since(UnixTime::from_millis(since)) < LONGEST_SILENCE;
        !self.settings.nat_keep_alive.is_zero() && keep_alive.unanswered_since.is_none_or(is_recent)
    }

    /// Starts the entry's keep-alive if it is due. The NAT lets in only the replica that the phone registered through,
    /// so that one sends it while it lives.
    pub(crate) fn start_keep_alive(self: &Arc<Self>, key: &str, entry: &Association, now: UnixTime) {
        let is_due = entry.keep_alive.as_ref().is_some_and(|it| it.due() <= now && self.goes_on(it, now));
        let Some(permit) = is_due.then(|| self.keep_alives.permit()).flatten() else { return };
        let (pcscf, key, entry) = (self.clone(), key.to_owned(), entry.clone());
        tokio::spawn(async move {
            if !pcscf.pass_keep_alive(&key, &entry).await {
                pcscf.send_keep_alive(&key, &entry, permit).await;
            }
        });
    }

    /// Returns whether another replica holds the flow, and has taken the keep-alive over.
    async fn pass_keep_alive(&self, key: &str, entry: &Association) -> bool {
        let token = entry.registrations.last().and_then(|it| FlowToken::in_path_of(&self.cscf, it));
        let Some(holder) = token.and_then(|token| token.replica()) else { return false };
        if !self.siblings.is_another_live(holder).await {
            return false;
        }
        let uri = format!("sip:{}@{holder}", self.cscf.seal(PURPOSE, key.as_bytes()));
        let Some(request) = self.options(&uri, &self.core_name) else { return false };
        self.siblings.ask(request, holder).await
    }

    /// The key of the entry, if this OPTIONS is another replica passing a keep-alive on.
    pub(crate) fn passed_keep_alive(&self, request: &Request) -> Option<String> {
        String::from_utf8(self.cscf.open(PURPOSE, &request.uri().unescaped_user()?)?).ok()
    }

    pub(crate) async fn take_keep_alive(self: &Arc<Self>, request: &Request, key: String) -> Result<Response, Refusal> {
        if let Some(entry) = self.associations.get(&key).await?.filter(|it| it.keep_alive.is_some())
            && let Some(permit) = self.keep_alives.permit()
        {
            let pcscf = self.clone();
            tokio::spawn(async move { pcscf.send_keep_alive(&key, &entry, permit).await });
        }
        Ok(request.response(Status::OK))
    }

    /// It goes to the key of the entry, which is the source of the REGISTER, whatever the Contact says.
    async fn send_keep_alive(&self, key: &str, entry: &Association, _permit: OwnedSemaphorePermit) {
        let endpoint = &self.access.plain;
        let request =
            entry.registrations.last().and_then(|it| self.options(&it.contact, &endpoint.advertised().to_string()));
        let Some((request, remote)) = request.zip(key.parse::<SocketAddr>().ok()) else { return };
        let sent = endpoint.send_over(request, Flow::new(Transport::Udp, remote));
        // A refusal has passed the NAT as well as a 200.
        let is_answered = matches!(timeout(ANSWER_TIME, sent.into_final_response()).await, Ok(Ok(_)));
        (if is_answered { &self.keep_alives.answered } else { &self.keep_alives.unanswered }).inc();

        let was_answered = entry.keep_alive.as_ref().is_some_and(|it| it.unanswered_since.is_none());
        if is_answered != was_answered
            && let Err(error) = self.note_answer(key, is_answered).await
        {
            tracing::debug!(%error, "cannot store the outcome of a keep-alive");
        }
    }

    async fn note_answer(&self, key: &str, is_answered: bool) -> Result<(), StoreError> {
        let now = self.cscf.context.clock.now();
        let note = |entry: Option<Association>| {
            let mut entry = entry.unwrap_or_default();
            let Some(keep_alive) = &mut entry.keep_alive else { return Ok(Update::Keep(())) };
            keep_alive.unanswered_since = (!is_answered).then_some(now.as_millis());
            // The answer can come before the timer's own write, and must not make the timer fire again.
            self.schedule_keep_alive(&mut entry, now);
            Ok(Update::Write(entry.into_change(now), ()))
        };
        self.associations.table.update(key, note).await
    }

    fn options(&self, uri: &str, from: &str) -> Option<Request> {
        let (uri, id) = (Uri::parse(uri).ok()?, self.cscf.context.entropy.u64());
        let request = Request::new(Method::Options, uri)
            .with_header(HeaderName::MAX_FORWARDS, 70)
            .with_header(HeaderName::FROM, format_args!("<sip:keep-alive@{from}>;tag={id:x}"))
            .with_header(HeaderName::TO, format_args!("<{uri}>"))
            .with_header(HeaderName::CALL_ID, format_args!("keep-alive-{id:x}"))
            .with_header(HeaderName::CSEQ, "1 OPTIONS");
        Some(request)
    }
}
