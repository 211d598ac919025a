//! Choosing the next hop for a request inside a dialog with a trunk or a server (RFC 3261 §12.2).

use std::net::IpAddr;

use ims_cscf::{FarEnd, Hop, host_and_port};
use ims_identity::Impi;
use ims_sip::{Method, Request, Uri};

use crate::Scscf;
use crate::refusal::Refusal;
use crate::session::route::Entry;

impl Scscf {
    /// `is_retargeted` is the P-CSCF's word that the Request-URI is not the far end's first Contact.
    pub(super) async fn hop_in_dialog(
        &self,
        request: &mut Request,
        far_end: Option<&FarEnd>,
        impis: &[Impi],
        is_retargeted: bool,
    ) -> Result<Hop, Refusal> {
        if is_retargeted {
            let stored = self.stored_target(request, impis).await;
            let stored = stored.as_deref().and_then(|target| Uri::parse(target).ok());
            match stored {
                Some(target) if host_and_port(&target) == host_and_port(&request.uri()) => request.set_uri(target),
                // These two are never refused, since the sender would not try again.
                Some(target) if matches!(request.method(), Method::Bye | Method::Ack) => request.set_uri(target),
                Some(_) => return Err(Refusal::ForeignTarget),
                // An early dialog and a subscription have no record, and the store may be unreachable.
                None => return send_to_first_address(request, far_end.ok_or(Refusal::ForeignTarget)?),
            }
        }
        Ok(match far_end {
            Some(far_end) => far_end.hop(&self.cscf, &self.hops, request).await,
            // The Request-URI is the sender's to choose, so it may lead only to a node that we know.
            None => Hop::Known,
        })
    }

    /// The far end's latest Contact, as the record of the call has it.
    async fn stored_target(&self, request: &Request, impis: &[Impi]) -> Option<String> {
        let mut calls = self.calls_of(impis.first()?).await.ok()?;
        let (_, receiver) = calls.iter_mut().find_map(|call| call.ends_of(request))?;
        receiver.is_direct().then(|| receiver.target.clone())
    }

    /// Whether this is the BYE of the trunk that the dialog began with, which need not be in the settings any more.
    pub(crate) fn is_bye_of_far_end(&self, request: &Request, source: IpAddr) -> bool {
        let is_source = |far_end: FarEnd| far_end.is_trunk && far_end.ip() == Some(source);
        request.method() == Method::Bye
            && request.to().tag().is_some()
            && matches!(self.own_entry(request), Ok(Some(Entry::Dialog(token))) if token.sender(request).is_some_and(is_source))
    }
}

/// The host that the phone wrote is replaced too, or a far end that is a proxy would send the request there.
fn send_to_first_address(request: &mut Request, far_end: &FarEnd) -> Result<Hop, Refusal> {
    let user = request.uri().user().map(|user| format!("{user}@")).unwrap_or_default();
    let target = format!("sip:{user}{}", far_end.address);
    request.set_uri(Uri::parse(&target).map_err(|_| Refusal::ForeignTarget)?);
    Ok(Hop::Peer(far_end.uri()))
}
