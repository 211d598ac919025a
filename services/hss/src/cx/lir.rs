//! Location information (TS 29.228 §6.1.4.1): which S-CSCF serves this public identity?

use ims_cx::{LocationInfoAnswer, LocationInfoRequest, ResultCode, UserAuthorizationType};
use ims_provisioning::subscription::{RegistrationState, Subscription};

/// `key` is that of the subscription's public identity that the request is about.
pub fn decide(
    subscription: &Subscription,
    key: &str,
    request: &LocationInfoRequest,
) -> Result<LocationInfoAnswer, ResultCode> {
    let (set, public) = subscription.public_identity(key).ok_or(ResultCode::UserUnknown)?;
    let to_be_chosen = |result: ResultCode| LocationInfoAnswer {
        result: result.into(),
        server_name: String::new(),
        server_capabilities: subscription.capabilities.clone(),
    };
    if request.r#type() == UserAuthorizationType::RegistrationAndCapabilities {
        return Ok(to_be_chosen(ResultCode::Success));
    }
    // A request made on the user's behalf needs an S-CSCF whether or not the user is registered, and so do services.
    let has_services = subscription.serves_unregistered(public);
    let state = subscription.implicit_sets[set].state();
    if state == RegistrationState::NotRegistered && !request.originating && !has_services {
        return Err(ResultCode::IdentityNotRegistered);
    }
    if subscription.server_name.is_empty() {
        return Ok(to_be_chosen(ResultCode::UnregisteredService));
    }
    Ok(LocationInfoAnswer {
        result: ResultCode::Success.into(),
        server_name: subscription.server_name.clone(),
        server_capabilities: None,
    })
}
