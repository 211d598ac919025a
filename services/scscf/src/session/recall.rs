//! Answering a P-CSCF that has lost its table: see [`ims_cscf::recall`].

use std::sync::Arc;

use ims_cscf::recall;
use ims_sip::{Request, Response};

use super::route::Device;
use crate::Scscf;
use crate::record::{Binding, Registration};
use crate::refusal::Refusal;

impl Scscf {
    pub(super) async fn recall(self: &Arc<Self>, question: &Request, is_genuine: bool) -> Result<Response, Refusal> {
        if !is_genuine {
            return Err(Refusal::NotAWatcher);
        }
        // The I-CSCF has put the identity as the HSS spells it.
        let impu = self.cscf.identities_of(&question.uri()).into_iter().next().ok_or(Refusal::UnknownUser)?;
        let (sets, now) = (self.sets_of(&impu).await?, self.cscf.context.clock.now());
        let bindings =
            sets.iter().flat_map(|(impi, set)| set.live_bindings(now).filter_map(|it| self.recalled(impi, set, it)));
        Ok(recall::answer(question, bindings))
    }

    fn recalled(&self, impi: &str, set: &Registration, binding: &Binding) -> Option<recall::Binding> {
        Some(recall::Binding {
            impi: impi.into(),
            registered_as: set.registered_as.clone(),
            public_identities: set.profile.identities().filter(|it| !it.barred).map(|it| it.identity.clone()).collect(),
            service_route: self.service_route_by_icscf(&Device { impi: impi.into(), contact: binding.id() }),
            contact: binding.address()?.uri().to_string(),
            path: binding.path.last()?.clone(),
            call_id: binding.call_id.clone(),
            cseq: binding.cseq,
            expires_at: binding.expires_at,
        })
    }
}
