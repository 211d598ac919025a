//! Forwards a REGISTER to the I-CSCF, and applies its response (TS 24.229 §5.2.2).

mod accepted;
mod log;
mod roamer;
mod update;

use std::sync::Arc;

use ims_cscf::{BadRegister, Cscf, OutcomeHeader, Protection, Registrant, header};
use ims_history::{Cause, Role};
use ims_sip::{HeaderName, Request, Response, ServerTransaction, Status, proxy};

use self::accepted::AcceptedRegister;
pub use self::log::RegistrationLog;
use self::log::outcome_by_status;
use self::update::{store_accepted, store_flow};
use crate::access::{AccessSide, KeepAlives, device, sec_agree};
use crate::association::Matches;
use crate::core_side::CoreSide;
use crate::phone::{Phone, RegisterIntent};
use crate::refusal::{Refusal, SecAgreeError};
use crate::reg_event::{Subscriptions, implied};
use crate::restoration::Restoration;
use crate::screening;
use crate::settings::{NatPolicy, Settings};
use crate::stored::FlowToken;

pub struct RegisterProxy {
    pub cscf: Cscf,
    pub settings: Arc<Settings>,
    pub access: Arc<AccessSide>,
    pub core: Arc<CoreSide>,
    pub restoration: Arc<Restoration>,
    pub subscriptions: Arc<Subscriptions>,
    pub keep_alives: Arc<KeepAlives>,
    pub log: RegistrationLog,
}

impl RegisterProxy {
    pub async fn answer(&self, transaction: &ServerTransaction) -> Response {
        let request = transaction.request();
        let who = Registrant::of(request, &self.cscf.domain);
        let is_roamer = !self.is_for_our_domain(request) && ims_cscf::is_emergency(request);
        let answer = match is_roamer {
            true => roamer::register(&self.settings, request, &who),
            false => async { self.register(request, &self.access.phone(transaction).await?, &who).await }.await,
        };
        let (outcome, mut response) = match answer {
            Ok(response) if is_roamer => (OutcomeHeader::new(Role::Pcscf, Cause::EmergencyRoamer), response),
            Ok(mut response) => (
                OutcomeHeader::take(&mut response).unwrap_or_else(|| outcome_by_status(transaction, &response)),
                response,
            ),
            Err(refusal) => {
                let outcome = OutcomeHeader { role: Role::Pcscf, cause: refusal.cause(), detail: refusal.to_string() };
                let mut response = refusal.response(&self.cscf, transaction);
                sec_agree::list_mechanisms(&self.access, &mut response);
                (outcome, response)
            }
        };
        roamer::offer_unregistered_call(&self.settings, request, &mut response);
        self.log.record(transaction, who.ok(), &response, outcome);
        response
    }

    /// Whether the user of a REGISTER has authenticated from where it came, and is still registered.
    pub async fn is_registered(&self, transaction: &ServerTransaction) -> Result<bool, Refusal> {
        let (request, phone) = (transaction.request(), self.access.phone(transaction).await?);
        let impi = Registrant::of(request, &self.cscf.domain)?.impi;
        let found = self.access.associations.at(phone.association_key()).await?;
        Ok(found.has_authenticated(&phone, &impi, ims_cscf::is_emergency(request), &self.core.name))
    }

    fn is_for_our_domain(&self, register: &Request) -> bool {
        register.uri().host().is_some_and(|host| host.eq_ignore_ascii_case(self.cscf.domain.as_str()))
    }

    async fn register(
        &self,
        request: &Request,
        phone: &Phone,
        registrant: &Result<Registrant<'_>, BadRegister>,
    ) -> Result<Response, Refusal> {
        if !self.is_for_our_domain(request) {
            return Err(Refusal::ForeignDomain);
        }
        let (registrant, intent) = (registrant.as_ref().map_err(BadRegister::clone)?, RegisterIntent::of(request));
        let is_exposed = phone.is_behind_nat && intent.binds && !intent.is_outbound;
        if is_exposed && self.settings.nat_without_outbound == NatPolicy::Refuse {
            return Err(Refusal::NatWithoutOutbound);
        }

        let outcome = self.forward(request, phone, registrant, intent).await;
        // TS 33.203 §7.3: a registration that has finally failed leaves no security association behind.
        let has_failed = match &outcome {
            Ok(response) => response.status() == Status::FORBIDDEN,
            Err(refusal) => matches!(refusal, Refusal::SecAgree(cause) if !matches!(cause, SecAgreeError::OldSet)),
        };
        if let Some(ipsec) = self.access.ipsec.as_ref().filter(|_| has_failed) {
            let owner = sec_agree::owner(phone, registrant, intent);
            ipsec
                .refused(owner, phone.protected().map(|over| over.channel), registrant.param("nonce").as_deref())
                .await;
        }
        outcome
    }

    async fn forward(
        &self,
        request: &Request,
        phone: &Phone,
        registrant: &Registrant<'_>,
        intent: RegisterIntent,
    ) -> Result<Response, Refusal> {
        let offered = sec_agree::agree(&self.access, request, phone, registrant)?;
        sec_agree::check_required(&self.access, &offered, registrant)?;
        let found = match sec_agree::needs_table(phone, registrant) {
            true => Some(self.restoration.for_register(phone).await?),
            false => None,
        };
        let is_known = found
            .as_ref()
            .is_some_and(|it| it.has_authenticated(phone, &registrant.impi, intent.is_emergency, &self.core.name));
        let protection = sec_agree::integrity_protected(phone, registrant, &offered, is_known);

        let mut copy = self.core.screened_copy(request, phone, protection);
        let token = self.path_token(request, phone, registrant, intent);
        let path = self.add_path(&mut copy, &token, intent);
        let mut response = self.core.send_to_icscf(copy).await?;
        if found.is_none() && response.status() == Status::SERVER_INTERNAL_ERROR {
            // The I-CSCF does not say why no S-CSCF would serve. If the shared store is down, this read reports that.
            self.access.associations.get(&phone.association_key().record_ids().0).await?;
        } else if response.status() == Status::UNAUTHORIZED {
            let owner = sec_agree::owner(phone, registrant, intent);
            sec_agree::secure_challenge(&self.access, &mut response, &offered, phone, registrant, owner).await?;
        } else if response.status().is_success() {
            let is_implied = implied::take_grant(&mut response);
            let accepted = AcceptedRegister {
                phone,
                registrant,
                intent,
                request,
                response: &response,
                is_tied_to_port: intent.is_outbound || phone.is_behind_nat || !phone.is_plain(),
                answered_challenge: protection.is_some_and(|it| it != Protection::No),
                pcscf: &self.core.name,
                path: &path,
                token: &token,
                subscription_id: self.subscriptions.subscription_id(is_implied),
                keep_alive: self.keep_alives.first(phone, intent.is_outbound),
            };
            self.store(&accepted, found.as_ref()).await?;
            self.add_flow_timer(&mut response, phone);
        }
        screening::to_phone(response.headers_mut());
        Ok(proxy::relay(request, response))
    }

    /// Stores the association, the flow and the SAs of an accepted REGISTER, before its 200 is sent.
    async fn store(&self, accepted: &AcceptedRegister<'_>, found: Option<&Matches>) -> Result<(), Refusal> {
        let (access, phone) = (&*self.access, accepted.phone);
        let displaced = store_accepted(&access.associations, accepted, found).await?;
        self.log.record_displaced(accepted, &displaced);
        store_flow(access, accepted).await?;
        if let Some((ipsec, over)) = access.ipsec.as_ref().zip(phone.protected()) {
            let until = access.associations.at(phone.association_key()).await?.last_expiry();
            for owner in ipsec.accepted(over, until).await? {
                let association = access.associations.get(&owner.to_string()).await?;
                self.log.record_displaced(accepted, &association.unwrap_or_default().registrations);
            }
        }
        Ok(())
    }

    fn path_token(
        &self,
        request: &Request,
        phone: &Phone,
        registrant: &Registrant<'_>,
        intent: RegisterIntent,
    ) -> FlowToken {
        let (impi, is_only_flow) = (&registrant.impi, intent.is_outbound || phone.is_behind_nat);
        let mut token = FlowToken::new(phone, Some(impi), is_only_flow).held_by(self.access.siblings.own_address());
        token.is_emergency = intent.is_emergency;
        // Security associations are found by address and user, whichever set is the newest.
        if phone.protected().is_none() && (is_only_flow || phone.flow.transport.is_reliable()) {
            token.device = device(request, impi, intent);
        }
        self.restoration.epochs.stamped(token)
    }

    /// §5.2.2.1, and RFC 5626 §5.1. Returns our URI in Path, as the phone will be told it.
    fn add_path(&self, request: &mut Request, token: &FlowToken, intent: RegisterIntent) -> String {
        let ob = if intent.is_outbound { ";ob" } else { "" };
        let path = format!("sip:{}@{};lr{ob}", token.seal(&self.cscf), self.core.name);
        let headers = request.headers_mut();
        let implied = self.subscriptions.asks_implied.then(|| implied::path_parameter(&self.cscf, token));
        headers.append(header::PATH, format_args!("<{path}{}>", implied.unwrap_or_default()));
        if !headers.has_token(HeaderName::REQUIRE, "path") {
            headers.append(HeaderName::REQUIRE, "path");
        }
        headers.append(header::P_VISITED_NETWORK_ID, &self.core.network);
        headers.set(header::RECEIVED_AT, token.issued_at);
        path
    }

    /// RFC 5626 §5.4.
    fn add_flow_timer(&self, response: &mut Response, phone: &Phone) {
        if response.headers().has_token(HeaderName::REQUIRE, "outbound") {
            let is_tcp = phone.flow.transport.is_reliable();
            let interval = if is_tcp { self.settings.tcp_flow_timer } else { self.settings.flow_timer };
            response.headers_mut().set(header::FLOW_TIMER, interval.as_secs());
        }
    }
}
