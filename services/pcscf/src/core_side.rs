//! Sends requests into the core. Addresses come only from the directory, so a phone cannot choose the destination.

use std::time::Duration;

use ims_cscf::{Cscf, Hop, Hops, Protection, Replicas, Timeouts, Unanswered, header, is_hidden};
use ims_sip::{HeaderName, Headers, Method, NameAddr, Request, Response, proxy};

use crate::access::Lines;
use crate::phone::Phone;
use crate::refusal::Refusal;
use crate::screening;
use crate::settings::Settings;

/// Long enough for an I-CSCF to give up on one S-CSCF and hear from another.
pub const TIMEOUTS: Timeouts = Timeouts { per_replica: Duration::from_secs(2), in_all: Duration::from_secs(10) };

pub struct CoreSide {
    cscf: Cscf,
    /// The host and port by which the core knows this replica.
    pub name: String,
    /// The name of our network, quoted.
    pub network: String,
    pub hops: Hops,
    /// For REGISTER and our own requests, which are safe to send twice.
    replicas: Replicas,
    lines: Lines,
}

impl CoreSide {
    pub fn new(cscf: &Cscf, settings: &Settings, endpoint: &ims_sip::Endpoint, hops: Hops) -> Self {
        Self {
            cscf: cscf.clone(),
            name: endpoint.advertised().to_string(),
            network: ims_sip::quote(settings.visited_network_id.as_deref().unwrap_or(cscf.domain.as_str())),
            replicas: Replicas::beside(&hops, TIMEOUTS),
            hops,
            lines: Lines::new(&settings.access_line),
        }
    }

    /// The copy of a phone's request for the core: screened, with its access line and a charging vector added.
    pub fn screened_copy(&self, request: &Request, phone: &Phone, protection: Option<Protection>) -> Request {
        let mut copy = proxy::forward(request);
        let headers = copy.headers_mut();
        screening::from_phone(headers, protection);
        if let Some(line) = self.lines.access_info(phone.flow.remote.ip()) {
            headers.append(header::P_ACCESS_NETWORK_INFO, line);
        }
        if request.method() == Method::Register || request.to().tag().is_none() {
            self.add_charging_vector(headers);
        }
        copy
    }

    pub fn add_charging_vector(&self, headers: &mut Headers) {
        let (icid, network) = (u128::from_be_bytes(self.cscf.context.entropy.bytes()), &self.network);
        headers.append(header::P_CHARGING_VECTOR, format_args!("icid-value={icid:032x};orig-ioi={network}"));
    }

    /// The pool that a request names next. Any other name in the home network is the I-CSCF's to resolve.
    pub fn hop_of(&self, request: &Request) -> Hop {
        let route = request.headers().list(HeaderName::ROUTE).next().and_then(|route| NameAddr::parse(route).ok());
        let (next, directory) = (route.map_or(request.uri(), |route| route.uri()), self.cscf.current_directory());
        let pool = ims_cscf::pool_of(&directory, &next).filter(|_| !is_hidden(&next));
        pool.map_or(Hop::Icscf, |pool| Hop::Pool(pool.name.clone()))
    }

    pub async fn send_to_icscf(&self, request: Request) -> Result<Response, Refusal> {
        self.send_towards(None, request).await
    }

    pub async fn send_in_dialog(&self, request: Request) -> Result<Response, Refusal> {
        let target = request.uri();
        let host = target.host().filter(|_| !is_hidden(&target)).map(String::from);
        self.send_towards(host.as_deref(), request).await
    }

    async fn send_towards(&self, host: Option<&str>, request: Request) -> Result<Response, Refusal> {
        let directory = self.cscf.current_directory();
        let (role, replicas) = match host.and_then(|host| ims_cscf::pool_at(&directory, host)) {
            Some(pool) => ("S-CSCF", &pool.replicas),
            None => ("I-CSCF", &directory.icscf),
        };
        self.replicas.send(request, replicas).await.map_err(|failure| match failure {
            Unanswered::Silent => Refusal::Silent(role),
            Unanswered::Unavailable => Refusal::Unavailable(role),
        })
    }
}
