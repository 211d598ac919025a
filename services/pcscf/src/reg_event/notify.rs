//! Receives reg-event NOTIFYs, which end or shorten a registration, its flow and its SAs (TS 24.229 §5.2.4, §5.2.5.2).

use std::sync::Arc;
use std::time::Duration;

use ims_cscf::header::{self, IMPLIED_SUBSCRIPTION};
use ims_cscf::{Answer, Cscf};
use ims_runtime::UnixTime;
use ims_sip::{Channel, HeaderName, Params, Request, Response, Status};
use ims_store::{StoreError, Update};

use super::reginfo::{BadRegInfo, RegInfo};
use super::report::{DOUBT, ImpliedReport, ReportEffect};
use super::{implied, subscribe};
use crate::access::AccessSide;
use crate::phone::{AssociationKey, SaOwner};
use crate::refusal::Refusal;
use crate::stored::{Association, FlowToken};

/// Reginfo gives whole seconds, so a smaller difference does not count as shortening a registration.
const ROUNDING: Duration = Duration::from_secs(2);

pub struct Notifications {
    pub cscf: Cscf,
    pub access: Arc<AccessSide>,
}

impl Notifications {
    /// A NOTIFY of the implied subscription. An unknown registration gets 481: the NOTIFY may have overtaken its 200.
    pub async fn by_path(&self, request: &Request) -> Result<Answer, Refusal> {
        let path = request.uri();
        let token = FlowToken::in_uri(&self.cscf, &path).filter(FlowToken::is_from_path);
        // The parameter authenticates the sender: a phone knows its token, but never sees the parameter.
        let key = token.as_ref().and_then(FlowToken::association_key);
        let key = key.filter(|key| path.param(IMPLIED_SUBSCRIPTION) == Some(&implied::digest_of(&self.cscf, *key)));
        let (token, key) = token.zip(key).ok_or(Refusal::NoSubscription)?;
        let info = RegInfo::parse(request.body())?;

        let mut protected = None;
        if let AssociationKey::Ipsec(owner) = key {
            // Only the replica that holds the SAs can end them. With a Route, this was passed on already.
            let is_passed_on = request.headers().contains(HeaderName::ROUTE);
            if let Some(replica) = token.replica().filter(|_| !is_passed_on)
                && self.access.siblings.is_another_live(replica).await
            {
                return Ok(self.access.siblings.pass(request, replica).into());
            }
            if let Some(ipsec) = &self.access.ipsec {
                ipsec.check_resumed()?;
                // The SA sets are listed first, so that one that a concurrent 200 establishes is not ended.
                protected = Some((ipsec, owner, ipsec.established(owner)));
            }
        }

        let (report, now) = (ImpliedReport { path, token: &token, info: &info }, self.cscf.context.clock.now());
        let (device, ends_at, last_expiry) = match self.apply(&report, key, now).await? {
            ReportEffect::Applied { device, ends_at, last_expiry } => (device, ends_at, last_expiry),
            ReportEffect::Overtaken => return Ok(request.response(Status::OK).into()),
            ReportEffect::Unknown => return Err(Refusal::NoSubscription),
        };
        // No NOTIFY follows when a shortened registration expires, so its flow and SAs are shortened now.
        let is_meant = |flow: &FlowToken| flow.association_key() == Some(key) && flow.issued() <= token.issued();
        self.access.flows.end(device, ends_at, is_meant).await?;
        match protected {
            Some((ipsec, owner, sets)) if last_expiry <= now => ipsec.deregistered(owner, &sets).await?,
            Some((ipsec, owner, sets)) => ipsec.shortened(owner, &sets, last_expiry).await?,
            None => {}
        }
        Ok(request.response(Status::OK).into())
    }

    async fn apply(
        &self,
        report: &ImpliedReport<'_>,
        key: AssociationKey,
        now: UnixTime,
    ) -> Result<ReportEffect, StoreError> {
        for id in key.record_ids_in_order(report.token.listens_at().is_none()) {
            match self.access.associations.update(&id, now, |it| report.applied_to(it, &self.cscf, now)).await? {
                ReportEffect::Unknown => {}
                effect => return Ok(effect),
            }
        }
        Ok(ReportEffect::Unknown)
    }

    /// A NOTIFY within the dialog of a subscription.
    pub async fn in_dialog(&self, request: &Request) -> Result<Response, Refusal> {
        let id = request.uri().unescaped_user().and_then(|token| self.cscf.open(subscribe::PURPOSE, &token));
        let id = id.and_then(|id| String::from_utf8(id).ok()).ok_or(Refusal::NoSubscription)?;
        let dialog_id = request.to().tag().filter(|tag| *tag == request.call_id());
        let dialog_id = dialog_id.and_then(|id| u64::from_str_radix(id, 16).ok()).ok_or(Refusal::NoSubscription)?;
        let mut info = (!request.body().is_empty()).then(|| RegInfo::parse(request.body())).transpose()?;
        for contact in info.iter_mut().flat_map(|info| &mut info.contacts) {
            contact.path.take_if(|path| !FlowToken::in_route_entry(&self.cscf, path).is_some_and(|it| it.is_at(&id)));
        }
        let state = request.headers().get(header::SUBSCRIPTION_STATE).and_then(|it| Params::split(it).ok());
        let is_last = state.is_some_and(|(state, _)| state.trim().eq_ignore_ascii_case("terminated"));

        let (now, cseq) = (self.cscf.context.clock.now(), request.cseq().number);
        // Returns the association's expiry, whether it was shortened, and the device of a registration that has ended.
        let apply = |association: Option<Association>| {
            let mut association = association.unwrap_or_default().live(now);
            let Some(at) = association.index_of_subscription(dialog_id) else {
                // A 481 ends a subscription whose registration has gone from the table.
                return if is_last { Ok(Update::Keep(None)) } else { Err(Refusal::NoSubscription) };
            };
            let was_to_end_at = association.last_expiry().unwrap_or(now);
            let registration = &mut association.registrations[at];
            let Some(subscription) = registration.subscription.as_mut().filter(|it| it.remote_cseq < Some(cseq)) else {
                return Ok(Update::Keep(None));
            };
            subscription.remote_cseq = Some(cseq);
            match is_last {
                true => subscription.start_again(now, self.cscf.context.entropy.u64()),
                false => subscription.failures = 0,
            }
            info.iter().for_each(|info| registration.follow(info, now));
            let ended = Some(registration.device).filter(|_| registration.expiry() <= now);
            let is_in_doubt = registration.expiry_before_doubt != 0;
            let ends_at = association.last_expiry().unwrap_or(now);
            let is_shortened = !is_in_doubt && ends_at + ROUNDING < was_to_end_at;
            Ok(Update::Write(association.into_change(now), Some((ends_at, is_shortened, ended))))
        };
        // The SA sets are listed first, so that one that a concurrent 200 establishes is not ended.
        let protected = self.access.ipsec.as_ref().zip(SaOwner::parse(&id));
        let protected = protected.map(|(ipsec, owner)| (ipsec, owner, ipsec.established(owner)));
        let outcome = self.access.associations.table.update(&id, apply).await?;
        if let Some((_, _, Some(device))) = outcome {
            self.access.flows.end(device, now, |flow| flow.is_at(&id)).await?;
        }
        if let Some(((ipsec, owner, sets), (ends_at, is_shortened, _))) = protected.zip(outcome) {
            if ends_at <= now {
                ipsec.deregistered(owner, &sets).await?;
            } else if is_shortened {
                // The SAs are shortened now, because the association will have expired before the last NOTIFY.
                ipsec.shortened(owner, &sets, ends_at).await?;
            } else if ends_at <= now + DOUBT {
                tokio::spawn(close_unless_confirmed(self.access.clone(), owner, sets));
            }
        }
        Ok(request.response(Status::OK))
    }
}

/// Closes the SAs of a provisionally shortened registration, unless it is confirmed in time.
async fn close_unless_confirmed(access: Arc<AccessSide>, owner: SaOwner, sets: Vec<Channel>) -> Result<(), Refusal> {
    tokio::time::sleep(DOUBT).await;
    let has_ended = access.associations.at(AssociationKey::Ipsec(owner)).await?.last_expiry().is_none();
    match access.ipsec.as_ref().filter(|_| has_ended) {
        Some(ipsec) => ipsec.deregistered(owner, &sets).await,
        None => Ok(()),
    }
}

impl From<BadRegInfo> for Refusal {
    fn from(fault: BadRegInfo) -> Self {
        Self::BadRegInfo(fault.to_string())
    }
}
