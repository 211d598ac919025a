//! Emergency requests (TS 24.229 §5.2.10): each reaches the emergency route, or gets a 380 that sends the phone
//! to another network.

use std::fmt::Display;
use std::time::Duration;

use ims_cscf::{Answer, Cscf, Hop, Relay, Step, header};
use ims_sip::{HeaderName, Request, Response, ServerTransaction, Status, Uri};
use ipnet::{Ipv4Net, Ipv6Net};
use tokio::time::{Instant, timeout, timeout_at};

use crate::entries::Entries;
use crate::flow::FlowToken;
use crate::identity::Served;
use crate::refusal::Refusal;
use crate::restoration::Purpose;
use crate::{EmergencyUri, Pcscf};

/// RFC 5031 §4.2.
const SOS: &str = "urn:service:sos";
/// Stands for the URN if the settings have no number.
const USUAL_NUMBER: &str = "112";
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

/// What a phone is asked to do in place of its request (TS 24.229 §7.6).
#[derive(Clone, Copy)]
pub enum Action {
    EmergencyRegistration,
    AnonymousCall,
}

impl Pcscf {
    pub(crate) fn is_emergency(&self, uri: &Uri<'_>) -> bool {
        is_sos(uri) || self.emergency_number(uri).is_some()
    }

    fn emergency_number(&self, uri: &Uri<'_>) -> Option<String> {
        dialled(uri).filter(|number| self.settings.emergency_numbers.contains(number))
    }

    /// Gives a request for the emergency route its Route, and a Request-URI that can mean nothing but an emergency.
    pub(crate) fn address_to_route(&self, copy: &mut Request, route: &str) {
        let uri = match (self.settings.emergency_request_uri, Uri::parse(route)) {
            (EmergencyUri::Number, Ok(route)) => {
                let dialled = [copy.uri(), copy.to().uri()].iter().find_map(|uri| self.emergency_number(uri));
                let first = self.settings.emergency_numbers.first().map_or(USUAL_NUMBER, String::as_str);
                let number = dialled.as_deref().unwrap_or(first).replace('#', "%23");
                let port = route.port().map(|port| format!(":{port}")).unwrap_or_default();
                format!("sip:{number}@{}{port}", route.host().unwrap_or_default())
            }
            _ if is_sos(&copy.uri()) => copy.uri().to_string(),
            _ => SOS.into(),
        };
        copy.set_uri(Uri::parse(&uri).expect("the settings have a checked number and route"));
        copy.headers_mut().append(HeaderName::ROUTE, format_args!("<{route}>"));
    }

    pub(crate) async fn call_for_help(&self, transaction: &ServerTransaction) -> Answer {
        let mut path = None;
        let outcome = match self.send_for_help(transaction, &mut path).await {
            Ok(relay) => see_through(relay, transaction).await,
            Err(failure) => Err(failure),
        };
        let (label, answer) = match outcome {
            Ok(relay) if path.is_some() => ("routed", relay.into()),
            Ok(relay) => ("routed_unregistered", relay.into()),
            Err(failure) => ("redirected", self.alternative_service(transaction, &failure, path).into()),
        };
        let help = "Emergency requests: `routed`, `routed_unregistered`, or `redirected` by a 380";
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
        let found = match self.entries_of(request, &phone, Purpose::Emergency).await {
            // Not knowing who calls is no reason to turn the call away.
            Err(_) if self.serves_unregistered() => Entries::default(),
            found => found?,
        };
        let served = Served::of(request, &phone, found.of(&phone, request)).map(Served::with_number);
        *path = served.as_ref().map(|it| it.registration.path.clone());
        let route = self.settings.emergency_route.as_ref().ok_or(Failure::NoRoute)?;

        let mut copy = self.inward(request, &phone, None);
        self.address_to_route(&mut copy, route);
        let mut token = match &served {
            Some(served) => {
                served.assert(copy.headers_mut());
                self.token_of(&phone, served, &found)
            }
            None => self.admit_unregistered(request, &phone)?,
        };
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
            tracing::warn!(peer = %transaction.flow().remote, %failure, "redirected an emergency request");
        }
        let us =
            path.filter(|path| !path.is_empty()).unwrap_or_else(|| format!("sip:{}", self.access.plain.advertised()));
        let mut response = self
            .cscf
            .refuse(transaction.request(), Status::ALTERNATIVE_SERVICE, failure)
            .with_header(header::P_ASSERTED_IDENTITY, format_args!("<{us}>"));
        let should_register = matches!(failure, Failure::Refused(Refusal::NotRegistered));
        add_alternative_service(&mut response, failure, should_register.then_some(Action::EmergencyRegistration));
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
pub fn add_alternative_service(response: &mut Response, reason: impl Display, action: Option<Action>) {
    let reason = reason.to_string().replace('&', "&amp;").replace('<', "&lt;");
    let action = match action {
        Some(Action::EmergencyRegistration) => "<action>emergency-registration</action>",
        Some(Action::AnonymousCall) => "<action>anonymous-emergencycall</action>",
        None => "",
    };
    let document = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<ims-3gpp version=\"1\"><alternative-service>\
         <type>emergency</type><reason>{reason}</reason>{action}</alternative-service></ims-3gpp>\n"
    );
    response.headers_mut().set(HeaderName::CONTENT_DISPOSITION, "3gpp-alternative-service");
    response.set_body("application/3gpp-ims+xml", document.into());
}

fn is_sos(uri: &Uri<'_>) -> bool {
    let parts = uri.as_str().split_at_checked(SOS.len());
    parts.is_some_and(|(start, rest)| start.eq_ignore_ascii_case(SOS) && (rest.is_empty() || rest.starts_with('.')))
}

/// The user part without parameters, escapes and visual separators. The host is no matter: a softphone puts there
/// whatever it was set up with.
fn dialled(uri: &Uri<'_>) -> Option<String> {
    let mut number = uri.unescaped_user()?.split(';').next()?.to_owned();
    number.retain(|it| !"-.()".contains(it));
    Some(number)
}
