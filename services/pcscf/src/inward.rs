//! Sending into the core. Only the directory gives addresses, so nothing that a phone writes can aim a request.

use ims_cscf::{Hop, Protection, header, is_hidden};
use ims_sip::{HeaderName, Headers, Method, NameAddr, Request, Response, proxy};

use crate::phone::Phone;
use crate::refusal::Refusal;
use crate::{Pcscf, border};

impl Pcscf {
    /// The copy of a phone's request that goes on, without its claims and with what we know.
    pub(crate) fn inward(&self, request: &Request, phone: &Phone, protection: Option<Protection>) -> Request {
        let mut copy = proxy::forward(request);
        let headers = copy.headers_mut();
        border::inward(headers, protection);
        if let Some(line) = self.lines.access_info(phone.flow.remote.ip()) {
            headers.append(header::P_ACCESS_NETWORK_INFO, line);
        }
        if request.method() == Method::Register || request.to().tag().is_none() {
            self.add_charging_vector(headers);
        }
        copy
    }

    pub(crate) fn add_charging_vector(&self, headers: &mut Headers) {
        let (icid, network) = (u128::from_be_bytes(self.cscf.context.entropy.bytes()), &self.network);
        headers.append(header::P_CHARGING_VECTOR, format_args!("icid-value={icid:032x};orig-ioi={network}"));
    }

    /// The pool that a request names next. Any other name in the home network is the I-CSCF's to resolve.
    pub(crate) fn hop_of(&self, request: &Request) -> Hop {
        let route = request.headers().list(HeaderName::ROUTE).next().and_then(|route| NameAddr::parse(route).ok());
        let (next, directory) = (route.map_or(request.uri(), |route| route.uri()), self.cscf.current_directory());
        let pool = ims_cscf::pool_of(&directory, &next).filter(|_| !is_hidden(&next));
        pool.map_or(Hop::Icscf, |pool| Hop::Pool(pool.name.clone()))
    }

    pub(crate) async fn send_to_icscf(&self, request: Request) -> Result<Response, Refusal> {
        self.send_towards(None, request).await
    }

    pub(crate) async fn send_in_dialog(&self, request: Request) -> Result<Response, Refusal> {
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
        self.core.send(request, replicas).await.map_err(|failure| Refusal::unanswered(role, failure))
    }
}
