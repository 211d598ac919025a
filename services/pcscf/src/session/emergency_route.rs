//! Recognises an emergency Request-URI, and addresses a request to the emergency route (TS 24.229 §5.2.10).

use ims_sip::{HeaderName, Request, Uri};

use crate::settings::{EmergencyUri, Settings};

/// RFC 5031 §4.2.
const SOS: &str = "urn:service:sos";
/// Replaces the URN if a number is needed and the settings have none.
const USUAL_NUMBER: &str = "112";

pub fn is_emergency_uri(settings: &Settings, uri: &Uri<'_>) -> bool {
    is_sos(uri) || emergency_number(settings, uri).is_some()
}

fn emergency_number(settings: &Settings, uri: &Uri<'_>) -> Option<String> {
    dialled(uri).filter(|number| settings.emergency_numbers.contains(number))
}

/// Gives a request for the emergency route its Route, and a Request-URI that can mean nothing but an emergency.
pub fn address_to_route(settings: &Settings, copy: &mut Request, route: &str) {
    let uri = match (settings.emergency_request_uri, Uri::parse(route)) {
        (EmergencyUri::Number, Ok(route)) => {
            let dialled = [copy.uri(), copy.to().uri()].iter().find_map(|uri| emergency_number(settings, uri));
            let first = settings.emergency_numbers.first().map_or(USUAL_NUMBER, String::as_str);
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

fn is_sos(uri: &Uri<'_>) -> bool {
    let parts = uri.as_str().split_at_checked(SOS.len());
    parts.is_some_and(|(start, rest)| start.eq_ignore_ascii_case(SOS) && (rest.is_empty() || rest.starts_with('.')))
}

/// The user part without parameters, escapes and visual separators. The host is ignored, because a softphone puts there
/// whatever it was configured with.
fn dialled(uri: &Uri<'_>) -> Option<String> {
    let mut number = uri.unescaped_user()?.split(';').next()?.to_owned();
    number.retain(|it| !"-.()".contains(it));
    Some(number)
}
