//! The HSS's part in S-CSCF restoration (TS 23.380 §4): which restoration information is current, and when another
//! S-CSCF may take a user over.

use std::time::Duration;

use ims_cx::{Receipt, ResultCode, SubscriptionInfo};
use ims_provisioning::subscription::{ImplicitSet, Subscription};
use ims_runtime::UnixTime;

/// How long the SIP request behind a Cx request can be under way.
const TIMER_F: Duration = Duration::from_secs(32);

/// The revision that means "not registered". It is never 0, and it changes each time that a registration ends.
pub fn vacant_revision(subscription: &Subscription) -> u64 {
    subscription.history.as_ref().map_or(0, |history| history.ended) + 1
}

/// Advances the vacant revision if a registration has ended since `before`, and drops the reg-event subscriptions of
/// the sets that are no longer registered.
pub fn note_endings(subscription: &mut Subscription, before: &Subscription) {
    let count = |it: &Subscription| it.implicit_sets.iter().flat_map(ImplicitSet::registered_by).count();
    if count(subscription) < count(before) {
        subscription.history.get_or_insert_default().ended += 1;
    }
    for set in subscription.implicit_sets.iter_mut().filter(|set| set.registered_by().next().is_none()) {
        set.subscription_info = None;
    }
}

/// Refuses a request for a REGISTER that a later one has overtaken. A pool that was stalled may send one after the
/// phone has registered at another pool.
pub fn check_order(subscription: &Subscription, receipt: Option<Receipt>) -> Result<(), ResultCode> {
    let last = subscription.history.as_ref().and_then(|history| history.receipt);
    let is_overtaken = receipt.zip(last).is_some_and(|(own, last)| own.is_overtaken_by(&last));
    if is_overtaken { Err(ResultCode::Overtaken) } else { Ok(()) }
}

pub fn note_departure(subscription: &mut Subscription, server_name: &str, now: UnixTime) {
    let history = subscription.history.get_or_insert_default();
    (history.left_server, history.left_until) = (server_name.into(), (now + TIMER_F).as_millis());
}

/// The S-CSCF at which the user has just deregistered. A retransmission of that REGISTER is still routed there.
pub fn server_just_left(subscription: &Subscription, now: UnixTime) -> Option<&str> {
    subscription.history.as_ref().filter(|it| it.left_until > now.as_millis()).map(|it| it.left_server.as_str())
}

pub fn allow_reassignment(subscription: &mut Subscription, now: UnixTime) {
    if !subscription.server_name.is_empty() {
        subscription.history.get_or_insert_default().reassignable_until = (now + TIMER_F).as_millis();
    }
}

pub fn is_reassignable(subscription: &Subscription, now: UnixTime) -> bool {
    !subscription.server_name.is_empty()
        && subscription.history.as_ref().is_some_and(|it| it.reassignable_until > now.as_millis())
}

pub fn assign(subscription: &mut Subscription, server_name: &str) {
    if subscription.server_name != server_name {
        subscription.server_name = server_name.into();
        subscription.history.iter_mut().for_each(|history| history.reassignable_until = 0);
    }
}

pub fn keep_reg_event_subscriptions(set: &mut ImplicitSet, info: &SubscriptionInfo) {
    if set.subscription_info.as_ref().is_none_or(|kept| kept.as_of < info.as_of) {
        set.subscription_info = Some(info.clone());
    }
}
