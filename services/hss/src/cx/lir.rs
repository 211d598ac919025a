//! Location information (TS 29.228 §6.1.4.1): which S-CSCF serves this public identity?

use ims_cx::{LocationInfoAnswer, LocationInfoRequest, ResultCode, UserAuthorizationType};

use crate::model::Subscription;
use crate::wire::RegistrationState;

/// `set` is the index of the implicit set that the request's identity is in.
pub fn decide(
    subscription: &Subscription,
    set: usize,
    request: &LocationInfoRequest,
) -> Result<LocationInfoAnswer, ResultCode> {
    let to_be_chosen = |result: ResultCode| LocationInfoAnswer {
        result: result.into(),
        server_name: String::new(),
        server_capabilities: subscription.capabilities.clone(),
    };
    if request.r#type() == UserAuthorizationType::RegistrationAndCapabilities {
        return Ok(to_be_chosen(ResultCode::Success));
    }
    // A request made on the user's behalf needs an S-CSCF whether or not the user is registered.
    if subscription.implicit_sets[set].state() == RegistrationState::NotRegistered && !request.originating {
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
