//! The first pass of a request from a served user (TS 24.229 §5.4.3.2).

use std::sync::Arc;

use ims_cscf::{Answer, Number, header};
use ims_cx::SessionCase;
use ims_identity::{Impi, Impu};
use ims_sip::{HeaderName, Method, NameAddr, Request, ServerTransaction, Uri};

use super::route::Device;
use super::served::Served;
use super::{Pass, service};
use crate::Scscf;
use crate::draft::Draft;
use crate::refusal::Refusal;

/// In bytes, so that a caller cannot make its call too large to be stored and so to be released.
const STORED: [(HeaderName, usize); 4] =
    [(HeaderName::CALL_ID, 512), (HeaderName::FROM, 1024), (HeaderName::TO, 1024), (HeaderName::CONTACT, 2048)];

impl Scscf {
    pub(super) async fn originate(
        self: &Arc<Self>,
        transaction: &ServerTransaction,
        mut request: Request,
        caller: Option<Device>,
    ) -> Result<Answer, Refusal> {
        let served = match &caller {
            Some(device) => self.sender(&mut request, device).await?,
            None => {
                let named = identity(&request, header::P_SERVED_USER);
                let named = named.or_else(|| identity(&request, header::P_ASSERTED_IDENTITY));
                self.served(&named.ok_or(Refusal::NoAssertedIdentity)?).await.map_err(Refusal::for_caller)?
            }
        };
        if served.is_barred {
            return Err(Refusal::Barred);
        }
        add_alias(&mut request, &served);
        service::assert(request.headers_mut());
        if caller.is_some() {
            let corrected = self.cscf.corrected_target(&request.uri(), |context| has_number(&served, context));
            corrected.iter().flat_map(|uri| Uri::parse(uri)).for_each(|uri| request.set_uri(uri));
        }
        let case = if served.is_registered { SessionCase::Originating } else { SessionCase::OriginatingUnregistered };
        let follows_cscf = caller.is_some();
        Pass { scscf: self, transaction, request, served, case, caller, follows_cscf }.run(None).await
    }

    /// The phone must be registered, and its asserted identity in that implicit set (TS 33.203 §N.2.1.2).
    async fn sender(self: &Arc<Self>, request: &mut Request, device: &Device) -> Result<Served, Refusal> {
        let impu = identity(request, header::P_ASSERTED_IDENTITY).ok_or(Refusal::NoAssertedIdentity)?;
        let is_call = request.method() == Method::Invite;
        if is_call {
            Refusal::check_lengths(request, &STORED)?;
        }
        let draft = self.record_of_sender(&device.impi, &impu).await?;
        if !draft.user.is_registered(draft.now) {
            return Err(Refusal::UnknownSender);
        }
        self.authenticate_request(request, &draft, device.contact).await?;

        let sender = draft.registered(&impu).ok_or(Refusal::ForeignIdentity)?;
        if !sender.set.is_bound(device.contact, draft.now) {
            return Err(Refusal::UnknownSender);
        }
        if is_call
            && (self.ringing.of(&device.impi) >= self.settings.max_calls || !self.has_room_for_call(&sender).await?)
        {
            return Err(Refusal::TooManyCalls);
        }
        let profile = sender.set.profile.clone();
        Served::new(&impu, &profile, vec![sender], draft.now).ok_or(Refusal::ForeignIdentity)
    }

    async fn record_of_sender(self: &Arc<Self>, impi: &Impi, impu: &Impu) -> Result<Draft, Refusal> {
        let draft = self.record_for(impi, impu).await?;
        // TS 24.229 §5.4.3.2
        let may_be_lost = !self.cscf.settings.restoration && draft.user.serving(impu).is_none();
        if may_be_lost && Box::pin(self.registered_at_hss(impu)).await?.contains(impi) {
            return Err(Refusal::LostRegistration);
        }
        Ok(draft)
    }
}

fn identity(request: &Request, name: HeaderName) -> Option<Impu> {
    request.headers().list(name).find_map(|value| Impu::parse(NameAddr::parse(value).ok()?.uri().as_str()).ok())
}

/// Whether `text` is one of the user's numbers, with or without its `+`.
fn has_number(served: &Served, text: &str) -> bool {
    let Ok(number) = Number::parse(text) else { return false };
    let mut users = served.profile.public_identities.iter().filter_map(|it| it.identity.split([':', '@']).nth(1));
    users.any(|user| user.trim_start_matches('+') == number.as_str().trim_start_matches('+'))
}

/// A SIP identity gets the user's number beside it, and a number a SIP identity, so that any callee can show one.
fn add_alias(request: &mut Request, served: &Served) {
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
