//! Why a phone does not accept a response.

use ims_sip::{HeaderName, Response, Status};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PhoneError {
    #[error("the network answered {} {reason}{}", status.code(), aside(warning.as_deref()))]
    Refused { status: Status, reason: String, warning: Option<String> },
    #[error("the answer has another Call-ID or CSeq than the last REGISTER")]
    Unrelated,
    #[error("the 401 cannot be read: {0}")]
    MalformedChallenge(String),
    #[error("the network offers {offered}, and this phone's credentials are for {supported}")]
    UnsupportedChallenge { offered: String, supported: String },
    #[error("the MAC in AUTN is wrong: the network has another K or OPc")]
    MacFailure,
    #[error("the SQN in AUTN is still out of range after resynchronisation")]
    SyncFailure,
    #[error("the network challenged the answer to its challenge: the password is wrong")]
    WrongPassword,
    #[error("the 423 has no Min-Expires above the time that was asked for")]
    NoMinExpires,
    #[error("Authentication-Info in the 200 is wrong: the network has not proved that it knows the secret")]
    WrongRspauth,
    #[error("the 200 grants this phone's contact no time")]
    NotBound,
    #[error("the 200 still lists a contact that was to be removed")]
    StillBound,
    #[error("no security association can be made from the 401: {0}")]
    NoAgreement(String),
    #[error("the network accepted an unprotected REGISTER, and this phone wants IPsec")]
    Unprotected,
    #[error("the 200 came after the temporary security associations had expired")]
    TemporarySetExpired,
}

impl PhoneError {
    pub(crate) fn refused(response: &Response) -> Self {
        let warning = response.headers().get(HeaderName::WARNING).map(str::to_owned);
        Self::Refused { status: response.status(), reason: response.reason().to_owned(), warning }
    }
}

fn aside(text: Option<&str>) -> String {
    text.map(|text| format!(" ({text})")).unwrap_or_default()
}
