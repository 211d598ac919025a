//! Where a request goes once the caller's servers have had it: to the I-CSCF, or out by a trunk (TS 24.229 §5.4.3.2).

use ims_cscf::{Answer, Hop, Number, header};
use ims_sip::{HeaderName, Headers, Request, Uri};

use super::Pass;
use super::attempt::{self, Attempt};
use super::route::loose;
use crate::refusal::Refusal;

const MAX_TRUNKS: usize = 4;

impl Pass<'_> {
    pub(super) async fn send_onward(&self) -> Result<Answer, Refusal> {
        let (cscf, target) = (&self.scscf.cscf, self.request.uri());
        // Only a server can have left one.
        if self.request.headers().contains(HeaderName::ROUTE) {
            return Ok(self.relay(self.copy(self.caller.as_ref(), false), Hop::Routed).into());
        }
        let number = cscf.number_of(&target);
        let trunks = match (&number, target.host()) {
            (Some(number), _) => cscf.trunks_for_number(number),
            (None, Some(domain)) if !cscf.is_home(&target) => cscf.trunks_for_domain(domain),
            (None, _) => Vec::new(),
        };
        // The HSS does the work of ENUM. A 404 from the I-CSCF would not do, since it could be the callee's own.
        if trunks.is_empty() || self.scscf.hss.knows(cscf, &target).await? {
            return Ok(self.relay(self.copy(self.caller.as_ref(), true), Hop::Icscf).into());
        }

        let trunks: Vec<_> = trunks.into_iter().flat_map(Uri::parse).take(MAX_TRUNKS).collect();
        for (at, trunk) in trunks.iter().enumerate() {
            let mut relay = self.relay(self.copy_for_trunk(trunk, number.as_ref()), Hop::Routed);
            let (patience, is_last) = (self.scscf.settings.server_timeout, at + 1 == trunks.len());
            if is_last || attempt::watch(&mut relay, self.transaction, patience).await == Attempt::Taken {
                return Ok(relay.into());
            }
            tracing::info!(%trunk, "a trunk failed, and the next is tried");
        }
        Err(Refusal::UnknownUser)
    }

    fn copy_for_trunk(&self, trunk: &Uri<'_>, number: Option<&Number>) -> Request {
        let mut copy = self.copy(self.caller.as_ref(), false);
        // RFC 3261 §19.1.6
        let dialled = number.zip(trunk.host()).map(|(number, host)| {
            let (digits, port) = (number.as_str().replace('#', "%23"), trunk.port().map(|port| format!(":{port}")));
            format!("sip:{digits}@{host}{};user=phone", port.unwrap_or_default())
        });
        if let Some(uri) = dialled.as_deref().and_then(|uri| Uri::parse(uri).ok()) {
            copy.set_uri(uri);
        }
        copy.headers_mut().prepend(HeaderName::ROUTE, loose(trunk));
        keep_inside(copy.headers_mut());
        copy
    }
}

/// Removes what neither goes to a trunk nor is believed from one (TS 24.229 §4.4). The asserted identity passes, with
/// the caller's Privacy beside it.
pub fn keep_inside(headers: &mut Headers) {
    let names = [
        header::CELLULAR_NETWORK_INFO,
        header::P_ACCESS_NETWORK_INFO,
        header::P_CHARGING_FUNCTION_ADDRESSES,
        header::P_SERVED_USER,
    ];
    names.into_iter().for_each(|name| headers.remove(name));
}
