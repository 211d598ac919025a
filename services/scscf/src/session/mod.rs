//! Session routing: requests outside a dialog, other than REGISTER (TS 24.229 §5.4.3).
//!
//! A request reaches the S-CSCF once for the caller (`originating`), once for the callee (`terminating`), and again
//! after each application server. Our Route entry says which of these it is and holds the state for any replica.

mod forking;
mod originating;
mod preferences;
mod terminating;

use ims_cscf::{Answer, header};
use ims_sip::{Request, Resolver, ServerTransaction};

use crate::authentication::ProxyAuthentication;
use crate::forwarding::{Forwarder, Inbound};
use crate::isc::Isc;
use crate::route::OwnRoute;
use crate::{Refusal, Result, breakout};

pub struct Sessions {
    pub forwarder: Forwarder,
    pub authentication: ProxyAuthentication,
    pub isc: Isc,
    pub resolver: Resolver,
}

impl Sessions {
    /// Finds the served user, offers the request to their application servers, and routes it if none takes it.
    pub async fn route(&self, transaction: &ServerTransaction, request: Request, entry: OwnRoute) -> Result<Answer> {
        let inbound = Inbound { forwarder: &self.forwarder, transaction, request };
        let mut initial = match entry {
            OwnRoute::Originating(device) => originating::accept(inbound, device, &self.authentication).await?,
            OwnRoute::Terminating => terminating::accept(inbound).await?,
            OwnRoute::Isc(id) => self.isc.resume(inbound, id).await?,
            OwnRoute::Dialog(_) => return Err(Refusal::ForeignRoute),
        };
        initial.request.headers_mut().remove(header::P_SERVED_USER);
        match self.isc.offer(&initial).await? {
            Some(answer) => Ok(answer),
            None if initial.is_terminating() => terminating::fork(&initial).await,
            None => breakout::route(initial, &self.resolver).await,
        }
    }
}
