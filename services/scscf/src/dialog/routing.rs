//! Requests inside a dialog, and what their answers do to its record.

use std::sync::Arc;

use ims_cscf::{Answer, Editor, Hop, Relay, async_trait};
use ims_sip::{HeaderName, Method, Request, Response, ServerTransaction, Status};

use super::Call;
use super::keeper::target;
use crate::Scscf;
use crate::refusal::Refusal;
use crate::session::route::{DialogToken, Entry, top_route};
use crate::session::{drop_credentials, keep_inside};

/// Sees the responses to a request inside a dialog.
struct Follower {
    scscf: Arc<Scscf>,
    /// Whose records have the call.
    impis: Vec<String>,
    is_for_trunk: bool,
}

impl Scscf {
    /// `request` has lost the Route with `token`.
    pub(crate) fn continue_dialog(
        self: &Arc<Self>,
        transaction: &ServerTransaction,
        mut request: Request,
        token: DialogToken,
    ) -> Result<Answer, Refusal> {
        let (mut impis, mut passes) = (Vec::new(), 1);
        // A BYE can only ever end a call.
        let is_over = |at| at <= self.cscf.context.clock.now().as_millis() && request.method() != Method::Bye;
        if token.ends_at.is_some_and(is_over) {
            return Err(Refusal::NoSuchDialog);
        }
        let mut is_diverted = token.is_diverted;
        impis.extend(token.impi);
        // With both users in this pool, the next pass would be ours too.
        while top_route(&request).is_some_and(|next| self.is_named_by(&next)) {
            let Some(Entry::Dialog(next)) = self.own_entry(&request)? else { return Err(Refusal::ForeignRoute) };
            impis.extend(next.impi);
            request.headers_mut().remove_first_element(HeaderName::ROUTE);
            (passes, is_diverted) = (passes + 1, is_diverted || next.is_diverted);
        }
        // RFC 6665 §4.3: the subscriber may take its route set from a NOTIFY.
        if request.method() == Method::Notify {
            let own = transaction.request().headers().list(HeaderName::ROUTE).take(passes);
            own.for_each(|entry| request.headers_mut().prepend(HeaderName::RECORD_ROUTE, entry));
        }
        let is_from_trunk = self.cscf.is_trunk(transaction.flow().remote.ip());
        let next = top_route(&request).unwrap_or(request.uri());
        let is_inside = match next.ip() {
            Some(ip) => !self.cscf.is_trunk(ip),
            None => ims_cscf::pool_of(&self.cscf.current_directory(), &next).is_some(),
        };
        if is_from_trunk && !is_diverted && next.ip().is_some_and(|ip| self.cscf.is_trunk(ip) && !self.cscf.trusts(ip))
        {
            return Err(Refusal::ForeignRoute);
        }
        // The ACK of a 2xx repeats the INVITE's credentials (RFC 3261 §13.2.2.4).
        drop_credentials(&mut request, self.cscf.domain.as_str());
        if is_from_trunk || !is_inside {
            keep_inside(request.headers_mut());
        }
        // The Request-URI is the sender's to choose, so it may lead only to a node that we know.
        let relay = Relay::new(&self.cscf).with(self.hops.branch(request, Hop::Known));
        Ok(relay.with_editor(Follower { scscf: self.clone(), impis, is_for_trunk: is_from_trunk }).into())
    }
}

#[async_trait]
impl Editor for Follower {
    async fn edit(&mut self, request: &Request, _: usize, response: &mut Response) {
        if self.is_for_trunk {
            keep_inside(response.headers_mut());
        }
        let status = response.status();
        // Any other failure may be of the sender's own making, to be rid of the record and keep the call.
        let is_gone = matches!(status.code(), 408 | 430 | 480 | 481 | 504);
        // RFC 3261 §15.1.1, RFC 5057 §5.1: a 481 ends only the usage that the request belongs to.
        let is_over = match request.method() {
            Method::Bye => status.is_success() || is_gone,
            Method::Invite | Method::Update => status == Status::CALL_DOES_NOT_EXIST,
            _ => false,
        };
        let is_refresh = matches!(request.method(), Method::Invite | Method::Update) && status.is_success();
        if !is_over && !is_refresh {
            return;
        }
        let targets = (target(request.contacts()), target(response.contacts()));
        let follow = |call: &mut Call| {
            let Some((sender, receiver)) = call.ends_of(request) else { return true };
            for (end, target) in [(sender, &targets.0), (receiver, &targets.1)] {
                target.iter().for_each(|target| end.target.clone_from(target));
            }
            !is_over
        };
        for impi in std::mem::take(&mut self.impis) {
            if let Err(cause) = self.scscf.change_calls(&impi, |calls| calls.retain_mut(follow)).await {
                tracing::warn!(impi, %cause, "a call's record stays as it was until --max-call-time");
            }
        }
    }
}
