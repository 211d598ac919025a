//! Emergency requests (TS 24.229 §5.2.10): each reaches the emergency route, or gets a 380 that sends the phone
//! to another network.

use std::fmt::Display;
use std::time::Duration;

use ims_cscf::{Answer, Cscf, Hop, Relay, Step, header};
use ims_sip::{HeaderName, Request, Response, ServerTransaction, Status, Uri};
use ipnet::{Ipv4Net, Ipv6Net};
use tokio::time::{Instant, timeout, timeout_at};

use crate::Pcscf;
use crate::flow::FlowToken;
use crate::identity::Served;
use crate::refusal::Refusal;

/// RFC 5031 §4.2.
const SOS: &str = "urn:service:sos";
/// How long the route may say nothing at all. Timer B would keep the caller waiting for 32 s.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("This network does not carry emergency calls")]
    NoRoute,
    #[error("The emergency route is silent")]
    Silent,
    #[error("The emergency route has failed")]
    Failed,
    #[error(transparent)]
    Refused(#[from] Refusal),
}

impl Pcscf {
    pub(crate) fn is_emergency(&self, uri: &Uri<'_>) -> bool {
        is_sos(uri) || dialled(uri).is_some_and(|number| self.settings.emergency_numbers.contains(&number))
    }

    pub(crate) async fn call_for_help(&self, transaction: &ServerTransaction) -> Answer {
        let mut path = None;
        let outcome = match self.send_for_help(transaction, &mut path).await {
            Ok(relay) => see_through(relay, transaction).await,
            Err(failure) => Err(failure),
        };
        let (label, answer) = match outcome {
            Ok(relay) => ("routed", relay.into()),
            Err(failure) => ("redirected", self.alternative_service(transaction, &failure, path).into()),
        };
        let help = "Emergency requests, by whether they were routed or got 380";
        self.cscf.context.metrics.counter("emergency_requests", help, &[("outcome", label)]).inc();
        answer
    }

    /// `path` becomes that of the sender's registration, if it has one.
    async fn send_for_help(
        &self,
        transaction: &ServerTransaction,
        path: &mut Option<String>,
    ) -> Result<Relay, Failure> {
        let (request, phone) = (transaction.request(), self.phone(transaction).await?);
        let found = self.entries_of(request, &phone).await?;
        let served = Served::of(request, &phone, found.of(&phone, request));
        *path = served.as_ref().map(|it| it.registration.path.clone()).filter(|path| !path.is_empty());
        let route = self.settings.emergency_route.as_ref().ok_or(Failure::NoRoute)?;
        let served = served.ok_or(Refusal::NotRegistered)?.with_number();

        let mut copy = self.inward(request, &phone, None);
        if !is_sos(&request.uri()) {
            copy.set_uri(Uri::parse(SOS).expect("the constant is a URN"));
        }
        served.assert(copy.headers_mut());
        copy.headers_mut().append(HeaderName::ROUTE, format_args!("<{route}>"));
        let mut token = self.token_of(&phone, &served, &found);
        token.is_emergency = true;
        Ok(self.relay_inward(copy, Hop::Routed, &phone, || token))
    }

    /// §5.2.10.5. A phone believes it if it comes from the URI in its Path.
    fn alternative_service(
        &self,
        transaction: &ServerTransaction,
        failure: &Failure,
        path: Option<String>,
    ) -> Response {
        if matches!(failure, Failure::Silent | Failure::Failed) {
            tracing::warn!(source = %transaction.flow().remote, %failure, "redirected an emergency request");
        }
        let us = path.unwrap_or_else(|| format!("sip:{}", self.access.plain.advertised()));
        let mut response = self
            .cscf
            .refuse(transaction.request(), Status::ALTERNATIVE_SERVICE, failure)
            .with_header(header::P_ASSERTED_IDENTITY, format_args!("<{us}>"))
            .with_header(HeaderName::CONTENT_DISPOSITION, "3gpp-alternative-service");
        let should_register = matches!(failure, Failure::Refused(Refusal::NotRegistered));
        response.set_body("application/3gpp-ims+xml", document(failure, should_register).into());
        response
    }

    /// An emergency centre may send from anywhere, since its dialog's token is its proof. To the serving loop that
    /// makes every address a trunk, and [`Self::is_in_emergency_call`] is all that a trunk may send here.
    pub(crate) fn open_to_emergency_services(&self) -> Cscf {
        let mut cscf = self.cscf.clone();
        if self.settings.emergency_route.is_some() {
            cscf.settings.trunk_peers = vec![Ipv4Net::default().into(), Ipv6Net::default().into()];
        }
        cscf
    }

    pub(crate) fn is_in_emergency_call(&self, request: &Request) -> bool {
        let token = FlowToken::in_route(&self.cscf, request);
        // The phone's own copy of the token is bound to a route, and the centre's is not.
        let is_centres = |token: FlowToken| token.is_emergency && !token.is_from_path() && token.onward.is_none();
        request.to().tag().is_some() && token.is_some_and(|(_, token)| is_centres(token))
    }
}

/// Waits until the route has accepted the request, or the caller has given up.
async fn see_through(mut relay: Relay, transaction: &ServerTransaction) -> Result<Relay, Failure> {
    let mut step = timeout(PATIENCE, relay.step(transaction)).await;
    let mut deadline = Some(Instant::now() + 3 * PATIENCE);
    loop {
        match step {
            Ok(Step::Answered) => return Ok(relay),
            _ if transaction.is_cancelled() => return Ok(relay),
            Ok(Step::Provisional(_, status)) => {
                // A 100 may come from a transaction layer with nothing behind it.
                deadline = deadline.filter(|_| status == Status::TRYING);
                step = match deadline {
                    Some(deadline) => timeout_at(deadline, relay.step(transaction)).await,
                    None => Ok(relay.step(transaction).await),
                };
            }
            Ok(Step::Failed(..) | Step::Exhausted) => return Err(Failure::Failed),
            Err(_) => return Err(Failure::Silent),
        }
    }
}

/// TS 24.229 §7.6.
fn document(reason: &impl Display, should_register: bool) -> String {
    let reason = reason.to_string().replace('&', "&amp;").replace('<', "&lt;");
    let action = if should_register { "<action>emergency-registration</action>" } else { "" };
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<ims-3gpp version=\"1\"><alternative-service>\
         <type>emergency</type><reason>{reason}</reason>{action}</alternative-service></ims-3gpp>\n"
    )
}

fn is_sos(uri: &Uri<'_>) -> bool {
    let parts = uri.as_str().split_at_checked(SOS.len());
    parts.is_some_and(|(start, rest)| start.eq_ignore_ascii_case(SOS) && (rest.is_empty() || rest.starts_with('.')))
}

/// The user part without parameters, escapes and visual separators. The host is no matter: a softphone puts there
/// whatever it was set up with.
fn dialled(uri: &Uri<'_>) -> Option<String> {
    let mut pieces = uri.user()?.split(';').next()?.split('%');
    let mut number = pieces.next()?.to_owned();
    for piece in pieces {
        let (code, rest) = piece.split_at_checked(2)?;
        number.push(u8::from_str_radix(code, 16).ok()?.into());
        number.push_str(rest);
    }
    number.retain(|it| !"-.()".contains(it));
    Some(number)
}
