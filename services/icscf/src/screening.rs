//! Trust-domain screening for trunks that call in: the headers that may not pass (TS 24.229 §4.4, §5.3.2.1).
//!
//! A trunk is trusted to identify the caller and to honour Privacy, so P-Asserted-Identity passes both ways.

use ims_cscf::header;
use ims_sip::{HeaderName, Headers};

/// Headers that have a meaning only among our own nodes.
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

pub fn from_trunk(headers: &mut Headers) {
    INTERNAL.into_iter().chain(NEVER_FROM_A_TRUNK).for_each(|name| headers.remove(name));
}

pub fn to_trunk(headers: &mut Headers) {
    INTERNAL.into_iter().chain(NEVER_TO_A_TRUNK).for_each(|name| headers.remove(name));
}
