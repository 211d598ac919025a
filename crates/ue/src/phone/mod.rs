//! The phone's side of registration (TS 24.229 §5.1.1, RFC 3261 §10.2), with no I/O.

mod originating;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use ims_auth::Sqn;
use ims_sip::{HeaderName, HostPort, Method, Request, Response, Status, Transport, Uri};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::authenticator::Authenticator;
use crate::sa_sets::{SaSetId, SaSets};
use crate::sec_agree::{IpsecConfig, SecAgree};
use crate::{Agreement, Credentials, Identity, PhoneError, Protection, Registration};

/// The standard does not limit restarts, so its limit on invalid challenges is used.
const MAX_RESTARTS: u8 = 2;
const USER_AGENT: &str = concat!("kube-ims-ue/", env!("CARGO_PKG_VERSION"));

/// One subscriber at one contact address. Its REGISTERs count CSeq up, and share a Call-ID until it abandons a
/// challenge.
///
/// Its requests have no Via, which the endpoint adds.
#[derive(Debug)]
pub struct Phone {
    identity: Identity,
    authenticator: Authenticator,
    /// The Request-URI of REGISTER.
    registrar: String,
    contact: String,
    transport: Transport,
    random: StdRng,
    call_id: String,
    tag: String,
    cseq: u32,
    intent: Intent,
    /// The last request was the first answer to a challenge.
    just_answered: bool,
    security: Option<Box<SecAgree>>,
    /// The protection that the latest REGISTER must be sent with.
    pub(crate) protection: Protection,
    /// How many challenges of this registration were abandoned because Security-Server was missing or unusable.
    restarts: u8,
    /// The next registration is an initial one.
    starts_over: bool,
}

/// What the registration under way asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Intent {
    Bind { expires: u32 },
    RemoveAll,
    Query,
}

impl Phone {
    /// A phone reachable at `address` over UDP. `seed` decides its Call-ID, tag and client nonces.
    pub fn new(identity: Identity, credentials: Credentials, address: impl Into<HostPort>, seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        Self {
            registrar: format!("sip:{}", identity.domain),
            contact: contact(&identity, &address.into(), Transport::Udp),
            transport: Transport::Udp,
            identity,
            authenticator: Authenticator::new(credentials),
            call_id: format!("{:032x}", random.random::<u128>()),
            tag: format!("{:016x}", random.random::<u64>()),
            random,
            cseq: 0,
            intent: Intent::Query,
            just_answered: false,
            security: None,
            protection: Protection::Unprotected,
            restarts: 0,
            starts_over: false,
        }
    }

    /// Changes the contact of later requests.
    pub fn move_to(&mut self, address: impl Into<HostPort>, transport: Transport) {
        self.contact = contact(&self.identity, &address.into(), transport);
        self.transport = transport;
    }

    /// Drops the last challenge, so that the next REGISTER looks like a first one. The card keeps its SQN.
    pub fn forget_challenge(&mut self) {
        self.authenticator.forget();
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// The URI in Contact.
    pub fn contact(&self) -> &str {
        &self.contact
    }

    /// The highest sequence number that the card has accepted; `None` without a card.
    pub fn sqn(&self) -> Option<Sqn> {
        match &self.authenticator.credentials {
            Credentials::Aka(usim) => Some(usim.sqn()),
            Credentials::Digest { .. } => None,
        }
    }

    /// Registers or refreshes the contact for `expires` seconds. 0 deregisters it.
    pub fn register(&mut self, expires: u32) -> Request {
        self.begin(Intent::Bind { expires })
    }

    /// Removes every contact, with `Contact: *`.
    pub fn remove_all(&mut self) -> Request {
        self.begin(Intent::RemoveAll)
    }

    /// Asks for the bindings and changes none.
    pub fn query(&mut self) -> Request {
        self.begin(Intent::Query)
    }

    /// The REGISTER that follows a 401 or a 423. Any other status is the error.
    ///
    /// A challenge that the card refuses is answered too: with an empty response if its MAC is wrong, and with AUTS if
    /// its SQN is.
    pub fn answer(&mut self, response: &Response) -> Result<Request, PhoneError> {
        self.check_related(response)?;
        self.just_answered = self.prepare_retry(response).inspect_err(|_| self.drop_temporary())?;
        Ok(self.request())
    }

    /// Checks that a 200 comes from the home network and grants what was asked. Any other status is the error.
    pub fn accept(&mut self, response: &Response) -> Result<Registration, PhoneError> {
        self.check_related(response)?;
        let registration = self.check_success(response).inspect_err(|_| self.drop_temporary())?;
        self.change_sets(|sets| {
            sets.registered(registration.expires);
            if registration.expires == 0 {
                sets.retire();
            }
        });
        Ok(registration)
    }

    /// The seconds that the latest REGISTER asked for its contact.
    pub(crate) fn asked(&self) -> Option<u32> {
        match self.intent {
            Intent::Bind { expires } => Some(expires),
            Intent::RemoveAll | Intent::Query => None,
        }
    }

    /// True if the next REGISTER answers a challenge.
    fn prepare_retry(&mut self, response: &Response) -> Result<bool, PhoneError> {
        match response.status() {
            Status::UNAUTHORIZED => {
                self.authenticator.challenge(&self.identity, response, self.just_answered)?;
                self.agree(response)
            }
            Status::INTERVAL_TOO_BRIEF => {
                self.intent = Intent::Bind { expires: self.longer_expiry(response)? };
                Ok(false)
            }
            _ => Err(self.refusal(response)),
        }
    }

    fn check_success(&mut self, response: &Response) -> Result<Registration, PhoneError> {
        if !response.status().is_success() {
            return Err(self.refusal(response));
        }
        let registration = Registration {
            rspauth_verified: self.authenticator.confirm(response, &self.registrar)?,
            algorithm: self.authenticator.algorithm(),
            expires: self.granted(response),
            response: response.clone(),
        };
        self.check_protected()?;
        match self.intent {
            Intent::Bind { expires: 1.. } if registration.expires == 0 => Err(PhoneError::NotBound),
            Intent::Bind { expires: 0 } | Intent::RemoveAll if registration.expires > 0 => Err(PhoneError::StillBound),
            _ => Ok(registration),
        }
    }

    fn begin(&mut self, intent: Intent) -> Request {
        self.intent = intent;
        self.just_answered = false;
        self.restarts = 0;
        self.authenticator.begin();
        // TS 24.229 §5.1.1.4.2: a refresh too brings what a new set would need.
        if let Some(security) = &mut self.security {
            security.renew_offer();
            self.starts_over |= security.register_protection() == Protection::Unprotected;
        }
        if std::mem::take(&mut self.starts_over) {
            self.authenticator.forget();
        }
        self.request()
    }

    fn request(&mut self) -> Request {
        self.cseq += 1;
        let (impu, registrar) = (&self.identity.impu, &self.registrar);
        let mut request = Request::new(Method::Register, Uri::parse(registrar).expect("a domain is a valid host"));
        let headers = request.headers_mut();
        headers.append(HeaderName::MAX_FORWARDS, 70);
        headers.append(HeaderName::FROM, format_args!("<{impu}>;tag={}", self.tag));
        headers.append(HeaderName::TO, format_args!("<{impu}>"));
        headers.append(HeaderName::CALL_ID, &self.call_id);
        headers.append(HeaderName::CSEQ, format_args!("{} REGISTER", self.cseq));
        match self.intent {
            Intent::Bind { expires } => {
                headers.append(HeaderName::CONTACT, format_args!("<{}>", self.contact));
                headers.append(HeaderName::EXPIRES, expires);
            }
            Intent::RemoveAll => {
                headers.append(HeaderName::CONTACT, "*");
                headers.append(HeaderName::EXPIRES, 0);
            }
            Intent::Query => {}
        }
        if let Some(value) = self.authenticator.authorization(&self.identity, registrar, self.random.random()) {
            headers.append(HeaderName::AUTHORIZATION, value);
        }
        if let Some(security) = &self.security {
            self.protection = security.register_protection();
            security.add_security_client(headers);
            security.add_headers(headers, self.protection);
        }
        headers.append(HeaderName::SUPPORTED, if self.security.is_some() { "path, sec-agree" } else { "path" });
        headers.append(HeaderName::USER_AGENT, USER_AGENT);
        request
    }

    pub(crate) fn random(&mut self) -> u64 {
        self.random.random()
    }

    fn new_call_id(&mut self) -> String {
        format!("{:032x}", self.random.random::<u128>())
    }

    fn check_related(&self, response: &Response) -> Result<(), PhoneError> {
        let related = response.call_id() == self.call_id && response.cseq().number == self.cseq;
        if related { Ok(()) } else { Err(PhoneError::Unrelated) }
    }

    /// RFC 3261 §10.2.8.
    fn longer_expiry(&self, response: &Response) -> Result<u32, PhoneError> {
        let minimum = response.headers().get(HeaderName::MIN_EXPIRES).and_then(|value| value.parse().ok());
        match (self.intent, minimum) {
            (Intent::Bind { expires: asked @ 1.. }, Some(minimum)) if minimum > asked => Ok(minimum),
            _ => Err(PhoneError::NoMinExpires),
        }
    }

    /// RFC 3261 §10.2.4: the contact's own `expires`, or else the Expires header.
    fn granted(&self, response: &Response) -> u32 {
        let Ok(ours) = Uri::parse(&self.contact) else { return 0 };
        let mut contacts = response.contacts().filter_map(|contact| contact.address());
        let listed = contacts.find(|contact| contact.uri().equivalent(&ours));
        listed.and_then(|contact| contact.expires().or(response.expires())).unwrap_or(0)
    }

    /// If the card found a wrong MAC, report that and not the 403 that follows it.
    fn refusal(&self, response: &Response) -> PhoneError {
        match (response.status(), self.authenticator.rejection()) {
            (Status::FORBIDDEN, Some(PhoneError::MacFailure)) => PhoneError::MacFailure,
            _ => PhoneError::refused(response),
        }
    }

    /// From now on it asks for IPsec. `transaction` is 64 × T1.
    pub(crate) fn protect(&mut self, config: IpsecConfig, now: Instant, transaction: Duration) {
        self.move_to(SocketAddr::new(config.address, config.server_port.get()), self.transport);
        self.security = Some(Box::new(SecAgree::new(config, now, transaction)));
    }

    /// Makes the next REGISTER an initial one, sent unprotected. The sets stay for the transactions under way.
    pub fn start_over(&mut self) {
        self.change_sets(SaSets::retire);
        self.starts_over = true;
    }

    pub(crate) fn sets(&self) -> Option<&SaSets> {
        self.security.as_ref().map(|security| &security.sets)
    }

    pub(crate) fn temporary_mut(&mut self) -> Option<&mut Agreement> {
        self.security.as_mut()?.sets.get_mut(Protection::Temporary).map(|set| &mut set.agreement)
    }

    /// Advances the clock, and deletes expired SA sets.
    pub(crate) fn advance(&mut self, now: Instant) {
        self.change_sets(|sets| sets.advance(now));
    }

    pub(crate) fn on_transaction(&mut self, set: Option<SaSetId>) {
        self.change_sets(|sets| set.into_iter().for_each(|id| sets.on_transaction(id)));
    }

    pub(crate) fn on_received(&mut self, set: Option<SaSetId>) {
        self.change_sets(|sets| set.into_iter().for_each(|id| sets.on_received(id)));
    }

    pub(crate) fn drop_temporary(&mut self) {
        self.change_sets(SaSets::drop_temporary);
    }

    /// Runs sec-agree for a 401 that the card has checked. False if the challenge is abandoned and not answered.
    fn agree(&mut self, response: &Response) -> Result<bool, PhoneError> {
        let Some(security) = &mut self.security else { return Ok(true) };
        let Some((ck, ik)) = self.authenticator.take_keys() else {
            // §5.1.1.5.3: the report of an invalid challenge has a new Security-Client, and no new set.
            security.renew_offer();
            return Ok(true);
        };
        if let Err(cause) = security.agree(response, ck, ik) {
            security.renew_offer();
            self.authenticator.forget();
            if self.restarts == MAX_RESTARTS {
                return Err(PhoneError::NoAgreement(cause));
            }
            self.restarts += 1;
            self.call_id = self.new_call_id();
            return Ok(false);
        }
        // Annex F.4: behind NAT, the contact has the address that the P-CSCF sees.
        let seen_as = security.sets.get(Protection::Temporary).and_then(|set| set.agreement.address);
        let IpsecConfig { address, server_port, .. } = security.config;
        self.move_to(SocketAddr::new(seen_as.unwrap_or(address), server_port.get()), self.transport);
        Ok(true)
    }

    /// Checks that a 200 to the latest REGISTER was protected by a valid SA set, if the phone uses IPsec.
    fn check_protected(&self) -> Result<(), PhoneError> {
        match (self.sets(), self.protection) {
            (Some(_), Protection::Unprotected) => Err(PhoneError::Unprotected),
            (Some(sets), Protection::Temporary) if sets.get(Protection::Temporary).is_none() => {
                Err(PhoneError::TemporarySetExpired)
            }
            _ => Ok(()),
        }
    }

    fn change_sets(&mut self, change: impl FnOnce(&mut SaSets)) {
        if let Some(security) = &mut self.security {
            change(&mut security.sets);
        }
    }
}

fn contact(identity: &Identity, address: &HostPort, transport: Transport) -> String {
    let user = identity.impu.as_str().split([':', '@']).nth(1).expect("a public identity has a scheme");
    format!("sip:{user}@{address}{}", transport_parameter(transport))
}

/// What a URI says about its transport.
fn transport_parameter(transport: Transport) -> &'static str {
    match transport {
        Transport::Udp => "",
        Transport::Tcp => ";transport=tcp",
        Transport::Tls => ";transport=tls",
    }
}
