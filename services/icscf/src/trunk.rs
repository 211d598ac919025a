//! Trunks that call in: what they may not claim, and what they are not told (TS 24.229 §4.4, §5.3.2.1).
//!
//! A trunk is believed about who calls and is trusted to honour Privacy, so P-Asserted-Identity passes both ways.

use ims_cscf::{Relay, header};
use ims_sip::{HeaderName, Headers, Request, proxy};

use crate::refusal::Refusal;
use crate::thig::{Gate, Outside};
use crate::{Icscf, locate};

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
const NEVER_TO_A_TRUNK: [HeaderName; 2] = [HeaderName::new("Cellular-Network-Info"), header::P_ACCESS_NETWORK_INFO];

pub fn inward(headers: &mut Headers) {
    INTERNAL.into_iter().chain(NEVER_FROM_A_TRUNK).for_each(|name| headers.remove(name));
}

pub fn outward(headers: &mut Headers) {
    INTERNAL.into_iter().chain(NEVER_TO_A_TRUNK).for_each(|name| headers.remove(name));
}

impl Icscf {
    /// A request from a trunk. It reaches the S-CSCF of one of our users, whatever route it came with.
    pub(crate) async fn admit(&self, request: &Request) -> Result<Relay, Refusal> {
        let mut copy = proxy::forward(request);
        inward(copy.headers_mut());
        if request.to().tag().is_some() {
            // Passed on by us, a route of the trunk's own making would look like a trusted peer's.
            let gate = Gate::of(&self.cscf, request).filter(|gate| gate.outside == Outside::Trunk);
            let gate = gate.filter(|_| crate::thig::leads_inward(request)).ok_or(Refusal::ForeignRoute)?;
            self.reveal(&mut copy)?;
            return Ok(self.enter(self.pool_named_by(&copy)?, copy, gate));
        }
        if locate::is_originating(request) {
            return Err(Refusal::TrunkOriginates);
        }
        let pool = self.locate_callee(&mut copy, true).await?;
        if self.settings.thig {
            return Ok(self.enter(pool, copy, self.new_gate(request, Outside::Trunk)));
        }
        let relay = Relay::new(&self.cscf).editing(|_, response| outward(response.headers_mut()));
        Ok(relay.with(self.hops.branch(copy, pool)))
    }
}
