//! Server assignment (TS 29.228 §6.1.2.1): the changes of registration state, and the profile that goes with them.

use ims_cx::ServerAssignmentType as Type;
use ims_cx::{RestorationGroup, ResultCode, ServerAssignmentAnswer, ServerAssignmentRequest};
use ims_provisioning::subscription::{ImplicitSet, RegistrationState, Subscription};
use ims_runtime::UnixTime;
use prost::Message;

use super::decision::{Decision, check_server_name};
use super::user::SarIdentities;
use crate::restoration;

/// Restoration information is read with every request for the subscription, so its size is limited.
const MAX_RESTORATION_INFO: usize = 128 << 10;

pub fn decide(
    subscription: &Subscription,
    named: SarIdentities,
    request: &ServerAssignmentRequest,
    now: UnixTime,
) -> Result<Decision<ServerAssignmentAnswer>, ResultCode> {
    let kind = Type::try_from(request.r#type).map_err(|_| ResultCode::UnableToComply)?;
    check_server_name(&request.server_name)?;
    restoration::check_order(subscription, request.receipt)?;

    // §8.1.2: a late request from a former S-CSCF must not change the state at the present one.
    let may_take_over = follows_sip_request(kind, request) && restoration::is_reassignable(subscription, now);
    if !subscription.server_name.is_empty() && subscription.server_name != request.server_name && !may_take_over {
        let result =
            if kind == Type::NoAssignment { ResultCode::UnableToComply } else { ResultCode::IdentityAlreadyRegistered };
        let server_name = subscription.server_name.clone();
        let answer = ServerAssignmentAnswer { result: result.into(), server_name, ..Default::default() };
        return Ok(Decision { answer, next: None });
    }

    let impi = named.private.map(|index| subscription.private_identities[index].impi.as_str());
    if let Some((impi, set)) = impi.zip(named.set.map(|index| &subscription.implicit_sets[index]))
        && !condition_holds(subscription, set, impi, request)
    {
        let answer = answer(subscription, Some(set), ResultCode::ErrorInAssignmentType, true);
        return Ok(Decision { answer: with_restoration_info(answer, set, Some(impi)), next: None });
    }

    let mut next = subscription.clone();
    let result = match (kind, impi, named.set.map(|index| &mut next.implicit_sets[index])) {
        (Type::NoAssignment, _, Some(set)) if !subscription.server_name.is_empty() => {
            match &request.subscription_info {
                Some(info) if info.encoded_len() > MAX_RESTORATION_INFO => return Err(ResultCode::UnableToComply),
                Some(info) => restoration::keep_reg_event_subscriptions(set, info),
                None => {}
            }
            ResultCode::Success
        }
        (Type::NoAssignment, _, Some(_)) => {
            let has_just_left = restoration::server_just_left(subscription, now).is_some();
            let result = ResultCode::UnableToComply.into();
            let answer = ServerAssignmentAnswer { result, has_just_left, ..Default::default() };
            return Ok(Decision { answer, next: None });
        }
        (Type::Registration | Type::ReRegistration, Some(impi), Some(set)) => register(set, impi, request)?,
        (Type::UnregisteredUser, _, Some(set)) => serve_unregistered(set),
        (Type::AuthenticationFailure | Type::AuthenticationTimeout, Some(impi), Some(set)) => {
            set.change_registration(impi, |registration| registration.authentication_pending = false);
            ResultCode::Success
        }
        (_, _, Some(set)) if is_deregistration(kind) => {
            deregister(set, impi, kind)?;
            ResultCode::Success
        }
        (_, Some(impi), None) if is_deregistration(kind) => {
            for set in next.implicit_sets.iter_mut().filter(|set| set.admits(impi)) {
                deregister(set, Some(impi), kind)?;
            }
            ResultCode::Success
        }
        // The request lacks an identity that its type needs.
        _ => return Err(ResultCode::UnableToComply),
    };
    restoration::assign(&mut next, &request.server_name);
    next.release_idle_server();
    if request.receipt.is_some() {
        next.history.get_or_insert_default().receipt = request.receipt;
    }
    if matches!(kind, Type::UserDeregistration | Type::UserDeregistrationStoreServerName) {
        restoration::note_departure(&mut next, &request.server_name, now);
    }

    let name_dropped = keeps_server_name(kind) && next.server_name.is_empty();
    let result = if name_dropped { ResultCode::SuccessServerNameNotStored } else { result };
    let set = named.set.map(|index| &next.implicit_sets[index]);
    let has_profile = fetches_profile(kind) && !request.user_data_already_available;
    let mut answer = answer(&next, set, result, has_profile);
    let wants_restoration_info = kind == Type::NoAssignment || result == ResultCode::ErrorInAssignmentType;
    if let Some(set) = set.filter(|_| has_profile && wants_restoration_info) {
        answer = with_restoration_info(answer, set, impi);
    }
    answer.has_just_left = restoration::server_just_left(subscription, now).is_some();
    // A repeated SAR is written too, since a failover of the store may have lost the first write.
    if request.if_revision.is_some() {
        return Ok(Decision { answer, next: Some(next) });
    }
    Ok(Decision::new(answer, subscription, next))
}

/// Whether a SAR of this type follows a SIP request, which an I-CSCF may have sent to a new S-CSCF. A SAR that a timer
/// has caused may not take a user over.
fn follows_sip_request(kind: Type, request: &ServerAssignmentRequest) -> bool {
    match kind {
        Type::NoAssignment => request.subscription_info.is_none(),
        Type::Registration
        | Type::ReRegistration
        | Type::UnregisteredUser
        | Type::UserDeregistration
        | Type::UserDeregistrationStoreServerName => true,
        Type::TimeoutDeregistration
        | Type::TimeoutDeregistrationStoreServerName
        | Type::AdministrativeDeregistration
        | Type::AuthenticationFailure
        | Type::AuthenticationTimeout
        | Type::DeregistrationTooMuchData => false,
    }
}

/// See `if_revision` and `multiple_registration` in `cx.proto`.
fn condition_holds(subscription: &Subscription, set: &ImplicitSet, impi: &str, sar: &ServerAssignmentRequest) -> bool {
    let Some(expected) = sar.if_revision else {
        return !sar.multiple_registration
            || sar.r#type() != Type::Registration
            || set.restoration_info(impi).is_none();
    };
    match set.restoration_info(impi).map(|info| info.revision) {
        Some(revision) => {
            [0, expected].contains(&revision) || sar.restoration_info.as_ref().is_some_and(|it| it.revision == revision)
        }
        None => [0, restoration::vacant_revision(subscription)].contains(&expected) || is_deregistration(sar.r#type()),
    }
}

fn answer(
    subscription: &Subscription,
    set: Option<&ImplicitSet>,
    result: ResultCode,
    has_profile: bool,
) -> ServerAssignmentAnswer {
    let registered = set.into_iter().flat_map(|set| &set.registrations).filter(|it| it.registered);
    ServerAssignmentAnswer {
        result: result.into(),
        user_data: set.filter(|_| has_profile).map(|set| subscription.user_data(set)),
        registered_private_identities: registered.clone().map(|it| it.impi.clone()).collect(),
        revisions: registered.map(|it| it.restoration_info.as_ref().map_or(0, |info| info.revision)).collect(),
        vacant_revision: restoration::vacant_revision(subscription),
        supports_restoration: true,
        ..ServerAssignmentAnswer::default()
    }
}

fn with_restoration_info(
    answer: ServerAssignmentAnswer,
    set: &ImplicitSet,
    impi: Option<&str>,
) -> ServerAssignmentAnswer {
    let restoration_info = impi.and_then(|impi| set.restoration_info(impi)).cloned();
    let group = |other: &str| RestorationGroup {
        private_identity: other.into(),
        restoration_info: set.restoration_info(other).cloned(),
    };
    // The restoration information of other private identities is left out once the answer would be too large. The
    // S-CSCF then asks for each of them separately.
    let mut size = 0;
    let fits = |group: &RestorationGroup| {
        size += group.encoded_len();
        size <= MAX_RESTORATION_INFO
    };
    let others = set.registered_by().filter(|other| Some(*other) != impi).map(group);
    ServerAssignmentAnswer {
        restoration_info,
        restoration_groups: others.filter(|it| it.restoration_info.is_some()).take_while(fits).collect(),
        subscription_info: set.subscription_info.clone(),
        ..answer
    }
}

/// The private identity and the set that `request` has registered, if it has.
pub fn registered<'a>(
    subscription: &'a Subscription,
    named: SarIdentities,
    request: &ServerAssignmentRequest,
    answer: &ServerAssignmentAnswer,
) -> Option<(&'a str, &'a ImplicitSet)> {
    let done =
        matches!(request.r#type(), Type::Registration | Type::ReRegistration) && answer.result() == ResultCode::Success;
    let (private, set) = named.private.zip(named.set).filter(|_| done)?;
    Some((&subscription.private_identities[private].impi, &subscription.implicit_sets[set]))
}

fn register(set: &mut ImplicitSet, impi: &str, request: &ServerAssignmentRequest) -> Result<ResultCode, ResultCode> {
    if request.restoration_info.as_ref().is_some_and(|info| info.encoded_len() > MAX_RESTORATION_INFO) {
        return Err(ResultCode::UnableToComply);
    }
    set.unregistered = false;
    set.change_registration(impi, |registration| {
        registration.registered = true;
        registration.authentication_pending = false;
        if request.restoration_info.is_some() {
            registration.restoration_info.clone_from(&request.restoration_info);
        }
    });
    Ok(ResultCode::Success)
}

fn serve_unregistered(set: &mut ImplicitSet) -> ResultCode {
    // An S-CSCF that believes a registered user to be unregistered has lost its state. The registration is kept, so
    // that it can be restored (TS 23.380).
    if set.state() == RegistrationState::Registered {
        return ResultCode::ErrorInAssignmentType;
    }
    set.unregistered = true;
    ResultCode::Success
}

/// Ends the registration of `impi`, or of the only private identity that has one. The set stays registered for as
/// long as another has it so.
fn deregister(set: &mut ImplicitSet, impi: Option<&str>, kind: Type) -> Result<(), ResultCode> {
    if impi.is_none() && set.registered_by().count() > 1 {
        return Err(ResultCode::UnableToComply);
    }
    let was_served = set.state() != RegistrationState::NotRegistered;
    if let Some(impi) = impi.or_else(|| set.registered_by().next()).map(str::to_owned) {
        set.change_registration(&impi, |registration| {
            registration.registered = false;
            registration.restoration_info = None;
            // An old binding may run out while the phone is answering the challenge for a new one.
            registration.authentication_pending &=
                matches!(kind, Type::TimeoutDeregistration | Type::TimeoutDeregistrationStoreServerName);
        });
    }
    set.unregistered = keeps_server_name(kind) && was_served && set.state() != RegistrationState::Registered;
    Ok(())
}

fn is_deregistration(kind: Type) -> bool {
    keeps_server_name(kind)
        || matches!(
            kind,
            Type::TimeoutDeregistration
                | Type::UserDeregistration
                | Type::AdministrativeDeregistration
                | Type::DeregistrationTooMuchData
        )
}

fn keeps_server_name(kind: Type) -> bool {
    matches!(kind, Type::TimeoutDeregistrationStoreServerName | Type::UserDeregistrationStoreServerName)
}

fn fetches_profile(kind: Type) -> bool {
    matches!(kind, Type::NoAssignment | Type::Registration | Type::ReRegistration | Type::UnregisteredUser)
}
