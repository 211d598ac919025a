//! Third-party REGISTER (TS 24.229 §5.4.1.7): tells application servers that a user has registered or deregistered.
//!
//! The recipients were chosen by iFC when the change was stored; see `outbox::recipients`.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use ims_cscf::header;
use ims_cx::DefaultHandling;
use ims_identity::Impi;
use ims_runtime::UnixTime;
use ims_sip::{HeaderName, Method, Request, Status, Uri, quote};
use ims_store::{Change, Table, Update};
use tokio::time::{Instant, timeout_at};

use crate::record::{CseqCounter, Notice, Recipient, ThirdParty};
use crate::registrar::{NetworkEvent, Registrar};
use crate::uac::{DialogHeaders, RESPONSE_TIMEOUT, Uac};
use crate::{Config, Result, stable_hash, xml};

/// The start of 2025, in seconds since 1970. Counted from there, a CSeq stays below 2^31 until 2093.
const EPOCH: u64 = 1_735_689_600;
/// How far one replica's clock may be behind another's.
const CLOCK_SKEW: Duration = Duration::from_secs(30);

impl Recipient {
    /// The same at every replica and pool, so that the server sees one registration of the user.
    fn call_id(&self) -> u64 {
        stable_hash([&self.impu, &self.server.server_name])
    }
}

pub struct ThirdPartyRegistration {
    pub config: Arc<Config>,
    pub cseqs: Table<CseqCounter>,
    pub registrar: Arc<Registrar>,
    pub uac: Arc<Uac>,
}

impl ThirdPartyRegistration {
    pub async fn register(&self, impi: &Impi, notice: &Notice) -> Result<()> {
        let Some(plan) = &notice.third_party else { return Ok(()) };
        // Expires is that of the longest binding now, so that one device's deregistration does not end the others'.
        let holders = self.registrar.location.holders_of(impi, notice).await?;
        let (sets, now) = (holders.iter().filter_map(|it| it.user.set_named(&notice.set)), self.config.now());
        let seconds = sets.flat_map(|set| set.normal_bindings(now)).map(|it| it.seconds_left(now)).max();

        // Two criteria may name one server. Their requests share a Call-ID, so the second waits for the first.
        let mut calls: Vec<Vec<(u32, &Recipient)>> = Vec::new();
        let first = reserve_cseqs(&self.cseqs, self.config.now(), &notice.set, plan.recipients.len() as u32).await?;
        for (cseq, recipient) in (first..u32::MAX).zip(&plan.recipients) {
            match calls.iter_mut().find(|call| call.iter().any(|(_, it)| it.call_id() == recipient.call_id())) {
                Some(call) => call.push((cseq, recipient)),
                None => calls.push(vec![(cseq, recipient)]),
            }
        }
        let deadline = Instant::now() + RESPONSE_TIMEOUT;
        let send = |call| self.send_in_order(impi, plan, call, seconds.unwrap_or(0), deadline);
        let failed = join_all(calls.iter().map(Vec::as_slice).map(send)).await.concat();
        if failed.is_empty() || seconds.is_none() {
            return Ok(());
        }
        // §5.4.1.2.3. The event is `rejected`, since a phone that registered again at once would only fail again.
        self.registrar.handle_event(impi, NetworkEvent::ServerFailure(&failed)).await
    }

    /// Sends the requests of one Call-ID, each with its CSeq. Returns the identities that may not stay registered.
    async fn send_in_order(
        &self,
        impi: &Impi,
        plan: &ThirdParty,
        call: &[(u32, &Recipient)],
        seconds: u64,
        deadline: Instant,
    ) -> Vec<String> {
        let mut failed = Vec::new();
        for &(cseq, recipient) in call {
            let Some(request) = self.request(plan, recipient, cseq, seconds) else { continue };
            let sent = timeout_at(deadline, self.uac.send(request)).await;
            let Some(status) = sent.unwrap_or(Some(Status::REQUEST_TIMEOUT)) else { continue };
            let has_failed = status == Status::REQUEST_TIMEOUT || status.code() / 100 == 5;
            if !status.is_success() {
                tracing::warn!(%impi, peer = recipient.server.server_name, cause = %status, "a third-party REGISTER failed");
            }
            if has_failed && recipient.server.default_handling() == DefaultHandling::SessionTerminated {
                failed.push(recipient.impu.clone());
            }
        }
        failed
    }

    fn request(&self, plan: &ThirdParty, recipient: &Recipient, cseq: u32, seconds: u64) -> Option<Request> {
        let (name, home, entropy) =
            (self.config.name.as_str(), &self.config.cscf.domain, &self.config.cscf.context.entropy);
        let dialog = DialogHeaders {
            from: &format!("<{name}>;tag={:016x}", entropy.u64()),
            to: &format!("<{}>", recipient.impu),
            call_id: &format!("{:016x}@{home}", recipient.call_id()),
            cseq,
        };
        let mut request = dialog.request(Method::Register, Uri::parse(&recipient.server.server_name).ok()?);
        let headers = request.headers_mut();
        headers.append(HeaderName::CONTACT, format_args!("<sip:{}>", self.uac.routes.address_for_servers()));
        headers.append(HeaderName::EXPIRES, seconds);
        headers.append(header::P_CHARGING_VECTOR, format_args!("icid-value={};orig-ioi=\"{home}\"", quote(&plan.icid)));
        let copies = [
            (header::P_VISITED_NETWORK_ID, &plan.visited_network),
            (header::P_ACCESS_NETWORK_INFO, &plan.access_network),
        ];
        copies.into_iter().filter(|(_, value)| !value.is_empty()).for_each(|(name, value)| headers.append(name, value));
        if let Some((content_type, body)) = body(plan, recipient) {
            request.set_body(&content_type, body.into());
        }
        Some(request)
    }
}

/// Returns the first of `count` numbers that are above all earlier ones for this set (RFC 3261 §10.2).
///
/// The CSeq follows the clock, so it also rises after a deregistration, a move to another pool or a loss of the store.
/// A short-lived record keeps apart the requests of one second, and those of replicas whose clocks differ.
async fn reserve_cseqs(table: &Table<CseqCounter>, now: UnixTime, set: &str, count: u32) -> Result<u32> {
    let by_clock = (now.as_millis() / 1000).saturating_sub(EPOCH) as u32;
    let reserve = |stored: Option<CseqCounter>| {
        let first = stored.map_or(1, |it| it.next).max(by_clock);
        let next = first.saturating_add(count);
        let ttl = Duration::from_secs((next - by_clock).into()) + CLOCK_SKEW;
        Ok(Update::Write(Change::put(CseqCounter { next }).ttl(ttl), first))
    };
    table.update(set, reserve).await
}

/// The body (§5.4.1.7A): one part as it is, or several as multipart/mixed.
fn body(plan: &ThirdParty, Recipient { server, .. }: &Recipient) -> Option<(String, Vec<u8>)> {
    let service_info = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<ims-3gpp version=\"1\"><service-info>{}</service-info></ims-3gpp>\n",
        xml::Escaped(&server.service_info)
    );
    let parts = [
        (!server.service_info.is_empty(), "application/3gpp-ims+xml", service_info.as_bytes()),
        (server.include_register_request, "message/sip", &plan.request),
        (server.include_register_response, "message/sip", &plan.response),
    ];
    let parts: Vec<_> = parts.into_iter().filter(|(is_wanted, _, bytes)| *is_wanted && !bytes.is_empty()).collect();
    if parts.len() < 2 {
        return parts.first().map(|&(_, content_type, bytes)| (content_type.into(), bytes.into()));
    }
    // The boundary is a hash of the parts, so the phone cannot plant it in its REGISTER.
    let boundary = format!("{:016x}", stable_hash(parts.iter().map(|(.., bytes)| bytes)));
    let mut body = Vec::new();
    for (_, content_type, bytes) in parts {
        body.extend(
            [format!("--{boundary}\r\nContent-Type: {content_type}\r\n\r\n").as_bytes(), bytes, b"\r\n"].concat(),
        );
    }
    body.extend(format!("--{boundary}--\r\n").bytes());
    Some((format!("multipart/mixed;boundary={boundary}"), body))
}
