//! The registration log: records how each REGISTER ended, for `ims why` and the metrics. Only the P-CSCF sees them all.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use ims_auth::Algorithm;
use ims_cscf::{Cscf, OutcomeHeader, Registrant, header};
use ims_history::{AuthStep, Cause, HistoryEntry, Role};
use ims_runtime::trace;
use ims_sip::{AuthParams, HeaderName, Response, ServerTransaction, Status, unquote};

use super::accepted::AcceptedRegister;
use crate::phone::RegisterIntent;
use crate::stored::Registration;

pub struct RegistrationLog {
    pub cscf: Cscf,
    pub history: ims_history::Recorder,
}

impl RegistrationLog {
    pub fn record(
        &self,
        transaction: &ServerTransaction,
        who: Option<Registrant<'_>>,
        response: &Response,
        outcome: OutcomeHeader,
    ) {
        // A REGISTER without Contact is a query. Its success says nothing of whether the phone is registered.
        if outcome.cause.is_failure() || transaction.request().contacts().next().is_some() {
            self.history.record(outcome.cause, || Some(self.entry(transaction, who?, response, outcome)));
        }
    }

    /// The HSS still shows a displaced user as registered, so only this log explains why their phone does not ring.
    pub fn record_displaced(&self, by: &AcceptedRegister<'_>, displaced: &[Registration]) {
        let flow = by.phone.flow;
        let losers: BTreeSet<_> = displaced.iter().map(|it| (&it.impi, it.port)).collect();
        for (impi, port) in losers {
            let entry = || HistoryEntry {
                detail: format!("{} registered from {} {}", by.registrant.impi, flow.transport, flow.remote),
                impi: impi.clone(),
                source: SocketAddr::new(flow.remote.ip(), port.try_into().unwrap_or_default()).to_string(),
                ..HistoryEntry::default()
            };
            self.history.record(Cause::Displaced, || Some(entry()));
        }
    }

    fn entry(
        &self,
        transaction: &ServerTransaction,
        who: Registrant<'_>,
        response: &Response,
        outcome: OutcomeHeader,
    ) -> HistoryEntry {
        let (request, flow) = (transaction.request(), transaction.flow());
        let step = match (who.param("auts"), who.param("response")) {
            (Some(_), _) => AuthStep::Auts,
            (None, Some(_)) => AuthStep::Response,
            (None, None) => AuthStep::Opening,
        };
        let detail = match outcome.cause {
            Cause::ForeignDomain => {
                format!("it asked for {}, and this is {}", request.uri().host().unwrap_or_default(), self.cscf.domain)
            }
            // The HSS does not say which of the two identities it lacks.
            Cause::UnknownSubscriber | Cause::IdentitiesMismatch => format!("it asked for {}", who.impu),
            cause if cause.is_failure() && outcome.detail.is_empty() => refusal_text(response),
            _ => outcome.detail,
        };
        let challenges_sim = is_aka_challenge(response);
        HistoryEntry {
            detail,
            role: outcome.role.into(),
            status: response.status().code().into(),
            step: step.into(),
            impi: who.impi.into(),
            source: format!("{} {}", flow.transport, flow.remote),
            user_agent: request.headers().get(HeaderName::USER_AGENT).unwrap_or_default().into(),
            trace_id: trace::id().unwrap_or_default(),
            is_inside_ipsec: flow.channel.is_some(),
            challenges_sim,
            sets_up_ipsec: challenges_sim
                && response.headers().get(header::SECURITY_SERVER).is_some_and(|it| it.contains("ipsec-3gpp")),
            ..HistoryEntry::default()
        }
    }
}

/// The outcome of a response from the core that has no Outcome header.
pub fn outcome_by_status(transaction: &ServerTransaction, response: &Response) -> OutcomeHeader {
    match response.status() {
        Status::UNAUTHORIZED => OutcomeHeader::new(Role::Scscf, Cause::Challenged),
        status if !status.is_success() => OutcomeHeader::new(Role::Icscf, Cause::Refused),
        _ if RegisterIntent::of(transaction.request()).binds => OutcomeHeader::new(Role::Scscf, Cause::Registered),
        _ => OutcomeHeader::new(Role::Scscf, Cause::DeregisteredByPhone),
    }
}

/// The text of the Warning, or else the reason phrase.
fn refusal_text(refusal: &Response) -> String {
    let warning = refusal.headers().get(HeaderName::WARNING).and_then(|warning| warning.splitn(3, ' ').nth(2));
    warning.map_or_else(|| refusal.reason().to_string(), |text| unquote(text).into_owned())
}

fn is_aka_challenge(response: &Response) -> bool {
    let challenge = response.headers().get(HeaderName::WWW_AUTHENTICATE).and_then(|it| AuthParams::parse(it).ok());
    challenge.is_some_and(|it| it.get("algorithm").is_some_and(|name| name.parse() == Ok(Algorithm::AkaV1Md5)))
}
