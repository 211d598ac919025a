//! Routing of requests inside a dialog (RFC 3261 §12.2), and what their responses do to the stored call.

use std::net::IpAddr;
use std::sync::Arc;

use ims_cscf::{Answer, Editor, FarEnd, Hop, Hops, RETARGETED, Relay, async_trait, host_and_port};
use ims_identity::Impi;
use ims_sip::{HeaderName, Method, NameAddr, Request, Response, ServerTransaction, Status, Uri};
use ims_store::{Change, Revision, Swap};

use super::calls::{CallRecords, dialog_id, remote_target};
use crate::authentication::drop_credentials;
use crate::record::{Call, Party};
use crate::route::{DialogToken, OwnRoute, Routes, top_route};
use crate::screening::screen_for_trunk;
use crate::{Config, Refusal, Result};

/// Sees the responses to a request inside a dialog.
struct ResponseTracker {
    records: Arc<CallRecords>,
    /// Whose records have the call.
    impis: Vec<Impi>,
    is_for_trunk: bool,
    /// The sender's target, if the request has replaced it in the records already.
    replaced: Option<String>,
}

pub struct DialogRouter {
    pub config: Arc<Config>,
    pub routes: Routes,
    pub hops: Hops,
    pub calls: Arc<CallRecords>,
}

impl DialogRouter {
    /// Our Route entry, which held `token`, has been removed from `request`.
    pub async fn route(
        &self,
        transaction: &ServerTransaction,
        mut request: Request,
        token: DialogToken,
    ) -> Result<Answer> {
        let (cscf, mut impis, mut own_hops) = (&self.config.cscf, Vec::new(), 1);
        // An expired token is still accepted for a BYE, which can only end a call.
        let is_over = |at| at <= self.config.now().as_millis() && request.method() != Method::Bye;
        if token.ends_at.is_some_and(is_over) {
            return Err(Refusal::NoSuchDialog);
        }
        let mut is_diverted = token.is_diverted;
        let source = transaction.flow().remote.ip();
        let sender = token.sender(&request);
        let is_from_far_end = sender.is_some();
        let is_from_trunk = cscf.is_trunk(source) || sender.is_some_and(|it| it.is_trunk && it.ip() == Some(source));
        let mut far_end = token.receiver(&request);
        impis.extend(token.owner(&cscf.domain));
        // If both users are in this pool, the next Route entry is ours too.
        while top_route(&request).is_some_and(|next| self.routes.is_named_by(&next)) {
            let Some(OwnRoute::Dialog(next)) = self.routes.own_route(&request)? else {
                return Err(Refusal::ForeignRoute);
            };
            impis.extend(next.owner(&cscf.domain));
            far_end = next.receiver(&request);
            request.headers_mut().remove_first_element(HeaderName::ROUTE);
            (own_hops, is_diverted) = (own_hops + 1, is_diverted || next.is_diverted);
        }
        // RFC 6665 §4.3: the subscriber may take its route set from a NOTIFY.
        if request.method() == Method::Notify {
            let own = transaction.request().headers().list(HeaderName::ROUTE).take(own_hops);
            own.for_each(|entry| request.headers_mut().prepend(HeaderName::RECORD_ROUTE, entry));
        }
        let next = top_route(&request).unwrap_or(request.uri());
        let is_inside = match next.ip() {
            Some(ip) => !cscf.is_trunk(ip),
            None => ims_cscf::pool_of(&cscf.current_directory(), &next).is_some(),
        };
        if is_from_trunk && !is_diverted && next.ip().is_some_and(|ip| cscf.is_trunk(ip) && !cscf.trusts(ip)) {
            return Err(Refusal::ForeignRoute);
        }
        // The ACK of a 2xx repeats the INVITE's credentials (RFC 3261 §13.2.2.4).
        drop_credentials(&mut request, cscf.domain.as_str());
        if is_from_trunk || !is_inside || far_end.as_ref().is_some_and(|it| it.is_trunk) {
            screen_for_trunk(request.headers_mut());
        }
        let mut own = transaction.request().headers().list(HeaderName::ROUTE).take(own_hops).flat_map(NameAddr::parse);
        let is_retargeted = own.any(|entry| entry.uri().params().contains(RETARGETED));
        let hop = self.hop_in_dialog(&mut request, far_end.as_ref(), &impis, is_retargeted).await?;
        // RFC 3261 §12.2.2: a phone uses a new Contact at once, so its next request may overtake the response.
        let (moved, mut replaced) = (remote_target(request.contacts()), None);
        if let Some(moved) = moved.filter(|_| is_target_refresh(&request) && is_from_far_end) {
            let refresh = |sender: &mut Party, _: &mut Party| {
                if sender.target != moved {
                    replaced = Some(std::mem::replace(&mut sender.target, moved.clone()));
                }
                true
            };
            update_call(&self.calls, &impis, &request, refresh).await;
        }
        let tracker = ResponseTracker { records: self.calls.clone(), impis, is_for_trunk: is_from_trunk, replaced };
        Ok(Relay::new(cscf).with(self.hops.branch(request, hop)).with_editor(tracker).into())
    }

    /// `is_retargeted` says that the P-CSCF found that the Request-URI is not the far end's first Contact.
    async fn hop_in_dialog(
        &self,
        request: &mut Request,
        far_end: Option<&FarEnd>,
        impis: &[Impi],
        is_retargeted: bool,
    ) -> Result<Hop> {
        if is_retargeted {
            let stored = self.stored_target(request, impis).await;
            let stored = stored.as_deref().and_then(|target| Uri::parse(target).ok());
            match stored {
                Some(target) if host_and_port(&target) == host_and_port(&request.uri()) => request.set_uri(target),
                // A BYE or an ACK is never refused, since the sender would not send it again.
                Some(target) if matches!(request.method(), Method::Bye | Method::Ack) => request.set_uri(target),
                Some(_) => return Err(Refusal::ForeignTarget),
                // An early dialog and a subscription have no record, and the store may be unreachable.
                None => return send_to_first_address(request, far_end.ok_or(Refusal::ForeignTarget)?),
            }
        }
        Ok(match far_end {
            Some(far_end) => far_end.hop(&self.config.cscf, &self.hops, request).await,
            // The Request-URI is the sender's to choose, so it may lead only to a node that we know.
            None => Hop::Known,
        })
    }

    /// The far end's latest Contact, as the record of the call has it.
    async fn stored_target(&self, request: &Request, impis: &[Impi]) -> Option<String> {
        let mut calls = self.calls.of(impis.first()?).await.ok()?;
        let (_, receiver) = calls.iter_mut().find_map(|call| call.parties_of(request))?;
        receiver.is_direct().then(|| receiver.target.clone())
    }

    /// Whether this is the BYE of the trunk that the dialog began with, which need not be in the settings any more.
    pub fn is_bye_of_far_end(&self, request: &Request, source: IpAddr) -> bool {
        let is_source = |far_end: FarEnd| far_end.is_trunk && far_end.ip() == Some(source);
        request.method() == Method::Bye
            && request.to().tag().is_some()
            && matches!(self.routes.own_route(request), Ok(Some(OwnRoute::Dialog(token))) if token.sender(request).is_some_and(is_source))
    }
}

/// The host that the phone wrote is replaced too, or a far end that is a proxy would send the request there.
fn send_to_first_address(request: &mut Request, far_end: &FarEnd) -> Result<Hop> {
    let user = request.uri().user().map(|user| format!("{user}@")).unwrap_or_default();
    let target = format!("sip:{user}{}", far_end.address);
    request.set_uri(Uri::parse(&target).map_err(|_| Refusal::ForeignTarget)?);
    Ok(Hop::Peer(far_end.uri()))
}

/// Removes the request's call from each record. Most have no other, and are deleted without being read.
async fn end_call(records: &CallRecords, impis: &[Impi], request: &Request) {
    let alone = Revision::named(dialog_id(request.call_id(), &request.from(), &request.to()));
    for impi in impis {
        match records.table.swap(impi.as_str(), alone, Change::delete()).await {
            Ok(Swap::Done) => {}
            Ok(Swap::Conflict) => update_call(records, std::slice::from_ref(impi), request, |_, _| false).await,
            Err(cause) => warn_of_stale_record(impi, cause.into()),
        }
    }
}

/// Changes the sender and the receiver in each record of the request's call. `false` removes the call.
async fn update_call(
    records: &CallRecords,
    impis: &[Impi],
    request: &Request,
    mut change: impl FnMut(&mut Party, &mut Party) -> bool,
) {
    let mut follow =
        |call: &mut Call| call.parties_of(request).is_none_or(|(sender, receiver)| change(sender, receiver));
    for impi in impis {
        if let Err(cause) = records.change(impi.as_str(), |calls| calls.retain_mut(&mut follow)).await {
            warn_of_stale_record(impi, cause);
        }
    }
}

fn warn_of_stale_record(impi: &Impi, cause: Refusal) {
    tracing::warn!(peer = "state store", %impi, %cause, "a call's record could not be updated, and remains until --max-call-time");
}

fn is_target_refresh(request: &Request) -> bool {
    matches!(request.method(), Method::Invite | Method::Update)
}

#[async_trait]
impl Editor for ResponseTracker {
    async fn edit(&mut self, request: &Request, _: usize, response: &mut Response) {
        if self.is_for_trunk {
            screen_for_trunk(response.headers_mut());
        }
        let status = response.status();
        // The sender could provoke any other failure, in order to remove the record and keep the call.
        let is_gone = matches!(status.code(), 408 | 430 | 480 | 481 | 504);
        // RFC 3261 §15.1.1, RFC 5057 §5.1: a 481 ends only the usage that the request belongs to.
        let is_over = match request.method() {
            Method::Bye => status.is_success() || is_gone,
            Method::Invite | Method::Update => status == Status::CALL_DOES_NOT_EXIST,
            _ => false,
        };
        if is_over {
            return end_call(&self.records, &std::mem::take(&mut self.impis), request).await;
        }
        let targets = match self.replaced.take_if(|_| status.is_final()) {
            _ if is_target_refresh(request) && status.is_success() => {
                (remote_target(request.contacts()), remote_target(response.contacts()))
            }
            // A refresh that is refused leaves the target as it was.
            Some(replaced) => (Some(replaced), None),
            None => return,
        };
        let follow = |sender: &mut Party, receiver: &mut Party| {
            for (party, target) in [(sender, &targets.0), (receiver, &targets.1)] {
                target.iter().for_each(|target| party.target.clone_from(target));
            }
            true
        };
        update_call(&self.records, &std::mem::take(&mut self.impis), request, follow).await;
    }
}
