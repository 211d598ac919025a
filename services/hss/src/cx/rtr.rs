//! RTR, the Registration-Termination-Request (TS 29.228 §6.1.3): whether one from the outbox still applies at delivery.

use ims_cx::push::Request;
use ims_cx::{DeregistrationReason, RegistrationTerminationRequest};
use ims_provisioning::subscription::{ImplicitSet, Registration, Subscription};

use crate::record::{Termination, TerminationCause};

/// `served` is the subscription, if it is still at the pool that the RTR is for. Returns the request, if it is still
/// needed, and the subscription to store before it is sent.
pub fn decide(
    impi: &str,
    termination: &Termination,
    served: Option<&Subscription>,
) -> (Option<Request>, Option<Subscription>) {
    let (mut reason, mut next) = (termination.reason(), None);
    // The phone may have registered at the pool again since the notice was stored. The RTR would end that registration
    // too, so either it is withdrawn or the HSS ends the registration as well.
    if let Some(served) = served {
        let sets = termination.impus.iter().filter_map(|impu| served.set_of(impu));
        let again: Vec<usize> = sets.filter(|&set| served.implicit_sets[set].is_registered_by(impi)).collect();
        let is_restorable = |set: &ImplicitSet| set.registration(impi).is_some_and(Registration::is_restorable);
        if !again.is_empty() {
            match termination.cause() {
                _ if reason == DeregistrationReason::RemoveScscf => return (None, None),
                TerminationCause::Move => return (None, None),
                // The SAR for a restorable registration is refused until the S-CSCF has ended the old one, so this
                // registration is a new one.
                _ if again.iter().all(|&set| is_restorable(&served.implicit_sets[set])) => return (None, None),
                // The new registration was legitimate, so the phone is told to register again.
                TerminationCause::Provisioning => reason = DeregistrationReason::ServerChange,
                TerminationCause::Operator => {}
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
