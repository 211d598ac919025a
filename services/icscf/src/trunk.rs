//! Trunks that call in: what they may not claim, and what they are not told (TS 24.229 §4.4, §5.3.2.1).
//!
//! A trunk is believed about who calls and is trusted to honour Privacy, so P-Asserted-Identity passes both ways.

use ims_cscf::{ORIGINATING, Relay, header};
use ims_sip::{HeaderName, Headers, ServerTransaction, proxy};

use crate::refusal::Refusal;
use crate::thig::{Gate, Outside};
use crate::{Icscf, routes};

/// What has a meaning only among our own nodes.
const INTERNAL: [HeaderName; 8] = [
    header::P_CHARGING_FUNCTION_ADDRESSES,
    header::P_PROFILE_KEY,
    header::P_SERVED_USER,
    header::P_USER_DATABASE,
    header::P_VISITED_NETWORK_ID,
    header::SERVICE_ROUTE,
    header::TRACEPARENT,
    header::TRACESTATE,
];

const NEVER_FROM_A_TRUNK: [HeaderName; 4] =
    [header::P_ASSERTED_SERVICE, header::P_CALLED_PARTY_ID, header::P_PREFERRED_IDENTITY, header::PATH];

/// These say where the called user is.
const NEVER_TO_A_TRUNK: [HeaderName; 2] = [header::CELLULAR_NETWORK_INFO, header::P_ACCESS_NETWORK_INFO];

pub fn inward(headers: &mut Headers) {
    INTERNAL.into_iter().chain(NEVER_FROM_A_TRUNK).for_each(|name| headers.remove(name));
}

pub fn outward(headers: &mut Headers) {
    INTERNAL.into_iter().chain(NEVER_TO_A_TRUNK).for_each(|name| headers.remove(name));
}

impl Icscf {
    /// A request from a trunk. It reaches the S-CSCF of one of our users, whatever route it came with.
    pub(crate) async fn admit(&self, transaction: &ServerTransaction) -> Result<Relay, Refusal> {
        let request = transaction.request();
        let mut copy = proxy::forward(request);
        inward(copy.headers_mut());
        if request.to().tag().is_some() {
            // Passed on by us, a route of the trunk's own making would look like a trusted peer's.
            let gate = Gate::of(&self.cscf, request).filter(|gate| gate.outside == Outside::Trunk);
            let gate = gate.filter(|_| crate::thig::leads_inward(request)).ok_or(Refusal::ForeignRoute)?;
            self.reveal(&mut copy)?;
            return Ok(self.enter(self.pool_named_by(&copy)?, copy, gate));
        }
        if routes(request).next().is_some_and(|top| top.param(ORIGINATING).is_some()) {
            return Err(Refusal::TrunkOriginates);
        }
        let located = self.locate_callee(&mut copy, true).await?;
        let send = |pool, copy| match self.settings.thig {
            true => self.enter(pool, copy, self.new_gate(request, Outside::Trunk)),
            false => self.relay(pool, copy).editing(|_, response| outward(response.headers_mut())),
        };
        self.send_located(transaction, copy, located, send).await
    }
}
