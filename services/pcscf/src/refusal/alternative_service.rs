//! The 3GPP XML body that tells a phone how else to make its emergency call (TS 24.229 §7.6).

use std::fmt::Display;

use ims_sip::{HeaderName, Response};

/// What a phone is asked to do in place of its request (TS 24.229 §7.6).
#[derive(Clone, Copy)]
pub enum EmergencyAction {
    Register,
    AnonymousCall,
}

pub fn add_alternative_service(response: &mut Response, reason: impl Display, action: Option<EmergencyAction>) {
    let reason = reason.to_string().replace('&', "&amp;").replace('<', "&lt;");
    let action = match action {
        Some(EmergencyAction::Register) => "<action>emergency-registration</action>",
        Some(EmergencyAction::AnonymousCall) => "<action>anonymous-emergencycall</action>",
        None => "",
    };
    let document = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<ims-3gpp version=\"1\"><alternative-service>\
         <type>emergency</type><reason>{reason}</reason>{action}</alternative-service></ims-3gpp>\n"
    );
    response.headers_mut().set(HeaderName::CONTENT_DISPOSITION, "3gpp-alternative-service");
    response.set_body("application/3gpp-ims+xml", document.into());
}
