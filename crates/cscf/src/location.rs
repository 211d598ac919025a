//! The user location query, LIR (TS 29.228 §6.1.4), and what each result code of its answer means.

use ims_cx::{CxError, LocationInfoAnswer, ResultCode, ServerCapabilities};

/// What the HSS has decided about a public identity.
#[derive(Clone, Debug, PartialEq)]
pub enum Location {
    /// The name of its S-CSCF.
    Assigned(String),
    /// An S-CSCF is to be chosen by these capabilities. Without them, any will do.
    Unassigned(Option<ServerCapabilities>),
    /// It is not registered, and has no services for that state.
    NotRegistered,
    Unknown,
}

impl Location {
    /// The error is for an answer that holds no decision.
    pub fn of(answer: &LocationInfoAnswer) -> Result<Self, CxError> {
        match answer.result() {
            ResultCode::Success | ResultCode::UnregisteredService if answer.server_name.is_empty() => {
                Ok(Self::Unassigned(answer.server_capabilities.clone()))
            }
            ResultCode::Success | ResultCode::UnregisteredService => Ok(Self::Assigned(answer.server_name.clone())),
            ResultCode::IdentityNotRegistered => Ok(Self::NotRegistered),
            ResultCode::UserUnknown => Ok(Self::Unknown),
            ResultCode::UnableToComply => Err(CxError::new("it answered a LIR with UNABLE_TO_COMPLY")),
            foreign @ (ResultCode::Unspecified
            | ResultCode::FirstRegistration
            | ResultCode::SubsequentRegistration
            | ResultCode::SuccessServerNameNotStored
            | ResultCode::IdentitiesDontMatch
            | ResultCode::RoamingNotAllowed
            | ResultCode::IdentityAlreadyRegistered
            | ResultCode::AuthSchemeNotSupported
            | ResultCode::ErrorInAssignmentType
            | ResultCode::AuthorizationRejected
            | ResultCode::Overtaken) => {
                tracing::warn!(peer = "HSS", result = foreign.name(), "a LIA has an unexpected result code");
                Err(CxError(format!("it answered a LIR with {}", foreign.name())))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_four_results_of_the_standard_are_decisions() {
        let of = |result, name: &str| {
            Location::of(&LocationInfoAnswer { result, server_name: name.into(), server_capabilities: None }).ok()
        };
        let decided: Vec<_> = (0..100).filter_map(|result| Some((result, of(result, "")?))).collect();
        let expected = [
            (ResultCode::Success, Location::Unassigned(None)),
            (ResultCode::UnregisteredService, Location::Unassigned(None)),
            (ResultCode::UserUnknown, Location::Unknown),
            (ResultCode::IdentityNotRegistered, Location::NotRegistered),
        ];
        assert_eq!(decided, expected.map(|(result, location)| (result.into(), location)));
        assert_eq!(of(ResultCode::Success.into(), "sip:s"), Some(Location::Assigned("sip:s".into())));
        assert_eq!(of(ResultCode::UnableToComply.into(), "sip:s"), None);
    }
}
