//! Emergency calls from phones that are not registered here (TS 23.167 §7.4 and Annex K): what such a caller may send.

use std::net::IpAddr;
use std::time::Duration;

use ims_cscf::{RateLimiter, SourcePrefix};
use ims_sip::{Method, Request};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::phone::Phone;
use crate::refusal::Refusal;
use crate::stored::FlowToken;

const CALLS_A_MINUTE: u32 = 10;
const DIALOG_REQUESTS_A_MINUTE: u32 = 600;

/// Limits what each address or IPv6 /64 may send.
pub struct UnregisteredCallers {
    is_served: bool,
    calls: Mutex<RateLimiter>,
    dialog_requests: Mutex<RateLimiter>,
}

impl UnregisteredCallers {
    pub fn new(is_served: bool) -> Self {
        let a_minute = |events| Mutex::new(RateLimiter::new(events, Duration::from_secs(60)));
        Self { is_served, calls: a_minute(CALLS_A_MINUTE), dialog_requests: a_minute(DIALOG_REQUESTS_A_MINUTE) }
    }

    /// Admits the emergency request of a sender who has no registration, and returns the token for its dialog.
    pub fn admit(&self, request: &Request, phone: &Phone) -> Result<FlowToken, Refusal> {
        if !self.is_served || request.method() != Method::Invite {
            return Err(Refusal::NotRegistered);
        }
        take(&self.calls, phone.flow.remote.ip())?;
        // Security associations outlast their registration, and are found by their user.
        let user = phone.protected().map(|over| &over.impi);
        Ok(FlowToken::new(phone, user, phone.is_behind_nat))
    }

    /// Admits a request within such a call. The table is not consulted, since the phone may have registered meanwhile.
    pub fn admit_in_call(&self, request: &Request, phone: &Phone, token: &FlowToken) -> Result<(), Refusal> {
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
        take(&self.dialog_requests, source)
    }
}

fn take(allowance: &Mutex<RateLimiter>, source: IpAddr) -> Result<(), Refusal> {
    allowance.lock().take(SourcePrefix::from(source), Instant::now()).then_some(()).ok_or(Refusal::TooManyUnregistered)
}
