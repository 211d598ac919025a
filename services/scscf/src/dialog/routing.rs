//! Requests inside a dialog, and what their answers do to its record.

use std::sync::Arc;

use ims_cscf::{Answer, Editor, RETARGETED, Relay, async_trait};
use ims_identity::Impi;
use ims_sip::{HeaderName, Method, NameAddr, Request, Response, ServerTransaction, Status};
use ims_store::{Change, Revision, Swap};

use super::keeper::target;
use super::name_of;
use crate::Scscf;
use crate::record::{Call, End};
use crate::refusal::Refusal;
use crate::session::route::{DialogToken, Entry, top_route};
use crate::session::{drop_credentials, keep_inside};

/// Sees the responses to a request inside a dialog.
struct Follower {
    scscf: Arc<Scscf>,
    /// Whose records have the call.
    impis: Vec<Impi>,
    is_for_trunk: bool,
    /// The sender's target, if the request has replaced it in the records already.
    replaced: Option<String>,
}

impl Scscf {
    /// `request` has lost the Route with `token`.
    pub(crate) async fn continue_dialog(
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
        let source = transaction.flow().remote.ip();
        let sender = token.sender(&request);
        let is_from_far_end = sender.is_some();
        let is_from_trunk =
            self.cscf.is_trunk(source) || sender.is_some_and(|it| it.is_trunk && it.ip() == Some(source));
        let mut far_end = token.receiver(&request);
        impis.extend(token.owner(&self.cscf.domain));
        // With both users in this pool, the next pass would be ours too.
        while top_route(&request).is_some_and(|next| self.is_named_by(&next)) {
            let Some(Entry::Dialog(next)) = self.own_entry(&request)? else { return Err(Refusal::ForeignRoute) };
            impis.extend(next.owner(&self.cscf.domain));
            far_end = next.receiver(&request);
            request.headers_mut().remove_first_element(HeaderName::ROUTE);
            (passes, is_diverted) = (passes + 1, is_diverted || next.is_diverted);
        }
        // RFC 6665 §4.3: the subscriber may take its route set from a NOTIFY.
        if request.method() == Method::Notify {
            let own = transaction.request().headers().list(HeaderName::ROUTE).take(passes);
            own.for_each(|entry| request.headers_mut().prepend(HeaderName::RECORD_ROUTE, entry));
        }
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
        if is_from_trunk || !is_inside || far_end.as_ref().is_some_and(|it| it.is_trunk) {
            keep_inside(request.headers_mut());
        }
        let mut own = transaction.request().headers().list(HeaderName::ROUTE).take(passes).flat_map(NameAddr::parse);
        let is_retargeted = own.any(|entry| entry.uri().params().contains(RETARGETED));
        let hop = self.hop_in_dialog(&mut request, far_end.as_ref(), &impis, is_retargeted).await?;
        // RFC 3261 §12.2.2: a phone uses a new Contact at once, so its next request may overtake the response.
        let (moved, mut replaced) = (target(request.contacts()), None);
        if let Some(moved) = moved.filter(|_| is_target_refresh(&request) && is_from_far_end) {
            let refresh = |sender: &mut End, _: &mut End| {
                if sender.target != moved {
                    replaced = Some(std::mem::replace(&mut sender.target, moved.clone()));
                }
                true
            };
            self.follow_call(&impis, &request, refresh).await;
        }
        let relay = Relay::new(&self.cscf).with(self.hops.branch(request, hop));
        Ok(relay.with_editor(Follower { scscf: self.clone(), impis, is_for_trunk: is_from_trunk, replaced }).into())
    }

    /// Removes the request's call from each record. Most have no other, and are deleted without being read.
    async fn end_call(&self, impis: &[Impi], request: &Request) {
        let alone = Revision::named(name_of(request.call_id(), &request.from(), &request.to()));
        for impi in impis {
            match self.calls.swap(impi.as_str(), alone, Change::delete()).await {
                Ok(Swap::Done) => {}
                Ok(Swap::Conflict) => self.follow_call(std::slice::from_ref(impi), request, |_, _| false).await,
                Err(cause) => warn_of_stale_record(impi, cause.into()),
            }
        }
    }

    /// Changes the sender's and the receiver's end in each record of the request's call. `false` removes the call.
    async fn follow_call(&self, impis: &[Impi], request: &Request, mut change: impl FnMut(&mut End, &mut End) -> bool) {
        let mut follow =
            |call: &mut Call| call.ends_of(request).is_none_or(|(sender, receiver)| change(sender, receiver));
        for impi in impis {
            if let Err(cause) = self.change_calls(impi.as_str(), |calls| calls.retain_mut(&mut follow)).await {
                warn_of_stale_record(impi, cause);
            }
        }
    }
}

fn warn_of_stale_record(impi: &Impi, cause: Refusal) {
    tracing::warn!(peer = "state store", %impi, %cause, "a call's record stays as it was until --max-call-time");
}

fn is_target_refresh(request: &Request) -> bool {
    matches!(request.method(), Method::Invite | Method::Update)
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
        if is_over {
            return self.scscf.end_call(&std::mem::take(&mut self.impis), request).await;
        }
        let targets = match self.replaced.take_if(|_| status.is_final()) {
            _ if is_target_refresh(request) && status.is_success() => {
                (target(request.contacts()), target(response.contacts()))
            }
            // A refresh that is refused leaves the target as it was.
            Some(replaced) => (Some(replaced), None),
            None => return,
        };
        let follow = |sender: &mut End, receiver: &mut End| {
            for (end, target) in [(sender, &targets.0), (receiver, &targets.1)] {
                target.iter().for_each(|target| end.target.clone_from(target));
            }
            true
        };
        self.scscf.follow_call(&std::mem::take(&mut self.impis), request, follow).await;
    }
}
