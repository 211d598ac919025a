//! Routing a SUBSCRIBE for the reg event to the S-CSCF that serves its user or holds its dialog (TS 24.229 §5.3.2.1).

use ims_cscf::{Location, Unanswered, header};
use ims_cx::UserAuthorizationType;
use ims_identity::Impu;
use ims_runtime::directory::Directory;
use ims_sip::{Method, Request, Response, proxy};

use crate::locate::Located;
use crate::refusal::Refusal;
use crate::reselection::MAX_POOLS;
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
        let is_hiding = self.settings.thig || thig::leads_inward(request);
        let gate = (is_hiding && is_initial).then(|| self.new_gate(request, Outside::Watcher));
        gate.iter().for_each(|gate| gate.record(&mut copy));
        let mut response = match is_initial {
            true => self.subscribe_at_assigned(request, copy, &directory).await?,
            false => {
                let pool = routes(&copy).take(1).chain([copy.uri()]).find_map(|it| ims_cscf::pool_of(&directory, &it));
                let pool = pool.ok_or(Refusal::NoSuchDialog)?;
                self.scscfs.send(copy, &pool.replicas).await?
            }
        };
        if is_hiding {
            Veil::new(&self.cscf).hide_response(request, &mut response, gate.as_ref());
        }
        Ok(proxy::relay(request, response))
    }

    /// A Service-Route counts for nothing here, since the user may have been moved.
    async fn subscribe_at_assigned(
        &self,
        request: &Request,
        mut copy: Request,
        directory: &Directory,
    ) -> Result<Response, Refusal> {
        let impu = Impu::parse(copy.uri().as_str()).map_err(|_| Refusal::UnknownUser)?;
        let user = match self.location_of(&impu, UserAuthorizationType::Registration).await {
            // Services for the unregistered state do not include the reg event.
            Ok(Location::Unassigned(_)) => return Err(Refusal::NotRegistered),
            decision => decision.ok().map(|location| (impu, location)),
        };
        let (located, mut dead) = (Located { user, params: String::new() }, Vec::new());
        while dead.len() < MAX_POOLS {
            let choice = self.next_pool(request, directory, &located, &dead).await?;
            if choice.unlocated.is_some() {
                choice.set_route(&mut copy, &located.params);
            }
            match self.send_to_pool(copy.clone(), choice.pool, choice.is_replaceable).await {
                Err(Unanswered::Silent) if choice.is_replaceable => dead.push(choice.pool),
                Err(Unanswered::Unavailable) if choice.yields_if_unavailable() => dead.push(choice.pool),
                outcome => return Ok(outcome?),
            }
        }
        Err(Refusal::ScscfSilent)
    }
}
