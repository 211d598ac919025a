//! Answering a P-CSCF that has lost its table: see [`ims_cscf::recall`].

use std::sync::Arc;

use ims_cscf::{header, recall};
use ims_sip::{Request, Response};

use super::route::Device;
use crate::Scscf;
use crate::lookup::Registered;
use crate::record::Binding;
use crate::refusal::Refusal;

impl Scscf {
    pub(super) async fn recall(self: &Arc<Self>, question: &Request, is_genuine: bool) -> Result<Response, Refusal> {
        if !is_genuine {
            return Err(Refusal::NotAWatcher);
        }
        // Without its HSS, the I-CSCF has left the Request-URI as it came.
        let (mut sets, mut outage) = (Vec::new(), None);
        for impu in self.cscf.identities_of(&question.uri()) {
            match self.sets_of(&impu).await {
                Ok(found) if found.is_empty() => {}
                Ok(found) => {
                    (sets, outage) = (found, None);
                    break;
                }
                Err(refusal @ Refusal::HssUnavailable(_)) => outage = Some(refusal),
                Err(refusal) => return Err(refusal),
            }
        }
        outage.map_or(Ok(()), Err)?;
        let now = self.cscf.context.clock.now();
        let bindings =
            sets.iter().flat_map(|it| it.set.live_bindings(now).filter_map(|binding| self.recalled(it, binding)));
        Ok(recall::answer(question, bindings).with_header(header::REG_EVENT, "implied"))
    }

    fn recalled(&self, Registered { impi, set, .. }: &Registered, binding: &Binding) -> Option<recall::Binding> {
        Some(recall::Binding {
            impi: impi.to_string(),
            registered_as: set.registered_as.clone(),
            public_identities: set.profile.identities().filter(|it| !it.barred).map(|it| it.identity.clone()).collect(),
            service_route: Device { impi: impi.clone(), contact: binding.id() }
                .service_route_by_icscf(&self.cscf.domain),
            contact: binding.address()?.uri().to_string(),
            path: binding.path.last()?.clone(),
            call_id: binding.call_id.clone(),
            cseq: binding.cseq,
            expires_at: binding.expires_at,
        })
    }
}
