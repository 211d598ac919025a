//! Routing a SUBSCRIBE to the S-CSCF that serves its user or holds its dialog (TS 24.229 §5.3.2.1).

use ims_cx::{LocationInfoRequest, ResultCode};
use ims_identity::Impu;
use ims_runtime::directory::{Directory, Pool};
use ims_sip::{HeaderName, NameAddr, Request, Response, proxy};

use crate::Icscf;
use crate::refusal::Refusal;

impl Icscf {
    pub(crate) async fn subscribe(&self, request: &Request) -> Result<Response, Refusal> {
        let mut copy = proxy::forward(request);
        self.reveal(&mut copy)?;
        let directory = self.cscf.current_directory();
        let is_initial = request.to().tag().is_none();
        let route = copy.headers().list(HeaderName::ROUTE).next().and_then(|route| NameAddr::parse(route).ok());
        let pool_at = |host: Option<&str>| host.and_then(|host| ims_cscf::pool_at(&directory, host));
        let pool = match pool_at(route.and_then(|route| route.uri().host())) {
            Some(pool) => pool,
            None if is_initial => self.locate(request, &directory).await?,
            None => pool_at(copy.uri().host()).ok_or(Refusal::NoSuchDialog)?,
        };

        if self.settings.thig && is_initial {
            self.record_route(&mut copy);
        }
        let outer_routes = copy.headers().list(HeaderName::RECORD_ROUTE).count();
        let mut response = self.scscfs.send(copy, &pool.replicas).await?;
        if self.settings.thig {
            self.hide_dialog(response.headers_mut(), outer_routes);
        }
        Ok(proxy::relay(request, response))
    }

    /// The user location query.
    async fn locate<'a>(&self, request: &Request, directory: &'a Directory) -> Result<&'a Pool, Refusal> {
        let impu = Impu::parse(request.uri().as_str()).map_err(|_| Refusal::UnknownUser)?;
        let lir = LocationInfoRequest { public_identity: impu.to_string(), ..Default::default() };
        let answer = self.hss.location_info(lir).await.map_err(|error| {
            tracing::debug!(%error, "no answer to a LIR");
            Refusal::HssUnavailable
        })?;
        match answer.result() {
            ResultCode::Success => directory.pool(&answer.server_name).ok_or(Refusal::ScscfSilent),
            ResultCode::IdentityNotRegistered | ResultCode::UnregisteredService => Err(Refusal::NotRegistered),
            ResultCode::UserUnknown => Err(Refusal::UnknownUser),
            _ => Err(Refusal::HssUnavailable),
        }
    }
}
