//! A request from the core on its way to a phone (TS 24.229 §5.2.6.4, RFC 5626 §5.3).
//!
//! The flow token alone says where it goes. The Request-URI is the phone's own Contact, and could name anyone.

use ims_sip::{Flow, HeaderName, Request, Response, Target, TransactionError, Transport, proxy};

use crate::flow::FlowToken;
use crate::refusal::Refusal;
use crate::{Pcscf, border};

impl Pcscf {
    pub(crate) async fn terminate(&self, request: &Request) -> Result<Response, Refusal> {
        let route = request.headers().list(HeaderName::ROUTE).next();
        let token = route.and_then(|route| FlowToken::in_route(&self.cscf, route));
        let token = token.filter(|it| it.is_from_path() || it.is_for_dialog(request.call_id()));
        let (flow, token) = token.and_then(|it| Some((it.flow()?, it))).ok_or(Refusal::ForeignRoute)?;
        self.check_flow(&token, flow).await?;

        let mut copy = proxy::forward(request);
        let headers = copy.headers_mut();
        headers.remove(HeaderName::ROUTE);
        border::outward(headers);
        // RFC 6665 §4.3: a NOTIFY that overtakes the 200 is what makes the phone's dialog.
        self.record_route_for_core(headers, &token.clone().for_dialog(request.call_id()));
        self.record_route_for_phone(headers, flow.transport);

        let mut response = self.deliver(copy, &token, flow).await.map_err(|error| match error {
            TransactionError::Transport => Refusal::FlowFailed,
            TransactionError::Timeout => Refusal::PhoneSilent,
            TransactionError::Overloaded => Refusal::Overloaded,
        })?;
        border::inward(response.headers_mut(), None);
        // The phone could have changed the Vias below ours.
        ims_cscf::restore_vias(request, &mut response);
        Ok(proxy::relay(request, response))
    }

    /// A Path leads to a phone while it is registered. A dialog outlives that, until another user has the port.
    async fn check_flow(&self, token: &FlowToken, flow: Flow) -> Result<(), Refusal> {
        let found = self.associations.at(flow.remote).await?;
        if token.listens_at().is_some_and(|there| found.has_other_at(there.port(), |impi| token.is_of(impi))) {
            return Err(Refusal::FlowFailed);
        }
        match found.user_at(flow.remote.port()) {
            Some(impi) if token.is_of(impi) => Ok(()),
            None if !token.is_from_path() => Ok(()),
            _ => Err(Refusal::FlowFailed),
        }
    }

    async fn deliver(&self, request: Request, token: &FlowToken, flow: Flow) -> Result<Response, TransactionError> {
        let mut transaction = match (flow.transport, token.listens_at()) {
            (Transport::Udp, Some(address)) => self.access.send_over(request, Flow::udp(address)),
            (Transport::Tcp, Some(address)) if !self.access.is_connected_to(flow.remote) => {
                self.access.send(request, Target::tcp(address))
            }
            _ => self.access.send_over(request, flow),
        };
        transaction.final_response().await
    }
}
