//! What a notice comes to, given the subscription as it is at delivery.

use ims_cx::push::Request;
use ims_cx::{DeregistrationReason, PushProfileRequest, RegistrationTerminationRequest};

use crate::model::notice::Kind;
use crate::model::{Cause, Digest, ImplicitSet, Notice, Registration, Subscription, Termination, Update};

/// The request, if there is still need of one, and what must be stored before it leaves.
pub fn decide(notice: &Notice, subscription: Option<&Subscription>) -> (Option<Request>, Option<Subscription>) {
    let served = subscription.filter(|subscription| subscription.server_name == notice.server_name);
    match &notice.kind {
        Some(Kind::Termination(termination)) => rtr(&notice.impi, termination, served),
        Some(Kind::Update(update)) => (served.and_then(|served| ppr(&notice.impi, *update, served)), None),
        None => (None, None),
    }
}

fn rtr(
    impi: &str,
    termination: &Termination,
    served: Option<&Subscription>,
) -> (Option<Request>, Option<Subscription>) {
    let (mut reason, mut next) = (termination.reason(), None);
    // The phone may have registered at the pool again since. The RTR ends that registration too, so the HSS must.
    if let Some(served) = served {
        let sets = termination.impus.iter().filter_map(|impu| served.set_of(impu));
        let again: Vec<usize> = sets.filter(|&set| served.implicit_sets[set].is_registered_by(impi)).collect();
        let is_restorable = |set: &ImplicitSet| set.registration(impi).is_some_and(Registration::is_restorable);
        if !again.is_empty() {
            match termination.cause() {
                _ if reason == DeregistrationReason::RemoveScscf => return (None, None),
                Cause::Move => return (None, None),
                // Its SAR was refused until the S-CSCF had ended the old one, so this registration is a new one.
                _ if again.iter().all(|&set| is_restorable(&served.implicit_sets[set])) => return (None, None),
                // It had the right to, and is told to do so once more.
                Cause::Provisioning => reason = DeregistrationReason::ServerChange,
                Cause::Order => {}
            }
            let next = next.insert(served.clone());
            again.into_iter().for_each(|set| next.implicit_sets[set].registrations.retain(|each| each.impi != impi));
            next.release_idle_server();
        }
    }
    let (private_identity, public_identities) = (impi.to_owned(), termination.impus.clone());
    let rtr = RegistrationTerminationRequest { private_identity, public_identities, reason: reason.into() };
    (Some(Request::RegistrationTermination(rtr)), next)
}

fn ppr(impi: &str, update: Update, served: &Subscription) -> Option<Request> {
    let registered = served.implicit_sets.iter().filter(|set| set.is_registered_by(impi));
    let ppr = PushProfileRequest {
        private_identity: impi.to_owned(),
        user_data: registered.map(|set| served.user_data(set)).collect(),
        digest: served.private_identity(impi)?.digest.as_ref().filter(|_| update.password).map(Digest::vector),
        reauthenticate: update.reauthenticate,
    };
    (!ppr.user_data.is_empty() || ppr.digest.is_some()).then_some(Request::PushProfile(ppr))
}
