//! A REGISTER on its way in, and its answer on the way out (TS 24.229 §5.2.2).

use ims_cscf::{BadRegister, Protection, Registrant, header};
use ims_sip::{HeaderName, Request, Response, Status, proxy};

use crate::accepted::Accepted;
use crate::agreement::{self, Disagreement, Proposal};
use crate::flow::FlowToken;
use crate::ipsec::Stage;
use crate::phone::{Intent, Phone, Security};
use crate::refusal::Refusal;
use crate::{NatPolicy, Pcscf, border, moves};

impl Pcscf {
    pub(crate) fn is_for_our_domain(&self, register: &Request) -> bool {
        register.uri().host().is_some_and(|host| host.eq_ignore_ascii_case(self.cscf.domain.as_str()))
    }

    pub(crate) async fn register(
        &self,
        request: &Request,
        phone: &Phone,
        registrant: &Result<Registrant<'_>, BadRegister>,
    ) -> Result<Response, Refusal> {
        if !self.is_for_our_domain(request) {
            return Err(Refusal::ForeignDomain);
        }
        let (registrant, intent) = (registrant.as_ref().map_err(BadRegister::clone)?, Intent::of(request));
        let is_exposed = phone.is_behind_nat && intent.binds && !intent.is_outbound;
        if is_exposed && self.settings.nat_without_outbound == NatPolicy::Refuse {
            return Err(Refusal::NatWithoutOutbound);
        }

        let outcome = self.pass_on(request, phone, registrant, intent).await;
        // TS 33.203 §7.3: an attempt that has failed for good leaves no security association behind.
        let has_failed = match &outcome {
            Ok(response) => response.status() == Status::FORBIDDEN,
            Err(refusal) => matches!(refusal, Refusal::SecAgree(cause) if !matches!(cause, Disagreement::OldSet)),
        };
        if let Some(ipsec) = self.access.ipsec.as_ref().filter(|_| has_failed) {
            let holder = agreement::holder(phone, registrant, intent);
            ipsec
                .refused(holder, phone.protected().map(|over| over.channel), registrant.param("nonce").as_deref())
                .await;
        }
        outcome
    }

    async fn pass_on(
        &self,
        request: &Request,
        phone: &Phone,
        registrant: &Registrant<'_>,
        intent: Intent,
    ) -> Result<Response, Refusal> {
        let proposal = self.agree(request, phone, registrant)?;
        self.check_required(&proposal, registrant)?;
        let found = match needs_table(phone, registrant) {
            true => Some(self.entries_to_vouch(phone).await?),
            false => None,
        };
        let is_known = found
            .as_ref()
            .is_some_and(|it| it.vouch_for(phone, &registrant.impi, intent.is_emergency, &self.core_name));
        let protection = protection(phone, registrant, &proposal, is_known);

        let mut copy = self.inward(request, phone, protection);
        let token = self.path_token(request, phone, registrant, intent);
        let path = self.add_path(&mut copy, &token, intent);
        let mut response = self.send_to_icscf(copy).await?;
        if found.is_none() && response.status() == Status::SERVER_INTERNAL_ERROR {
            // The I-CSCF does not say why no S-CSCF would serve. If it is the store that we share, this names it.
            self.associations.get(&phone.place().keys().0).await?;
        } else if response.status() == Status::UNAUTHORIZED {
            let holder = agreement::holder(phone, registrant, intent);
            self.secure_challenge(&mut response, &proposal, phone, registrant, holder).await?;
        } else if response.status().is_success() {
            let is_implied = self.take_implied_grant(&mut response);
            let accepted = Accepted {
                phone,
                registrant,
                intent,
                request,
                response: &response,
                is_tied_to_port: intent.is_outbound || phone.is_behind_nat || !phone.is_plain(),
                answered_challenge: protection.is_some_and(|it| it != Protection::No),
                pcscf: &self.core_name,
                path: &path,
                token: &token,
                watch_id: self.watch_id(is_implied),
                keep_alive: self.first_keep_alive(phone, intent.is_outbound),
            };
            let displaced = self.associations.record(&accepted, found.as_ref()).await?;
            self.note_displaced(&accepted, &displaced);
            self.note_flow(&accepted).await?;
            if let Some((ipsec, over)) = self.access.ipsec.as_ref().zip(phone.protected()) {
                let until = self.associations.at(phone.place()).await?.last_expiry();
                for holder in ipsec.accepted(over, until).await? {
                    let entry = self.associations.get(&holder.to_string()).await?;
                    self.note_displaced(&accepted, &entry.unwrap_or_default().registrations);
                }
            }
            self.add_flow_timer(&mut response, phone);
        }
        border::outward(response.headers_mut());
        Ok(proxy::relay(request, response))
    }

    fn path_token(&self, request: &Request, phone: &Phone, registrant: &Registrant<'_>, intent: Intent) -> FlowToken {
        let (impi, is_only_way) = (&registrant.impi, intent.is_outbound || phone.is_behind_nat);
        let mut token = FlowToken::new(phone, Some(impi), is_only_way).held_by(self.siblings.own_address());
        token.is_emergency = intent.is_emergency;
        // Security associations are found by address and user, whichever set is the newest.
        if phone.protected().is_none() && (is_only_way || phone.flow.transport.is_reliable()) {
            token.device = moves::device(request, impi, intent);
        }
        self.epochs.stamped(token)
    }

    /// §5.2.2.1, and RFC 5626 §5.1. Returns our URI in Path, as the phone will be told it.
    fn add_path(&self, request: &mut Request, token: &FlowToken, intent: Intent) -> String {
        let ob = if intent.is_outbound { ";ob" } else { "" };
        let path = format!("sip:{}@{};lr{ob}", token.seal(&self.cscf), self.core_name);
        let headers = request.headers_mut();
        headers.append(header::PATH, format_args!("<{path}{}>", self.implied_parameter(token)));
        if !headers.has_token(HeaderName::REQUIRE, "path") {
            headers.append(HeaderName::REQUIRE, "path");
        }
        headers.append(header::P_VISITED_NETWORK_ID, &self.network);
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

/// Whether the S-CSCF's verdict can depend on the sender being registered here. An unprotected REGISTER that has
/// no nonce and no response is challenged, and an AKA response is judged by itself.
fn needs_table(phone: &Phone, who: &Registrant<'_>) -> bool {
    let follows_challenge = who.param("response").is_some() || who.param("nonce").is_some();
    match phone.is_plain() {
        true => follows_challenge && agreement::names_aka(who) != Some(true),
        false => who.credentials.is_some(),
    }
}

/// §5.2.2.2 to §5.2.2.4. `is_known` is whether this user has authenticated on this way, and is still registered.
fn protection(phone: &Phone, who: &Registrant<'_>, proposal: &Proposal, is_known: bool) -> Option<Protection> {
    let responds = who.param("response").is_some();
    match &phone.security {
        Security::Ipsec(over) => {
            // A set outlives its registration. By then the SIM may be in another phone, so it vouches no longer.
            let holds = if over.stage == Stage::Temporary { agreement::is_answer(who) } else { is_known };
            Some(if holds { Protection::Yes } else { Protection::No })
        }
        Security::Tls(_) if is_known => Some(Protection::TlsYes),
        Security::Tls(_) => responds.then_some(Protection::TlsPending),
        Security::None if proposal.ipsec.is_some() && !agreement::is_digest_answer(who) => Some(Protection::No),
        Security::None if is_known => Some(Protection::IpAssocYes),
        Security::None => responds.then_some(Protection::IpAssocPending),
    }
}
