//! The IMS communication service that a request belongs to (TS 23.218 §5.1A, RFC 6050).

use ims_cscf::header;
use ims_sip::Headers;

const URN: &str = "urn:urn-7:";
const MAX_LENGTH: usize = 128;

/// Replaces the sender's P-Preferred-Service by P-Asserted-Service, unless a server has asserted one itself.
///
/// A profile lists no subscribed services, so every user may ask for any.
pub fn assert(headers: &mut Headers) {
    let preferred = headers.list(header::P_PREFERRED_SERVICE).find(|value| is_service_id(value)).map(String::from);
    headers.remove(header::P_PREFERRED_SERVICE);
    if let Some(service) = preferred.filter(|_| !headers.contains(header::P_ASSERTED_SERVICE)) {
        headers.append(header::P_ASSERTED_SERVICE, service);
    }
}

fn is_service_id(value: &str) -> bool {
    let is_label = |label: &str| !label.is_empty() && label.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-');
    let parts = value.split_at_checked(URN.len()).filter(|_| value.len() <= MAX_LENGTH);
    parts.is_some_and(|(urn, labels)| urn.eq_ignore_ascii_case(URN) && labels.split('.').all(is_label))
}
