//! Trust-domain screening towards trunks (TS 24.229 §4.4).

use ims_cscf::header;
use ims_sip::Headers;

/// Removes the headers that are neither sent to a trunk nor believed from one. P-Asserted-Identity and Privacy pass.
pub fn screen_for_trunk(headers: &mut Headers) {
    let names = [
        header::CELLULAR_NETWORK_INFO,
        header::P_ACCESS_NETWORK_INFO,
        header::P_CHARGING_FUNCTION_ADDRESSES,
        header::P_SERVED_USER,
    ];
    names.into_iter().for_each(|name| headers.remove(name));
}
