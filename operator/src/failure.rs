//! Why a core cannot be brought to its spec. The text is the message of its conditions, so it says what to do.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("{kind} {name} exists and does not belong to this core; delete it, or give the core another name")]
    Foreign { kind: &'static str, name: String },
    #[error("Secret {name} does not exist; create it with {expected} under the key {key}")]
    SecretMissing { name: String, key: String, expected: &'static str },
    #[error("Secret {name} must hold {expected} under the key {key}; the operator does not change it")]
    SecretInvalid { name: String, key: String, expected: &'static str },
    #[error(
        "Secret {name} is missing, and {evidence} shows that subscribers may be encrypted with its key; restore the \
         Secret, or, to give those subscribers up, {remedy}"
    )]
    SealingKeyLost { name: String, evidence: String, remedy: &'static str },
    #[error("the HSS {name} in hss.others is unusable, so the CSCFs keep the earlier list: {cause}")]
    HssInvalid { name: String, cause: String },
    #[error("the API server refused to {action}: {message}")]
    Refused { action: String, message: String },
    /// Trying again may be enough.
    #[error("cannot {action}: {message}")]
    Transient { action: String, message: String },
}

impl Failure {
    pub fn reason(&self) -> &'static str {
        match self {
            Self::Foreign { .. } => "NameConflict",
            Self::SecretMissing { .. } => "SecretMissing",
            Self::SecretInvalid { .. } => "SecretInvalid",
            Self::SealingKeyLost { .. } => "SealingKeyLost",
            Self::HssInvalid { .. } => "HssInvalid",
            Self::Refused { .. } => "Refused",
            Self::Transient { .. } => "Retrying",
        }
    }

    pub fn transient(action: impl Into<String>, cause: impl ToString) -> Self {
        Self::Transient { action: action.into(), message: cause.to_string() }
    }

    /// For `map_err` on a request that was to `verb` this object.
    pub fn of(verb: &str, kind: &str, name: &str) -> impl FnOnce(kube::Error) -> Self + use<> {
        let action = format!("{verb} {kind} {name}");
        move |error| match error {
            // A 500 is how server-side apply refuses an object that does not fit its schema.
            kube::Error::Api(status)
                if matches!(status.code, 400 | 403 | 422) || status.message.contains("typed patch object") =>
            {
                Self::Refused { action, message: status.message }
            }
            kube::Error::Api(status) => Self::transient(action, status.message),
            error => Self::transient(action, error),
        }
    }
}
