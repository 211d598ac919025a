//! The body of a third-party REGISTER (TS 24.229 §5.4.1.7A).

use crate::record::{Recipient, ThirdParty};
use crate::{stable_hash, xml};

/// One part as it is, or several as multipart/mixed.
pub fn body(plan: &ThirdParty, Recipient { server, .. }: &Recipient) -> Option<(String, Vec<u8>)> {
    let service_info = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<ims-3gpp version=\"1\"><service-info>{}</service-info></ims-3gpp>\n",
        xml::Escaped(&server.service_info)
    );
    let parts = [
        (!server.service_info.is_empty(), "application/3gpp-ims+xml", service_info.as_bytes()),
        (server.include_register_request, "message/sip", &plan.request),
        (server.include_register_response, "message/sip", &plan.response),
    ];
    let parts: Vec<_> = parts.into_iter().filter(|(is_wanted, _, bytes)| *is_wanted && !bytes.is_empty()).collect();
    if parts.len() < 2 {
        return parts.first().map(|&(_, content_type, bytes)| (content_type.into(), bytes.into()));
    }
    // The boundary is a hash of the parts, so the phone cannot plant it in its REGISTER.
    let boundary = format!("{:016x}", stable_hash(parts.iter().map(|(.., bytes)| bytes)));
    let mut body = Vec::new();
    for (_, content_type, bytes) in parts {
        body.extend(
            [format!("--{boundary}\r\nContent-Type: {content_type}\r\n\r\n").as_bytes(), bytes, b"\r\n"].concat(),
        );
    }
    body.extend(format!("--{boundary}--\r\n").bytes());
    Some((format!("multipart/mixed;boundary={boundary}"), body))
}
