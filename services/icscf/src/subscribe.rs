//! Routing a SUBSCRIBE for the reg event to the S-CSCF that serves its user or holds its dialog (TS 24.229 §5.3.2.1).

use ims_cscf::header;
use ims_cx::{LocationInfoRequest, ResultCode};
use ims_identity::Impu;
use ims_runtime::directory::{Directory, Pool};
use ims_sip::{Method, Request, Response, proxy};

use crate::refusal::Refusal;
use crate::thig::{self, Outside, Veil};
use crate::{Icscf, routes};

pub fn is_for_reg_event(request: &Request) -> bool {
    let is_reg =
        |event: &str| event.split(';').next().is_some_and(|package| package.trim().eq_ignore_ascii_case("reg"));
    request.method() == Method::Subscribe && request.headers().list(header::EVENT).any(is_reg)
}

impl Icscf {
    pub(crate) async fn subscribe(&self, request: &Request) -> Result<Response, Refusal> {
        let mut copy = proxy::forward(request);
        self.reveal(&mut copy)?;
        let directory = self.cscf.current_directory();
        let is_initial = request.to().tag().is_none();
        let pool_at = |host: Option<&str>| host.and_then(|host| ims_cscf::pool_at(&directory, host));
        let pool = match pool_at(routes(&copy).next().and_then(|route| route.host())) {
            Some(pool) => pool,
            None if is_initial => self.locate(request, &directory).await?,
            None => pool_at(copy.uri().host()).ok_or(Refusal::NoSuchDialog)?,
        };

        let is_hiding = self.settings.thig || thig::leads_inward(request);
        let gate = (is_hiding && is_initial).then(|| self.new_gate(request, Outside::Watcher));
        gate.iter().for_each(|gate| gate.record(&mut copy));
        let mut response = self.scscfs.send(copy, &pool.replicas).await?;
        if is_hiding {
            Veil::new(&self.cscf).hide_response(request, &mut response, gate.as_ref());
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
