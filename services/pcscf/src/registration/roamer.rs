//! A roamer's emergency registration, and the offer to call without one (TS 23.167 Annex K).
//!
//! A roamer cannot be authenticated without its home network. Nothing is stored for its 200, and its calls are treated
//! as those of an unregistered phone.

use ims_cscf::{BadRegister, Registrant, header};
use ims_sip::{Contact, HeaderName, Request, Response, Status};

use crate::refusal::{Refusal, add_alternative_service, requires_sec_agree};
use crate::settings::Settings;

const ROAMER_EXPIRES: u32 = 3600;

/// An emergency REGISTER for another network's domain (TS 23.167 §K.3, steps 8 to 10).
pub fn register(
    settings: &Settings,
    request: &Request,
    registrant: &Result<Registrant<'_>, BadRegister>,
) -> Result<Response, Refusal> {
    if !settings.serves_unregistered() {
        return Err(Refusal::Roamer);
    }
    if requires_sec_agree(request) {
        return Err(Refusal::RoamerRequiresIpsec);
    }
    let impu = &registrant.as_ref().map_err(BadRegister::clone)?.impu;
    let mut ok = request.response(Status::OK).with_header(header::P_ASSOCIATED_URI, format_args!("<{impu}>"));
    if let Some(contact) = request.contacts().find_map(Contact::address) {
        let seconds = contact.expires().or(request.expires()).unwrap_or(ROAMER_EXPIRES).min(ROAMER_EXPIRES);
        if seconds > 0 {
            let contact = format!("<{}>{};expires={seconds}", contact.uri(), contact.params().without(&["expires"]));
            ok.headers_mut().append(HeaderName::CONTACT, contact);
        }
    }
    Ok(ok)
}

/// Tells a phone whose emergency registration has failed that it may call without one (TS 23.167 §6.2.1).
pub fn offer_unregistered_call(settings: &Settings, register: &Request, refusal: &mut Response) {
    let is_final = matches!(refusal.status(), Status::FORBIDDEN | Status::BAD_EXTENSION);
    if is_final && settings.serves_unregistered() && ims_cscf::is_emergency(register) {
        add_alternative_service(refusal, "Call without registering", Some("anonymous-emergencycall"));
    }
}
