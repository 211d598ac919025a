//! Answers the restoration query, with which a P-CSCF that has lost its table asks for a user's bindings.

use ims_cscf::{header, restoration_query};
use ims_sip::{Request, Response};

use crate::location::{LocationService, RegisteredUser};
use crate::record::Binding;
use crate::route::Device;
use crate::{Config, Refusal, Result};

pub async fn answer_restoration_query(location: &LocationService, query: &Request) -> Result<Response> {
    let config = &location.config;
    // If the I-CSCF could not reach the HSS, it has left the Request-URI as it came.
    let (mut sets, mut outage) = (Vec::new(), None);
    for impu in config.cscf.identities_of(&query.uri()) {
        match location.sets_of(&impu).await {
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
    let now = config.now();
    let bindings =
        sets.iter().flat_map(|it| it.set.live_bindings(now).filter_map(|binding| describe(config, it, binding)));
    Ok(restoration_query::answer(query, bindings).with_header(header::REG_EVENT, "implied"))
}

fn describe(config: &Config, user: &RegisteredUser, binding: &Binding) -> Option<restoration_query::Binding> {
    let RegisteredUser { impi, set, .. } = user;
    Some(restoration_query::Binding {
        impi: impi.to_string(),
        registered_as: set.registered_as.clone(),
        public_identities: set.profile.identities().filter(|it| !it.barred).map(|it| it.identity.clone()).collect(),
        service_route: Device { impi: impi.clone(), contact: binding.id() }.service_route_by_icscf(&config.cscf.domain),
        contact: binding.address()?.uri().to_string(),
        path: binding.path.last()?.clone(),
        call_id: binding.call_id.clone(),
        cseq: binding.cseq,
        expires_at: binding.expires_at,
    })
}
