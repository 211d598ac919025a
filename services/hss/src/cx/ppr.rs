//! PPR, the Push-Profile-Request (TS 29.228 §6.2.2). It carries the subscription as it is at delivery.

use ims_cx::PushProfileRequest;
use ims_cx::push::Request;
use ims_provisioning::subscription::{Digest, Subscription};

use crate::record::ProfileUpdate;

/// `None` if there is no longer anything to send.
pub fn decide(impi: &str, update: ProfileUpdate, served: &Subscription) -> Option<Request> {
    let registered = served.implicit_sets.iter().filter(|set| set.is_registered_by(impi));
    let ppr = PushProfileRequest {
        private_identity: impi.to_owned(),
        user_data: registered.map(|set| served.user_data(set)).collect(),
        digest: served.private_identity(impi)?.digest.as_ref().filter(|_| update.password).map(Digest::vector),
        reauthenticate: update.reauthenticate,
    };
    (!ppr.user_data.is_empty() || ppr.digest.is_some()).then_some(Request::PushProfile(ppr))
}
