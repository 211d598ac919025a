//! The ISC interface: offers an initial request to the application servers whose iFC (initial filter criteria) match,
//! in order of priority (TS 24.229 §5.4.3.2 and §5.4.3.3, TS 23.218 §5.2). `third_party` sends third-party REGISTER.

mod third_party;

use std::sync::Arc;
use std::time::Duration;

use ims_cscf::{Answer, FarEnd, Hop, header};
use ims_cx::{DefaultHandling, SessionCase};
use ims_identity::Impu;
use ims_ifc::{CalledNumber, TriggerContext};
use ims_runtime::metrics::{APPLICATION_SERVER_FAILURES, Counter};
use ims_runtime::trace;
use ims_sip::{HeaderName, Request, Uri};
use ims_store::{Change, Store, Table, Update};

pub use self::third_party::ThirdPartyRegistration;
use crate::forwarding::{Inbound, InitialRequest, NextHopResult, await_next_hop};
use crate::record::{IscResult, REPEAT_WINDOW};
use crate::route::{OriginalDialogId, loose};
use crate::{Config, Refusal, Result};

/// How long a server may hold a request before it sends it back: while a call rings, and again after forwarding it.
const LONGEST_HOLD: Duration = Duration::from_secs(3600);

pub struct Isc {
    config: Arc<Config>,
    results: Table<IscResult>,
    failures: Counter,
}

impl Isc {
    pub fn new(config: &Arc<Config>, store: &Store) -> Self {
        let failures = config.cscf.context.metrics.series(APPLICATION_SERVER_FAILURES, []);
        Self { config: config.clone(), results: store.table(), failures }
    }

    /// `None` if no server has taken the request.
    pub async fn offer(&self, initial: &InitialRequest<'_>) -> Result<Option<Answer>> {
        let registered = initial.served.is_registered;
        let situation = TriggerContext {
            request: &initial.request,
            session_case: initial.case,
            registration_type: None,
            registered,
        };
        let all = &initial.served.profile.initial_filter_criteria;
        let number = all.first().and_then(|_| self.config.cscf.numbering().global_number_of(&initial.request.uri()));
        let called = number
            .as_ref()
            .map(|it| CalledNumber { number: it.as_str(), home_domain: self.config.cscf.domain.as_str() });
        let remaining = all.iter().filter(|it| Some(it.priority) > initial.last_priority);
        for criteria in remaining.filter(|it| ims_ifc::matches_call(it, &situation, called)) {
            let Some(server) = &criteria.application_server else { continue };
            let Ok(uri) = Uri::parse(&server.server_name) else { continue };
            let id = self.original_dialog_id(initial, criteria.priority);
            let mut relay = initial.relay(self.copy_for_server(initial, &uri, &id), Hop::Routed);
            let result = await_next_hop(&mut relay, initial.transaction, self.config.settings.server_timeout).await;
            if result == NextHopResult::Accepted || self.store_result(&id, false).await? {
                return Ok(Some(relay.into()));
            }

            let (peer, cause) = (&server.server_name, result.cause());
            tracing::warn!(peer, cause, user = %initial.served.impu, "an application server failed");
            self.failures.inc();
            match (server.default_handling(), result) {
                (DefaultHandling::SessionContinued, _) => {}
                (DefaultHandling::SessionTerminated, NextHopResult::Silent) => return Err(Refusal::ServerSilent),
                (DefaultHandling::SessionTerminated, _) => return Ok(Some(relay.into())),
            }
        }
        Ok(None)
    }

    fn original_dialog_id(&self, initial: &InitialRequest<'_>, priority: u32) -> OriginalDialogId {
        let context = &self.config.cscf.context;
        OriginalDialogId {
            impu: initial.served.impu.to_string(),
            case: initial.case.into(),
            priority,
            result_key: context.entropy.u64(),
            expires_at: (context.clock.now() + LONGEST_HOLD).as_millis(),
            traceparent: trace::traceparent(),
        }
    }

    fn copy_for_server(&self, initial: &InitialRequest<'_>, server: &Uri<'_>, id: &OriginalDialogId) -> Request {
        // RFC 5502, RFC 8498
        let case = match initial.case {
            SessionCase::OriginatingCdiv => "orig-cdiv",
            _ if initial.is_terminating() => "sescase=term",
            _ => "sescase=orig",
        };
        let state = if initial.served.is_registered { "reg" } else { "unreg" };
        let mut copy = initial.copy_for_far_end(FarEnd::at(server, false));
        let headers = copy.headers_mut();
        headers.prepend(HeaderName::ROUTE, initial.forwarder.routes.isc_route(id));
        headers.prepend(HeaderName::ROUTE, loose(server));
        headers.append(header::P_SERVED_USER, format_args!("<{}>;{case};regstate={state}", initial.served.impu));
        copy
    }

    /// Continues the iFC chain of a request that a server has sent back.
    pub async fn resume<'a>(&self, inbound: Inbound<'a>, id: OriginalDialogId) -> Result<InitialRequest<'a>> {
        let impu = Impu::parse(&id.impu).map_err(|_| Refusal::ForeignRoute)?;
        if id.expires_at <= self.config.now().as_millis() || !self.store_result(&id, true).await? {
            return Err(Refusal::LateReturn);
        }
        let served = inbound.forwarder.location.served_user(&impu).await?;
        let mut initial = InitialRequest::new(inbound, served, id.case());
        let is_callee = |named: &Impu| *named == impu || initial.served.sets.iter().any(|it| it.set.serves(named));
        // §5.4.3.3: if the server has diverted the call, the callee's own originating services come next.
        if initial.is_terminating() && !self.config.cscf.identities_of(&initial.request.uri()).iter().any(is_callee) {
            initial.case = SessionCase::OriginatingCdiv;
        } else {
            initial.last_priority = Some(id.priority);
        }
        Ok(initial)
    }

    /// Stores that the request has come back from the server, or that the server was given up. The first result to be
    /// stored counts. Returns whether the request has come back.
    async fn store_result(&self, id: &OriginalDialogId, has_returned: bool) -> Result<bool> {
        // Once the request has come back, the result is needed only while its transaction can still fail.
        let ttl = if has_returned { self.config.cscf.settings.ring_time + REPEAT_WINDOW } else { LONGEST_HOLD };
        let decide = |stored: Option<IscResult>| match stored {
            Some(first) => Ok(Update::Keep(first.has_returned)),
            None => Ok(Update::Write(Change::put(IscResult { has_returned }).ttl(ttl), has_returned)),
        };
        self.results.update_absent(&format!("{:016x}", id.result_key), decide).await
    }
}
