//! Accepts a request from a served user (TS 24.229 §5.4.3.2).

use ims_cscf::{Number, header};
use ims_cx::SessionCase;
use ims_identity::Impu;
use ims_sip::{HeaderName, Headers, Method, NameAddr, Request, Uri};

use crate::authentication::ProxyAuthentication;
use crate::forwarding::{Forwarder, Inbound, InitialRequest};
use crate::location::ServedUser;
use crate::route::Device;
use crate::{Refusal, Result};

const SERVICE_URN: &str = "urn:urn-7:";
const MAX_SERVICE_ID: usize = 128;
/// Limits in bytes. A call that was too large to be stored could not be released by the network.
const STORED: [(HeaderName, usize); 4] =
    [(HeaderName::CALL_ID, 512), (HeaderName::FROM, 1024), (HeaderName::TO, 1024), (HeaderName::CONTACT, 2048)];

pub async fn accept<'a>(
    mut inbound: Inbound<'a>,
    caller: Option<Device>,
    authentication: &ProxyAuthentication,
) -> Result<InitialRequest<'a>> {
    let (forwarder, request) = (inbound.forwarder, &mut inbound.request);
    let served = match &caller {
        Some(device) => sender(forwarder, authentication, request, device).await?,
        None => {
            let named = identity(request, header::P_SERVED_USER);
            let named = named.or_else(|| identity(request, header::P_ASSERTED_IDENTITY));
            let impu = named.ok_or(Refusal::NoAssertedIdentity)?;
            forwarder.location.served_user(&impu).await.map_err(Refusal::for_caller)?
        }
    };
    if served.is_barred {
        return Err(Refusal::Barred);
    }
    add_alias(request, &served);
    assert_service(request.headers_mut());
    if caller.is_some() {
        let is_own = |context: &str| has_number(&served, context);
        let corrected = ims_cscf::corrected_target(&request.uri(), &forwarder.config.cscf.domain, is_own);
        corrected.iter().flat_map(|uri| Uri::parse(uri)).for_each(|uri| request.set_uri(uri));
    }
    let case = if served.is_registered { SessionCase::Originating } else { SessionCase::OriginatingUnregistered };
    Ok(InitialRequest { follows_cscf: caller.is_some(), caller, ..InitialRequest::new(inbound, served, case) })
}

/// The phone must be registered, and its asserted identity in that implicit set (TS 33.203 §N.2.1.2).
async fn sender(
    forwarder: &Forwarder,
    authentication: &ProxyAuthentication,
    request: &mut Request,
    device: &Device,
) -> Result<ServedUser> {
    let Forwarder { config, calls, location, .. } = forwarder;
    let impu = identity(request, header::P_ASSERTED_IDENTITY).ok_or(Refusal::NoAssertedIdentity)?;
    let is_call = request.method() == Method::Invite;
    if is_call {
        Refusal::check_lengths(request, &STORED)?;
    }
    let record = location.restoration.record_for(&device.impi, &impu).await?;
    // TS 24.229 §5.4.3.2
    let may_be_lost = !config.cscf.settings.restoration && record.user.serving(&impu).is_none();
    if may_be_lost && Box::pin(location.restoration.registered_at_hss(&impu)).await?.contains(&device.impi) {
        return Err(Refusal::LostRegistration);
    }
    if !record.user.is_registered(record.now) {
        return Err(Refusal::UnknownSender);
    }
    authentication.authenticate(request, &record, device.contact).await?;

    let sender = record.registered(&impu).ok_or(Refusal::ForeignIdentity)?;
    if !sender.set.is_bound(device.contact, record.now) {
        return Err(Refusal::UnknownSender);
    }
    if is_call && (calls.ringing.of(&device.impi) >= config.settings.max_calls || !calls.has_room(&sender).await?) {
        return Err(Refusal::TooManyCalls);
    }
    let profile = sender.set.profile.clone();
    ServedUser::new(&impu, &profile, vec![sender], record.now).ok_or(Refusal::ForeignIdentity)
}

fn identity(request: &Request, name: HeaderName) -> Option<Impu> {
    request.headers().list(name).find_map(|value| Impu::parse(NameAddr::parse(value).ok()?.uri().as_str()).ok())
}

/// Whether `text` is one of the user's numbers, with or without its `+`.
fn has_number(served: &ServedUser, text: &str) -> bool {
    let Ok(number) = Number::parse(text) else { return false };
    let mut users = served.profile.public_identities.iter().filter_map(|it| it.identity.split([':', '@']).nth(1));
    users.any(|user| user.trim_start_matches('+') == number.as_str().trim_start_matches('+'))
}

/// A SIP identity gets the user's number beside it, and a number a SIP identity, so that any callee can show one.
fn add_alias(request: &mut Request, served: &ServedUser) {
    let is_alone = request.headers().list(header::P_ASSERTED_IDENTITY).count() == 1;
    if !is_alone || identity(request, header::P_ASSERTED_IDENTITY).as_ref() != Some(&served.impu) {
        return;
    }
    let is_tel = |uri: &str| uri.starts_with("tel:");
    let user = |uri: &str| uri.split([':', '@']).nth(1).map(String::from);
    let usable = served.profile.public_identities.iter().filter(|it| !it.barred && !it.wildcarded);
    let others = usable.map(|it| it.identity.as_str()).filter(|it| is_tel(it) != is_tel(served.impu.as_str()));
    if let Some(alias) = others.min_by_key(|it| user(it) != user(served.impu.as_str())) {
        request.headers_mut().append(header::P_ASSERTED_IDENTITY, format_args!("<{alias}>"));
    }
}

/// Replaces the sender's P-Preferred-Service by P-Asserted-Service, unless a server has asserted one it
/// These name the IMS communication service (TS 23.218 §5.1A, RFC 6050).
///
/// A profile lists no subscribed services, so every user may ask for any.
fn assert_service(headers: &mut Headers) {
    let preferred = headers.list(header::P_PREFERRED_SERVICE).find(|value| is_service_id(value)).map(String::from);
    headers.remove(header::P_PREFERRED_SERVICE);
    if let Some(service) = preferred.filter(|_| !headers.contains(header::P_ASSERTED_SERVICE)) {
        headers.append(header::P_ASSERTED_SERVICE, service);
    }
}

fn is_service_id(value: &str) -> bool {
    let is_label = |label: &str| !label.is_empty() && label.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-');
    let parts = value.split_at_checked(SERVICE_URN.len()).filter(|_| value.len() <= MAX_SERVICE_ID);
    parts.is_some_and(|(urn, labels)| urn.eq_ignore_ascii_case(SERVICE_URN) && labels.split('.').all(is_label))
}
