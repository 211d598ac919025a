//! User authorization (TS 29.228 §6.1.1.1): may this user register, and at which S-CSCF?

use ims_cx::{ResultCode, UserAuthorizationAnswer, UserAuthorizationRequest, UserAuthorizationType};
use ims_identity::Domain;
use ims_provisioning::subscription::{RegistrationState, Subscription};
use ims_runtime::UnixTime;

use super::user::User;
use crate::restoration;

pub fn decide(
    subscription: &Subscription,
    user: User,
    request: &UserAuthorizationRequest,
    home: &Domain,
    now: UnixTime,
) -> Result<UserAuthorizationAnswer, ResultCode> {
    let kind = UserAuthorizationType::try_from(request.r#type).map_err(|_| ResultCode::UnableToComply)?;
    let set = &subscription.implicit_sets[user.set];

    // A barred identity may register if its set has one that is not barred. An emergency registration is exempt from
    // barring and from the roaming check.
    if set.is_barred() && !request.emergency {
        return Err(ResultCode::AuthorizationRejected);
    }
    // A deregistration is allowed from any network.
    let is_exempt = request.emergency || kind == UserAuthorizationType::DeRegistration;
    if !is_exempt && !may_visit(subscription, &request.visited_network, home) {
        return Err(ResultCode::RoamingNotAllowed);
    }

    let assigned = |result: ResultCode| UserAuthorizationAnswer {
        result: result.into(),
        server_name: subscription.server_name.clone(),
        server_capabilities: None,
    };
    let to_be_chosen = |result: ResultCode| UserAuthorizationAnswer {
        result: result.into(),
        server_name: String::new(),
        server_capabilities: subscription.capabilities.clone(),
    };
    match kind {
        UserAuthorizationType::RegistrationAndCapabilities => Ok(to_be_chosen(ResultCode::Success)),
        UserAuthorizationType::Registration if subscription.server_name.is_empty() => {
            Ok(to_be_chosen(ResultCode::FirstRegistration))
        }
        // The S-CSCF may have been assigned for another identity of the subscription, or for a pending authentication.
        UserAuthorizationType::Registration => Ok(assigned(ResultCode::SubsequentRegistration)),
        UserAuthorizationType::DeRegistration => {
            let impi = &subscription.private_identities[user.private].impi;
            let pending = set.registration(impi).is_some_and(|registration| registration.authentication_pending);
            if set.state() == RegistrationState::NotRegistered && !pending {
                let server_name = restoration::server_just_left(subscription, now).unwrap_or_default().into();
                return Ok(UserAuthorizationAnswer { server_name, ..assigned(ResultCode::IdentityNotRegistered) });
            }
            Ok(assigned(ResultCode::Success))
        }
    }
}

fn may_visit(subscription: &Subscription, network: &str, home: &Domain) -> bool {
    subscription.visited_networks.is_empty()
        || network.eq_ignore_ascii_case(home.as_str())
        || subscription.visited_networks.iter().any(|allowed| network.eq_ignore_ascii_case(allowed))
}
