//! Where a request goes once the caller's servers have had it: to the I-CSCF, to a server that its Request-URI names,
//! or out by a trunk (TS 24.229 §5.4.3.2).

use ims_cscf::{Answer, FarEnd, Hop, Number, header};
use ims_sip::{HeaderName, Headers, Request, Uri};

use super::Pass;
use super::attempt::{self, Attempt};
use super::route::{loose, top_route};
use crate::refusal::Refusal;

const MAX_TRUNKS: usize = 4;

impl Pass<'_> {
    pub(super) async fn send_onward(self) -> Result<Answer, Refusal> {
        let cscf = &self.scscf.cscf;
        // Only a server can have left one.
        if self.request.headers().contains(HeaderName::ROUTE) {
            let next = top_route(&self.request).and_then(|uri| FarEnd::at(&uri, false));
            return Ok(self.relay(self.copy_for_far_end(next), Hop::Routed).into());
        }
        let target = self.request.uri();
        if let Some(host) = target.host().filter(|_| !cscf.is_home(&target)).map(String::from) {
            return self.send_to_host(&host).await;
        }
        let number = cscf.number_of(&target);
        let trunks = number.as_ref().map(|number| cscf.trunks_for_number(number)).unwrap_or_default();
        // The HSS does the work of ENUM. A 404 from the I-CSCF would not do, since it could be the callee's own.
        if trunks.is_empty() || self.scscf.knows(&target).await? {
            return Ok(self.send_to_icscf());
        }
        self.break_out(trunks, number.as_ref()).await
    }

    /// For a Request-URI outside the home domain.
    async fn send_to_host(mut self, host: &str) -> Result<Answer, Refusal> {
        let (cscf, target) = (&self.scscf.cscf, self.request.uri());
        // A subscriber can have an identity in another domain.
        if self.scscf.knows(&target).await? {
            return Ok(self.send_to_icscf());
        }
        let (is_trunk, number) = (cscf.is_trunk_host(&target), cscf.number_at_other_host(&target));
        if (!is_trunk || number.is_none())
            && let Some(server) = self.server_named_by(&target).await
        {
            let hop = Hop::Peer(server.uri());
            return Ok(self.relay(self.copy_for_far_end(Some(server)), hop).into());
        }
        let by_domain = cscf.trunks_for_domain(host);
        if let Some(number) = number.filter(|_| by_domain.is_empty() || (is_trunk && !cscf.has_trunk_named_for(host))) {
            // An extension at another host is that host's, and not ours.
            let at_home = cscf.at_home(&target).filter(|_| cscf.settings.numbering.reachable(&number).is_some());
            if let Some(at_home) = at_home.as_deref().and_then(|uri| Uri::parse(uri).ok())
                && self.scscf.knows(&at_home).await?
            {
                self.request.set_uri(at_home);
                return Ok(self.send_to_icscf());
            }
            // Many gateways write a global number without its plus sign.
            for number in [Some(number.clone()), number.as_international().filter(|_| is_trunk)].iter().flatten() {
                let by_prefix = cscf.trunks_for_number(number);
                if !by_prefix.is_empty() {
                    return self.break_out(by_prefix, Some(number)).await;
                }
            }
        }
        if by_domain.is_empty() { Ok(self.send_to_icscf()) } else { self.break_out(by_domain, None).await }
    }

    fn send_to_icscf(&self) -> Answer {
        self.relay(self.copy(self.caller.as_ref(), true), Hop::Icscf).into()
    }

    async fn break_out(&self, trunks: Vec<&str>, number: Option<&Number>) -> Result<Answer, Refusal> {
        let trunks: Vec<_> = trunks.into_iter().flat_map(Uri::parse).take(MAX_TRUNKS).collect();
        for (at, trunk) in trunks.iter().enumerate() {
            let mut relay = self.relay(self.copy_for_trunk(trunk, number), Hop::Routed);
            let attempt = match at + 1 == trunks.len() {
                true => Attempt::Taken,
                false => attempt::watch(&mut relay, self.transaction, self.scscf.settings.server_timeout).await,
            };
            if attempt == Attempt::Taken {
                return Ok(relay.into());
            }
            tracing::warn!(peer = %trunk, cause = attempt.cause(), "a trunk failed, and the next is tried");
        }
        Err(Refusal::NoTrunk)
    }

    fn copy_for_trunk(&self, trunk: &Uri<'_>, number: Option<&Number>) -> Request {
        let mut copy = self.copy_for_far_end(FarEnd::at(trunk, true));
        let dialled = number.and_then(|number| ims_cscf::uri_for_trunk(&self.request.uri(), number, trunk));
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
