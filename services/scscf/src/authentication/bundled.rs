//! The schemes in which the access network vouches for the user: GIBA (TS 24.229 §5.4.1.2.1E) and NASS-IMS bundled
//! (§5.4.1.2.1D).

use std::borrow::Cow;

use ims_cscf::{Protection, header};
use ims_cx::AuthenticationScheme;
use ims_sip::{Params, unquote};
use ipnet::IpNet;

use crate::register_request::Register;

const LINE_PARAMETERS: [&str; 3] = ["dsl-location", "eth-location", "fiber-location"];

/// Whether the request comes from one of the addresses or lines that the HSS has for the user.
pub fn comes_from(register: &Register<'_>, scheme: AuthenticationScheme, locations: &[String]) -> bool {
    let registrant = &register.registrant;
    match scheme {
        AuthenticationScheme::Giba if registrant.credentials.is_none() => register.phone_address.is_some_and(|ip| {
            locations.iter().any(|stored| stored.parse::<IpNet>().is_ok_and(|network| network.contains(&ip)))
        }),
        // A phone that has begun IPsec or TLS expects a challenge, and keys from it.
        AuthenticationScheme::NassBundled
            if matches!(registrant.protection(), None | Some(Protection::IpAssocPending | Protection::IpAssocYes)) =>
        {
            line(register).is_some_and(|line| locations.iter().any(|stored| *stored == line))
        }
        _ => false,
    }
}

/// The line that the network, and not the phone, says that the request came in on.
pub(super) fn line<'a>(register: &Register<'a>) -> Option<Cow<'a, str>> {
    let values = register.request.headers().list(header::P_ACCESS_NETWORK_INFO);
    let mut vouched =
        values.filter_map(|value| Params::split(value).ok()).filter(|(_, it)| it.contains("network-provided"));
    vouched.find_map(|(_, params)| LINE_PARAMETERS.iter().find_map(|name| params.get(name))).map(unquote)
}

pub(super) fn is_on_3gpp_access(register: &Register<'_>) -> bool {
    register.request.headers().list(header::P_ACCESS_NETWORK_INFO).any(|value| value.starts_with("3GPP"))
}
