//! Chains of application servers, by initial filter criteria (TS 24.229 §5.4.3.2 and §5.4.3.3, TS 23.218 §5.2).

use std::sync::Arc;
use std::time::Duration;

use ims_cscf::{Answer, FarEnd, Hop, header};
use ims_cx::{DefaultHandling, SessionCase};
use ims_identity::Impu;
use ims_ifc::{CalledNumber, TriggerContext};
use ims_runtime::trace;
use ims_sip::{HeaderName, Request, ServerTransaction, Uri};
use ims_store::{Change, Record, Update};

use super::Pass;
use super::attempt::{self, Attempt};
use super::route::{Position, loose};
use crate::Scscf;
use crate::record::{REPEAT_WINDOW, Visit};
use crate::refusal::Refusal;

/// How long a server may hold a request before it sends it back: while a call rings, and again after forwarding it.
const LONGEST_VISIT: Duration = Duration::from_secs(3600);

impl Record for Visit {
    const KIND: &'static str = "visit";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
    const REBUILDABLE: bool = true;
}

impl Pass<'_> {
    /// `None` if no server has taken the request.
    pub(super) async fn visit_servers(&self, after: Option<u32>) -> Result<Option<Answer>, Refusal> {
        let (scscf, registered) = (self.scscf, self.served.is_registered);
        let situation =
            TriggerContext { request: &self.request, session_case: self.case, registration_type: None, registered };
        let all = &self.served.profile.initial_filter_criteria;
        let number = all.first().and_then(|_| scscf.cscf.global_number_of(&self.request.uri()));
        let called =
            number.as_ref().map(|it| CalledNumber { number: it.as_str(), home_domain: scscf.cscf.domain.as_str() });
        let remaining = all.iter().filter(|it| Some(it.priority) > after);
        for criteria in remaining.filter(|it| ims_ifc::matches_call(it, &situation, called)) {
            let Some(server) = &criteria.application_server else { continue };
            let Ok(uri) = Uri::parse(&server.server_name) else { continue };
            let position = self.position(criteria.priority);
            let mut relay = self.relay(self.copy_for_server(&uri, &position), Hop::Routed);
            let attempt = attempt::watch(&mut relay, self.transaction, scscf.settings.server_timeout).await;
            if attempt == Attempt::Taken || scscf.settle(&position, false).await? {
                return Ok(Some(relay.into()));
            }

            let (peer, cause) = (&server.server_name, attempt.cause());
            tracing::warn!(peer, cause, user = %self.served.impu, "an application server failed");
            scscf.counters.server_failures.inc();
            match (server.default_handling(), attempt) {
                (DefaultHandling::SessionContinued, _) => {}
                (DefaultHandling::SessionTerminated, Attempt::Silent) => return Err(Refusal::ServerSilent),
                (DefaultHandling::SessionTerminated, _) => return Ok(Some(relay.into())),
            }
        }
        Ok(None)
    }

    fn position(&self, priority: u32) -> Position {
        let context = &self.scscf.cscf.context;
        Position {
            impu: self.served.impu.to_string(),
            case: self.case.into(),
            priority,
            visit: context.entropy.u64(),
            expires_at: (context.clock.now() + LONGEST_VISIT).as_millis(),
            traceparent: trace::traceparent(),
        }
    }

    fn copy_for_server(&self, server: &Uri<'_>, position: &Position) -> Request {
        // RFC 5502, RFC 8498
        let case = match self.case {
            SessionCase::OriginatingCdiv => "orig-cdiv",
            _ if self.is_terminating() => "sescase=term",
            _ => "sescase=orig",
        };
        let state = if self.served.is_registered { "reg" } else { "unreg" };
        let mut copy = self.copy_for_far_end(FarEnd::at(server, false));
        let headers = copy.headers_mut();
        headers.prepend(HeaderName::ROUTE, self.scscf.return_route(position));
        headers.prepend(HeaderName::ROUTE, loose(server));
        headers.append(header::P_SERVED_USER, format_args!("<{}>;{case};regstate={state}", self.served.impu));
        copy
    }
}

impl Scscf {
    /// Goes on with a request that a server has sent back.
    pub(super) async fn resume(
        self: &Arc<Self>,
        transaction: &ServerTransaction,
        request: Request,
        position: Position,
    ) -> Result<Answer, Refusal> {
        let impu = Impu::parse(&position.impu).map_err(|_| Refusal::ForeignRoute)?;
        if position.expires_at <= self.cscf.context.clock.now().as_millis() || !self.settle(&position, true).await? {
            return Err(Refusal::LateReturn);
        }
        let (served, case) = (self.served(&impu).await?, position.case());
        let mut pass = Pass { scscf: self, transaction, request, served, case, caller: None, follows_cscf: false };
        let is_callee = |named: &Impu| *named == impu || pass.served.sets.iter().any(|it| it.set.serves(named));
        // §5.4.3.3: the server has diverted the call, and the callee's own originating services come next.
        if pass.is_terminating() && !self.cscf.identities_of(&pass.request.uri()).iter().any(is_callee) {
            pass.case = SessionCase::OriginatingCdiv;
            return pass.run(None).await;
        }
        pass.run(Some(position.priority)).await
    }

    /// Ends a visit one way, unless it has ended already. Returns whether the request has come back.
    async fn settle(&self, position: &Position, has_returned: bool) -> Result<bool, Refusal> {
        // A request that has come back is asked about only while it may still fail.
        let ttl = if has_returned { self.cscf.settings.ring_time + REPEAT_WINDOW } else { LONGEST_VISIT };
        let decide = |visit: Option<Visit>| match visit {
            Some(visit) => Ok(Update::Keep(visit.has_returned)),
            None => Ok(Update::Write(Change::put(Visit { has_returned }).ttl(ttl), has_returned)),
        };
        self.visits.update_absent(&format!("{:016x}", position.visit), decide).await
    }
}
