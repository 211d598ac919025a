//! Topology hiding (TS 24.229 §5.10.4): what names the inside of the network leaves it only as a token.
//!
//! P-CSCFs and the trunks that call in are outside. The setting decides whether we enter a registration or a trunk's
//! call. From then on the route decides, so that changing the setting breaks no registration and no dialog.

mod gate;
mod veil;

use ims_cscf::{Hop, Relay, TOKENIZED_BY, header, is_hidden};
use ims_sip::{HeaderName, Method, Request, Response, Uri};

pub use self::gate::{Gate, Outside};
pub use self::veil::Veil;
use crate::refusal::Refusal;
use crate::{Icscf, routes, trunk};

/// Whether the hop after us is one that we have hidden. The sender may have left out the entry that names us.
pub fn leads_inward(request: &Request) -> bool {
    let ends_with_us = request.to().tag().is_some() && routes(request).nth(1).is_none();
    routes(request).take(2).any(|hop| is_hidden(&hop)) || (ends_with_us && is_hidden(&request.uri()))
}

/// A NOTIFY that overtakes the 200 to its SUBSCRIBE makes the dialog (RFC 6665 §4.3).
fn is_recorded(request: &Request) -> bool {
    ims_cscf::starts_dialog(request) || request.method() == Method::Notify
}

impl Icscf {
    /// Puts the I-CSCFs on top of the Service-Route (§5.4.1.2.2).
    pub(crate) fn hide_registration(&self, response: &mut Response) {
        let is_redirection = response.status().code() / 100 == 3;
        let headers = response.headers_mut();
        if let Some(hidden) = veil::hidden_service_route(&self.cscf, headers) {
            headers.set(header::SERVICE_ROUTE, format_args!("<sip:{};lr>, {hidden}", self.common_name()));
        }
        if is_redirection {
            headers.remove(HeaderName::CONTACT);
        }
    }

    /// Opens the Request-URI and the hidden Route entries of a request from outside. Other entries led only to us.
    pub(crate) fn reveal(&self, request: &mut Request) -> Result<(), Refusal> {
        let hidden = routes(request).filter(is_hidden).map(|hop| veil::opened_route(&self.cscf, request, &hop));
        let inner = hidden.collect::<Option<Vec<_>>>().ok_or(Refusal::ForeignRoute)?;
        let headers = request.headers_mut();
        headers.remove(HeaderName::ROUTE);
        inner.iter().flat_map(|hops| hops.lines()).for_each(|hop| headers.append(HeaderName::ROUTE, hop));
        if is_hidden(&request.uri()) {
            let target = veil::opened_contact(&self.cscf, &request.uri()).ok_or(Refusal::ForeignRoute)?;
            request.set_uri(Uri::parse(&target).map_err(|_| Refusal::ForeignRoute)?);
        }
        Ok(())
    }

    /// Sends a request from outside to a pool, and hides what the responses show.
    pub(crate) fn enter(&self, pool: Hop, mut copy: Request, gate: Gate) -> Relay {
        let is_recorded = is_recorded(&copy);
        if is_recorded {
            gate.record(&mut copy);
        }
        let mut veil = Veil::new(&self.cscf);
        let relay = Relay::new(&self.cscf).editing(move |request, response| {
            veil.hide_response(request, response, is_recorded.then_some(&gate));
            if gate.outside == Outside::Trunk {
                trunk::outward(response.headers_mut());
            }
        });
        relay.with(self.hops.branch(copy, pool))
    }

    /// Sends a request out with the inside hidden, and gives the responses back what it came with.
    pub(crate) async fn leave(&self, mut copy: Request, gate: Gate) -> Relay {
        copy.headers_mut().remove_first_element(HeaderName::ROUTE);
        Veil::new(&self.cscf).hide_request(&mut copy);
        let is_recorded = is_recorded(&copy);
        if is_recorded {
            gate.record(&mut copy);
        }
        // The transaction remembers the Vias, so this one need not carry them.
        let (domain, token) = (&self.cscf.domain, u128::from_be_bytes(self.cscf.context.entropy.bytes()));
        let headers = copy.headers_mut();
        headers
            .set(HeaderName::VIA, format_args!("SIP/2.0/UDP {domain};branch=z9hG4bK{token:x};{TOKENIZED_BY}={domain}"));
        if gate.outside == Outside::Trunk {
            trunk::outward(headers);
        }

        let hop = match &gate.trunk {
            Some(trunk) => trunk.hop(&self.cscf, &self.hops, &copy).await,
            None => Hop::Known,
        };
        let relay = Relay::new(&self.cscf).editing(move |request, response| {
            ims_cscf::restore_vias(request, response);
            let headers = response.headers_mut();
            if headers.contains(HeaderName::RECORD_ROUTE) {
                let outer = if is_recorded { gate.hops_above(headers) } else { Vec::new() };
                let own = is_recorded.then_some(gate.entry.as_str());
                let route = outer.into_iter().chain(own).chain(request.headers().list(HeaderName::RECORD_ROUTE));
                let route = route.collect::<Vec<_>>().join(", ");
                veil::set_list(headers, HeaderName::RECORD_ROUTE, &route);
            }
            if gate.outside == Outside::Trunk {
                trunk::inward(headers);
            }
        });
        relay.with(self.hops.branch(copy, hop))
    }
}
