//! Emergency service for phones that are not registered here (TS 23.167 §7.4 and Annex K): what such a caller may send,
//! and the answer to a roamer's emergency registration.
//!
//! Nothing is stored for either. A roamer cannot be authenticated without its home network, so its 200 proves nothing
//! and its calls are those of an unregistered phone.

use std::net::IpAddr;
use std::time::Duration;

use ims_cscf::{Allowance, BadRegister, Registrant, Source, header};
use ims_sip::{Contact, HeaderName, Method, Request, Response, Status};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::emergency::{self, Action};
use crate::flow::FlowToken;
use crate::phone::Phone;
use crate::refusal::Refusal;
use crate::{Pcscf, agreement};

const CALLS_A_MINUTE: u32 = 10;
const DIALOG_REQUESTS_A_MINUTE: u32 = 600;
const ROAMER_EXPIRES: u32 = 3600;

/// What each address or IPv6 /64 may still send.
pub struct SourceLimits {
    calls: Mutex<Allowance>,
    dialog_requests: Mutex<Allowance>,
}

impl SourceLimits {
    pub fn new() -> Self {
        let a_minute = |events| Mutex::new(Allowance::new(events, Duration::from_secs(60)));
        Self { calls: a_minute(CALLS_A_MINUTE), dialog_requests: a_minute(DIALOG_REQUESTS_A_MINUTE) }
    }
}

fn take(allowance: &Mutex<Allowance>, source: IpAddr) -> Result<(), Refusal> {
    allowance.lock().take(Source::from(source), Instant::now()).then_some(()).ok_or(Refusal::TooManyUnregistered)
}

impl Pcscf {
    pub(crate) fn serves_unregistered(&self) -> bool {
        self.settings.emergency_unregistered && self.settings.emergency_route.is_some()
    }

    /// Lets in the emergency request of a sender who has no registration, and gives the token for its dialog.
    pub(crate) fn admit_unregistered(&self, request: &Request, phone: &Phone) -> Result<FlowToken, Refusal> {
        if !self.serves_unregistered() || request.method() != Method::Invite {
            return Err(Refusal::NotRegistered);
        }
        take(&self.source_limits.calls, phone.flow.remote.ip())?;
        // Security associations outlast their registration, and are found by their user.
        let user = phone.protected().map(|over| &over.impi);
        Ok(FlowToken::new(phone, user, phone.is_behind_nat).held_by(self.siblings.own_address()))
    }

    /// Lets in a request within such a call. The table has no say, since the phone may have registered meanwhile.
    pub(crate) fn admit_in_unregistered_call(
        &self,
        request: &Request,
        phone: &Phone,
        token: &FlowToken,
    ) -> Result<(), Refusal> {
        let source = phone.flow.remote.ip();
        if token.remote().map(|caller| caller.ip()) != Some(source) {
            return Err(Refusal::ForeignRoute);
        }
        // A REFER would have the gateway call whomever the caller names.
        if !matches!(
            request.method(),
            Method::Ack | Method::Bye | Method::Info | Method::Invite | Method::Prack | Method::Update
        ) {
            return Err(Refusal::NotForUnregistered);
        }
        take(&self.source_limits.dialog_requests, source)
    }

    /// An emergency REGISTER for another network's domain (TS 23.167 §K.3, steps 8 to 10).
    pub(crate) fn register_roamer(
        &self,
        request: &Request,
        registrant: &Result<Registrant<'_>, BadRegister>,
    ) -> Result<Response, Refusal> {
        if !self.serves_unregistered() {
            return Err(Refusal::Roamer);
        }
        if agreement::requires_sec_agree(request) {
            return Err(Refusal::RoamerRequiresIpsec);
        }
        let impu = &registrant.as_ref().map_err(BadRegister::clone)?.impu;
        let mut ok = request.response(Status::OK).with_header(header::P_ASSOCIATED_URI, format_args!("<{impu}>"));
        if let Some(contact) = request.contacts().find_map(Contact::address) {
            let seconds = contact.expires().or(request.expires()).unwrap_or(ROAMER_EXPIRES).min(ROAMER_EXPIRES);
            if seconds > 0 {
                let contact =
                    format!("<{}>{};expires={seconds}", contact.uri(), contact.params().without(&["expires"]));
                ok.headers_mut().append(HeaderName::CONTACT, contact);
            }
        }
        Ok(ok)
    }

    /// Tells a phone whose emergency registration has failed that it may call without one (TS 23.167 §6.2.1).
    pub(crate) fn offer_unregistered_call(&self, register: &Request, refusal: &mut Response) {
        let is_final = matches!(refusal.status(), Status::FORBIDDEN | Status::BAD_EXTENSION);
        if is_final && self.serves_unregistered() && ims_cscf::is_emergency(register) {
            emergency::add_alternative_service(refusal, "Call without registering", Some(Action::AnonymousCall));
        }
    }
}
