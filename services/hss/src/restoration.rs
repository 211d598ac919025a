//! The HSS's part in S-CSCF restoration (TS 23.380 §4): which copy is the present one, and who may take a user over.

use std::time::Duration;

use ims_cx::{Receipt, RestorationInfo, ResultCode, SubscriptionInfo};
use ims_runtime::UnixTime;

use crate::model::{ImplicitSet, Registration, Subscription};

/// Timer F: how long the SIP request behind a Cx request can be under way.
const TRANSACTION: Duration = Duration::from_secs(32);

impl Subscription {
    /// Stands for "not registered". It is never 0, and never the same after a registration has come and gone.
    pub fn vacant_revision(&self) -> u64 {
        self.history.as_ref().map_or(0, |history| history.ended) + 1
    }

    /// Takes note of the registrations that `before` had and this has not.
    pub fn note_endings(&mut self, before: &Self) {
        let count = |it: &Self| it.implicit_sets.iter().flat_map(ImplicitSet::registered_by).count();
        if count(self) < count(before) {
            self.history.get_or_insert_default().ended += 1;
        }
        for set in self.implicit_sets.iter_mut().filter(|set| set.registered_by().next().is_none()) {
            set.subscription_info = None;
        }
    }

    /// A pool that was frozen knows nothing of what the phone has done at another meanwhile.
    pub fn check_order(&self, receipt: Option<Receipt>) -> Result<(), ResultCode> {
        let last = self.history.as_ref().and_then(|history| history.receipt);
        let is_overtaken = receipt.zip(last).is_some_and(|(own, last)| own.is_overtaken_by(&last));
        if is_overtaken { Err(ResultCode::Overtaken) } else { Ok(()) }
    }

    pub fn note_departure(&mut self, server_name: &str, now: UnixTime) {
        let history = self.history.get_or_insert_default();
        (history.left_server, history.left_until) = (server_name.into(), (now + TRANSACTION).as_millis());
    }

    /// The S-CSCF that may still be asked for its answer to the user's last deregistration.
    pub fn server_just_left(&self, now: UnixTime) -> Option<&str> {
        self.history.as_ref().filter(|it| it.left_until > now.as_millis()).map(|it| it.left_server.as_str())
    }

    pub fn allow_reassignment(&mut self, now: UnixTime) {
        if !self.server_name.is_empty() {
            self.history.get_or_insert_default().reassignable_until = (now + TRANSACTION).as_millis();
        }
    }

    pub fn is_reassignable(&self, now: UnixTime) -> bool {
        !self.server_name.is_empty() && self.history.as_ref().is_some_and(|it| it.reassignable_until > now.as_millis())
    }

    pub fn assign(&mut self, server_name: &str) {
        if self.server_name != server_name {
            self.server_name = server_name.into();
            self.history.iter_mut().for_each(|history| history.reassignable_until = 0);
        }
    }
}

impl ImplicitSet {
    pub fn restoration_info(&self, impi: &str) -> Option<&RestorationInfo> {
        self.registration(impi)?.restoration_info.as_ref()
    }

    pub fn keep_subscriptions(&mut self, info: &SubscriptionInfo) {
        if self.subscription_info.as_ref().is_none_or(|kept| kept.as_of < info.as_of) {
            self.subscription_info = Some(info.clone());
        }
    }
}

impl Registration {
    pub fn is_restorable(&self) -> bool {
        self.restoration_info.as_ref().is_some_and(|info| info.restorable)
    }
}
