//! The implied subscription to the reg event: a parameter in our Path asks for it, a header in the 200 grants it, and
//! the S-CSCF sends a NOTIFY to the Path's URI only when a registration changes in a way that no 200 tells us.
//!
//! Nothing is stored for it. A registration that has it is one without a `Subscription`.

use ims_cscf::header::IMPLIED_SUBSCRIPTION;
use ims_cscf::{Cscf, header};
use ims_sip::{Edit, NameAddr, Request, Response, Uri};

use crate::phone::AssociationKey;
use crate::stored::FlowToken;

const PURPOSE: &str = "implied subscription";
const GRANTED: &str = "implied";

/// Whether a NOTIFY is outside any dialog and for the P-CSCF itself, and not one along a Path to a phone.
pub fn is_addressed_to_us(cscf: &Cscf, notify: &Request) -> bool {
    notify.to().tag().is_none()
        && notify.uri().param(IMPLIED_SUBSCRIPTION).is_some()
        && FlowToken::in_route(cscf, notify).is_none()
}

/// Whether the 200 to a REGISTER or to a restoration query grants the implied subscription.
pub fn is_granted(response: &Response) -> bool {
    response.headers().has_token(header::REG_EVENT, GRANTED)
}

/// A Path's URI as the phone is told it.
pub fn without_parameter(uri: &Uri<'_>) -> String {
    let value = uri.param(IMPLIED_SUBSCRIPTION);
    value.map_or_else(|| uri.to_string(), |it| uri.as_str().replace(&format!(";{IMPLIED_SUBSCRIPTION}={it}"), ""))
}

/// The parameter that asks for it. An emergency registration has no subscription (TS 24.229 §5.2.10.1).
pub fn path_parameter(cscf: &Cscf, token: &FlowToken) -> String {
    let key = token.association_key().filter(|_| !token.is_emergency);
    key.map(|key| format!(";{IMPLIED_SUBSCRIPTION}={}", digest_of(cscf, key))).unwrap_or_default()
}

/// The parameter's value. It is the same for both associations of a key, since a 200 is applied to both.
pub fn digest_of(cscf: &Cscf, key: AssociationKey) -> String {
    format!("{:012x}", cscf.keyed_digest(PURPOSE, key.record_ids().0.as_bytes()) >> 16)
}

/// Removes what a 200 says of the implied subscription, and returns whether it grants it.
pub fn take_grant(ok: &mut Response) -> bool {
    let is_granted = is_granted(ok);
    let headers = ok.headers_mut();
    headers.remove(header::REG_EVENT);
    // Ours is the last entry.
    let own = headers.list(header::PATH).last().and_then(|entry| NameAddr::parse(entry).ok());
    if let Some(value) = own.and_then(|entry| entry.uri().param(IMPLIED_SUBSCRIPTION)) {
        let parameter = format!(";{IMPLIED_SUBSCRIPTION}={value}");
        headers.rewrite(header::PATH, |line| Edit::Replace(line.replace(&parameter, "")));
    }
    is_granted
}
