//! What a role implements to be served.

use std::net::IpAddr;

use ims_sip::{HeaderName, Method, Request, Response, ServerTransaction, Status};

use super::relay::Relay;
use crate::{AdmissionControl, Priority, is_probe};

const ALLOW: &str =
    "INVITE, ACK, CANCEL, BYE, PRACK, UPDATE, INFO, MESSAGE, REFER, PUBLISH, REGISTER, SUBSCRIBE, NOTIFY, OPTIONS";

/// A role's procedures for the requests that arrive at one endpoint.
pub trait Handler: Send + Sync + 'static {
    fn handle(&self, transaction: &ServerTransaction) -> impl Future<Output = Answer> + Send;

    /// The trace context of a request that has no trusted `traceparent` header, from a token in its Route.
    fn traceparent(&self, _: &Request) -> Option<String> {
        None
    }

    /// Whether a trunk, which is not a trusted peer, may send this.
    fn admits_trunk(&self, _: &Request) -> bool {
        false
    }

    /// Whether this is the BYE of a trunk that has left the settings since its call began.
    fn admits_former_trunk(&self, _: &Request, _: IpAddr) -> bool {
        false
    }

    /// The admission control that these requests must pass. Without one, the next two methods are not called.
    #[expect(deprecated, reason = "a handler of an earlier release implements `gate`")]
    fn admission_control(&self) -> Option<&AdmissionControl> {
        self.gate()
    }

    /// Why a request should go before new attempts. It is called for every request of a storm, so it must be cheap.
    #[expect(deprecated, reason = "a handler of an earlier release implements `claim`")]
    fn priority(&self, request: &Request) -> Option<Priority> {
        self.claim(request)
    }

    /// Whether the user of a REGISTER is already registered from its source address.
    fn is_registered(&self, _: &ServerTransaction) -> impl Future<Output = bool> + Send {
        async { false }
    }

    #[deprecated(note = "use `admission_control`")]
    fn gate(&self) -> Option<&AdmissionControl> {
        None
    }

    #[deprecated(note = "use `priority`")]
    fn claim(&self, _: &Request) -> Option<Priority> {
        None
    }
}

pub enum Answer {
    /// For an ACK, nothing is sent.
    Final(Response),
    /// The request was proxied. The relay is run to its end, and its best response is the answer.
    Relay(Relay),
}

impl From<Response> for Answer {
    fn from(response: Response) -> Self {
        Self::Final(response)
    }
}

impl From<Relay> for Answer {
    fn from(relay: Relay) -> Self {
        Self::Relay(relay)
    }
}

/// The answer to a probe, and to any other request that a CSCF does not route.
pub fn other_method(request: &Request) -> Response {
    let response = match request.method() {
        _ if is_probe(request) => request.response(Status::OK),
        Method::Options => request.refusal(Status::NOT_FOUND, "The OPTIONS has no route to the user that it names"),
        _ => request.refusal(Status::METHOD_NOT_ALLOWED, "This method is not served here"),
    };
    response.with_header(HeaderName::ALLOW, ALLOW)
}
