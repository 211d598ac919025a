//! Emergency requests (TS 24.229 §5.2.10): each reaches the emergency route, or gets a 380 that sends the phone
//! to another network.

use std::time::Duration;

use ims_cscf::{Answer, Cscf, Hop, Relay, RelayEvent, header};
use ims_runtime::metrics;
use ims_sip::{Request, Response, ServerTransaction, Status};
use ipnet::{Ipv4Net, Ipv6Net};
use tokio::time::{Instant, timeout, timeout_at};

use super::emergency_route::address_to_route;
use super::identity::ServedUser;
use super::originating::Originating;
use crate::association::Matches;
use crate::refusal::{Refusal, add_alternative_service};
use crate::restoration::RequestKind;
use crate::stored::FlowToken;

/// How long the route may take to send its first response. Timer B would keep the caller waiting for 32 s.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
enum CallFailure {
    #[error("This network does not carry emergency calls")]
    NoRoute,
    #[error("The emergency route is silent")]
    Silent,
    #[error("The emergency route has failed")]
    Failed,
    #[error(transparent)]
    Refused(#[from] Refusal),
}

/// An emergency request is an originating request with a route of its own.
pub async fn route(originating: &Originating, transaction: &ServerTransaction) -> Answer {
    let mut path = None;
    let outcome = match send(originating, transaction, &mut path).await {
        Ok(relay) => await_acceptance(relay, transaction).await,
        Err(failure) => Err(failure),
    };
    let (label, answer) = match outcome {
        Ok(relay) if path.is_some() => ("routed", relay.into()),
        Ok(relay) => ("routed_unregistered", relay.into()),
        Err(failure) => ("redirected", alternative_service(originating, transaction, &failure, path).into()),
    };
    originating.cscf.context.metrics.series(metrics::EMERGENCY_REQUESTS, [label]).inc();
    answer
}

/// Sets `path` to that of the sender's registration, if it has one.
async fn send(
    originating: &Originating,
    transaction: &ServerTransaction,
    path: &mut Option<String>,
) -> Result<Relay, CallFailure> {
    let Originating { settings, access, core, restoration, unregistered, .. } = originating;
    let (request, phone) = (transaction.request(), access.phone(transaction).await?);
    let found = match restoration.for_sender(request, &phone, RequestKind::Emergency).await {
        // If unregistered phones may call, so may one whose registration cannot be read.
        Err(_) if settings.serves_unregistered() => Matches::default(),
        found => found?,
    };
    let served = ServedUser::of(request, &phone, found.of(&phone, request)).map(ServedUser::with_number);
    *path = served.as_ref().map(|it| it.registration.path.clone());
    let route = settings.emergency_route.as_ref().ok_or(CallFailure::NoRoute)?;

    let mut copy = core.screened_copy(request, &phone, None);
    address_to_route(settings, &mut copy, route);
    let mut token = match &served {
        Some(served) => {
            served.assert(copy.headers_mut());
            originating.token_of(&phone, served, &found)
        }
        None => unregistered.admit(request, &phone)?.held_by(access.siblings.own_address()),
    };
    token.is_emergency = true;
    Ok(originating.relay_to_core(copy, Hop::Routed, &phone, || token))
}

/// The 380 of §5.2.10.5. A phone trusts it only if it asserts the URI in the phone's Path.
fn alternative_service(
    originating: &Originating,
    transaction: &ServerTransaction,
    failure: &CallFailure,
    path: Option<String>,
) -> Response {
    if matches!(failure, CallFailure::Silent | CallFailure::Failed) {
        tracing::warn!(peer = %transaction.flow().remote, %failure, "redirected an emergency request");
    }
    let Originating { cscf, access, .. } = originating;
    let us = path.filter(|path| !path.is_empty()).unwrap_or_else(|| format!("sip:{}", access.plain.advertised()));
    let mut response = cscf
        .refuse(transaction.request(), Status::ALTERNATIVE_SERVICE, failure)
        .with_header(header::P_ASSERTED_IDENTITY, format_args!("<{us}>"));
    let should_register = matches!(failure, CallFailure::Refused(Refusal::NotRegistered));
    add_alternative_service(&mut response, failure, should_register.then_some("emergency-registration"));
    response
}

/// The configuration for the core endpoint. An emergency centre may send from any address, since the token of its
/// dialog authenticates it. So every address counts as a trunk, limited to [`is_in_emergency_call`].
pub fn open_to_emergency_services(originating: &Originating) -> Cscf {
    let mut cscf = originating.cscf.clone();
    if originating.settings.emergency_route.is_some() {
        cscf.settings.trunk_peers = vec![Ipv4Net::default().into(), Ipv6Net::default().into()];
    }
    cscf
}

pub fn is_in_emergency_call(cscf: &Cscf, request: &Request) -> bool {
    let token = FlowToken::in_route(cscf, request);
    // The phone's own copy of the token is bound to a route, and the centre's is not.
    let is_centres = |token: FlowToken| token.is_emergency && !token.is_from_path() && token.route_digest.is_none();
    request.to().tag().is_some() && token.is_some_and(|(_, token)| is_centres(token))
}

/// Waits until the route has accepted the request, or the caller has given up.
async fn await_acceptance(mut relay: Relay, transaction: &ServerTransaction) -> Result<Relay, CallFailure> {
    let mut step = timeout(SILENCE_TIMEOUT, relay.step(transaction)).await;
    let mut deadline = Some(Instant::now() + 3 * SILENCE_TIMEOUT);
    loop {
        match step {
            Ok(RelayEvent::Answered) => return Ok(relay),
            _ if transaction.is_cancelled() => return Ok(relay),
            Ok(RelayEvent::Provisional(_, status)) => {
                // A 100 shows only that the transaction layer is alive, so the deadline stays.
                deadline = deadline.filter(|_| status == Status::TRYING);
                step = match deadline {
                    Some(deadline) => timeout_at(deadline, relay.step(transaction)).await,
                    None => Ok(relay.step(transaction).await),
                };
            }
            Ok(RelayEvent::Failed(..) | RelayEvent::Exhausted) => return Err(CallFailure::Failed),
            Err(_) => return Err(CallFailure::Silent),
        }
    }
}
