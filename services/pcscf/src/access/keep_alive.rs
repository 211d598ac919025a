//! Keeping the NAT binding of a UDP phone open when the phone does not use outbound, and so is not asked to.
//!
//! The keep-alive is an OPTIONS, because its answer also refreshes a NAT that counts only packets from inside. Its
//! timer is stored in the phone's association, so any replica carries it on and it ends with the last registration
//! there.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ims_cscf::Cscf;
use ims_runtime::UnixTime;
use ims_runtime::metrics::{self, Counter};
use ims_sip::{Endpoint, Flow, HeaderName, Method, Request, Response, Status, Transport, Uri};
use ims_store::{StoreError, Update};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::endpoints::AccessSide;
use crate::phone::Phone;
use crate::refusal::Refusal;
use crate::stored::{Association, FlowToken, KeepAlive};

/// The purpose of the token by which one replica tells another which association's keep-alive is due.
const PURPOSE: &str = "keep-alive";
/// Long enough for a retransmission. Timer F would send a phone that has gone eleven datagrams each time.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
/// A phone that has been silent for this long has lost its binding, and the port may be a stranger's by now.
const LONGEST_SILENCE: Duration = Duration::from_secs(900);
const MAX_UNDER_WAY: usize = 4096;

/// The keep-alives that this replica has under way, and what became of the earlier ones.
pub struct KeepAlives {
    cscf: Cscf,
    access: Arc<AccessSide>,
    interval: Duration,
    under_way: Arc<Semaphore>,
    answered: Counter,
    unanswered: Counter,
    skipped: Counter,
}

impl KeepAlives {
    pub fn new(cscf: &Cscf, access: Arc<AccessSide>, interval: Duration) -> Self {
        let metrics = &cscf.context.metrics;
        let counter = |outcome| metrics.series(metrics::NAT_KEEP_ALIVES, [outcome]);
        Self {
            cscf: cscf.clone(),
            access,
            interval,
            under_way: Arc::new(Semaphore::new(MAX_UNDER_WAY)),
            answered: counter("answered"),
            unanswered: counter("unanswered"),
            skipped: counter("skipped"),
        }
    }

    fn permit(&self) -> Option<OwnedSemaphorePermit> {
        self.under_way.clone().try_acquire_owned().inspect_err(|_| _ = self.skipped.inc()).ok()
    }

    /// The first keep-alive of a phone that has just registered, if it needs any.
    pub fn first(&self, phone: &Phone, is_outbound: bool) -> Option<KeepAlive> {
        let (interval, now) = (self.interval, self.cscf.context.clock.now());
        let is_needed = phone.is_behind_nat && phone.flow.transport == Transport::Udp && !is_outbound;
        (is_needed && !interval.is_zero())
            .then(|| KeepAlive { due_at: (now + interval).as_millis(), unanswered_since: None })
    }

    /// Sets the timer of a keep-alive that was due at `now` to the next one, or ends it.
    pub fn schedule(&self, association: &mut Association, now: UnixTime) {
        if let Some(due) = association.keep_alive.take_if(|it| it.due() <= now) {
            let due_at = (now + self.interval).as_millis();
            association.keep_alive = self.continues(&due, now).then_some(KeepAlive { due_at, ..due });
        }
    }

    fn continues(&self, keep_alive: &KeepAlive, now: UnixTime) -> bool {
        let is_recent = |since| now.since(UnixTime::from_millis(since)) < LONGEST_SILENCE;
        !self.interval.is_zero() && keep_alive.unanswered_since.is_none_or(is_recent)
    }

    /// Starts the association's keep-alive if it is due. The NAT admits only the replica that the phone registered
    /// through, so that replica sends it if it is alive.
    pub fn start(self: &Arc<Self>, id: &str, association: &Association, now: UnixTime) {
        let is_due = association.keep_alive.as_ref().is_some_and(|it| it.due() <= now && self.continues(it, now));
        let Some(permit) = is_due.then(|| self.permit()).flatten() else { return };
        let (this, id, association) = (self.clone(), id.to_owned(), association.clone());
        tokio::spawn(async move {
            if !this.pass(&id, &association).await {
                this.send(&id, &association, permit).await;
            }
        });
    }

    /// Returns whether another replica holds the flow, and has taken the keep-alive over.
    async fn pass(&self, id: &str, association: &Association) -> bool {
        let token = association.registrations.last().and_then(|it| FlowToken::in_path_of(&self.cscf, it));
        let Some(replica) = token.and_then(|token| token.replica()) else { return false };
        if !self.access.siblings.is_another_live(replica).await {
            return false;
        }
        let uri = format!("sip:{}@{replica}", self.cscf.seal(PURPOSE, id.as_bytes()));
        let Some(request) = self.options(&uri, &self.access.siblings.endpoint) else { return false };
        self.access.siblings.ask(request, replica).await
    }

    /// The association's record id, if this OPTIONS is another replica passing a keep-alive on.
    pub fn passed_record_id(&self, request: &Request) -> Option<String> {
        String::from_utf8(self.cscf.open(PURPOSE, &request.uri().unescaped_user()?)?).ok()
    }

    pub async fn take(self: &Arc<Self>, request: &Request, id: String) -> Result<Response, Refusal> {
        if let Some(association) = self.access.associations.get(&id).await?.filter(|it| it.keep_alive.is_some())
            && let Some(permit) = self.permit()
        {
            let this = self.clone();
            tokio::spawn(async move { this.send(&id, &association, permit).await });
        }
        Ok(request.response(Status::OK))
    }

    /// Sends to the address in the record id, which is the source of the REGISTER, whatever the Contact says.
    async fn send(&self, id: &str, association: &Association, _permit: OwnedSemaphorePermit) {
        let endpoint = &self.access.plain;
        let request = association.registrations.last().and_then(|it| self.options(&it.contact, endpoint));
        let Some((request, remote)) = request.zip(id.parse::<SocketAddr>().ok()) else { return };
        let sent = endpoint.send_over(request, Flow::new(Transport::Udp, remote));
        // Any final response shows that the NAT binding is open.
        let is_answered = matches!(timeout(ANSWER_TIMEOUT, sent.into_final_response()).await, Ok(Ok(_)));
        (if is_answered { &self.answered } else { &self.unanswered }).inc();

        let was_answered = association.keep_alive.as_ref().is_some_and(|it| it.unanswered_since.is_none());
        if is_answered != was_answered
            && let Err(error) = self.note_answer(id, is_answered).await
        {
            tracing::debug!(%error, "cannot store the outcome of a keep-alive");
        }
    }

    async fn note_answer(&self, id: &str, is_answered: bool) -> Result<(), StoreError> {
        let now = self.cscf.context.clock.now();
        let note = |mut association: Association| {
            let Some(keep_alive) = &mut association.keep_alive else { return Update::Keep(()) };
            keep_alive.unanswered_since = (!is_answered).then_some(now.as_millis());
            // The answer can come before the timer's own write, and must not make the timer fire again.
            self.schedule(&mut association, now);
            Update::Write(association.into_change(now), ())
        };
        self.access.associations.update(id, now, note).await
    }

    fn options(&self, uri: &str, from: &Endpoint) -> Option<Request> {
        let (uri, id) = (Uri::parse(uri).ok()?, self.cscf.context.entropy.u64());
        let request = Request::new(Method::Options, uri)
            .with_header(HeaderName::MAX_FORWARDS, 70)
            .with_header(HeaderName::FROM, format_args!("<sip:keep-alive@{}>;tag={id:x}", from.advertised()))
            .with_header(HeaderName::TO, format_args!("<{uri}>"))
            .with_header(HeaderName::CALL_ID, format_args!("keep-alive-{id:x}"))
            .with_header(HeaderName::CSEQ, "1 OPTIONS");
        Some(request)
    }
}
