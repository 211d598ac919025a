//! A REGISTER on its way in, and its answer on the way out (TS 24.229 §5.2.2).

use ims_cscf::{Protection, Registrant, header};
use ims_sip::{HeaderName, Request, Response, proxy};

use crate::accepted::Accepted;
use crate::flow::FlowToken;
use crate::phone::{Intent, Phone};
use crate::refusal::Refusal;
use crate::{NatPolicy, Pcscf, border};

impl Pcscf {
    pub(crate) async fn register(&self, request: &Request, phone: &Phone) -> Result<Response, Refusal> {
        if !request.uri().host().is_some_and(|host| host.eq_ignore_ascii_case(self.cscf.domain.as_str())) {
            return Err(Refusal::ForeignDomain);
        }
        let (registrant, intent) = (Registrant::of(request, &self.cscf.domain)?, Intent::of(request));
        let is_exposed = phone.is_behind_nat && intent.binds && !intent.is_outbound;
        if is_exposed && self.settings.nat_without_outbound == NatPolicy::Refuse {
            return Err(Refusal::NatWithoutOutbound);
        }

        // §5.2.2.3. Most REGISTERs without credentials are challenged, and need no look at the table.
        let found = match registrant.credentials {
            Some(_) => Some(self.associations.at(phone.flow.remote).await?),
            None => None,
        };
        let protection = match &found {
            Some(found) if found.vouch_for(phone, &registrant.impi, intent.is_emergency) => {
                Some(Protection::IpAssocYes)
            }
            _ => registrant.param("response").map(|_| Protection::IpAssocPending),
        };

        let mut copy = self.inward(request, phone, protection);
        self.add_path(&mut copy, phone, &registrant, intent);
        let mut response = self.send_to_icscf(copy).await?;
        if response.status().is_success() {
            let found = match found {
                Some(found) => found,
                None => self.associations.at(phone.flow.remote).await?,
            };
            let accepted = Accepted {
                phone,
                registrant: &registrant,
                intent,
                request,
                response: &response,
                is_tied_to_port: intent.is_outbound || phone.is_behind_nat,
                answered_challenge: protection.is_some(),
                pcscf: &self.core_name,
                watch_id: self.settings.watch_registrations.then(|| self.cscf.context.entropy.u64()),
            };
            self.associations.record(&accepted, &found).await?;
            self.add_flow_timer(&mut response, phone);
        }
        border::outward(response.headers_mut());
        Ok(proxy::relay(request, response))
    }

    /// §5.2.2.1, and RFC 5626 §5.1. The user part marks a request that comes back along it as terminating.
    fn add_path(&self, request: &mut Request, phone: &Phone, registrant: &Registrant<'_>, intent: Intent) {
        let (headers, host) = (request.headers_mut(), &self.core_name);
        if intent.is_outbound {
            let token = FlowToken::new(phone, registrant.impi.as_str(), true).seal(&self.cscf);
            headers.append(header::PATH, format_args!("<sip:{token}@{host};lr;ob>"));
        } else {
            headers.append(header::PATH, format_args!("<sip:term@{host};lr>"));
        }
        if !headers.has_token(HeaderName::REQUIRE, "path") {
            headers.append(HeaderName::REQUIRE, "path");
        }
        headers.append(header::P_VISITED_NETWORK_ID, &self.network);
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
