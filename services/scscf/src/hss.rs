//! The Cx client side: the MAR, SAR and LIR that the S-CSCF sends, and what their answers mean (TS 29.228).
//!
//! The extensions of `cx.proto` are sent and understood, but a standard HSS works without them.

use std::sync::Arc;

use ims_cx::ServerAssignmentType::{self, NoAssignment, UnregisteredUser};
use ims_cx::multimedia_auth_answer::Vector;
use ims_cx::{
    AuthenticationScheme, Cx, CxError, DigestVector, LocationInfoRequest, MultimediaAuthRequest, RestorationInfo,
    ResultCode, ServerAssignmentAnswer, ServerAssignmentRequest, SubscriptionInfo, UserData,
};
use ims_identity::{Impi, Impu};

use crate::record::{self, Registration};
use crate::{Refusal, Result};

#[derive(Clone)]
pub struct Hss {
    pub cx: Arc<dyn Cx>,
}

/// The answer to a SAR that changes a registration.
pub enum Saa {
    Done {
        profile: Option<UserData>,
        /// The other private identities that have the set registered. `None` if the HSS does not say.
        sharers: Option<Vec<Impi>>,
    },
    /// Nothing has changed, since the HSS has other restoration information than the request was made from.
    Conflict(Box<RestorationData>),
    Refused(ResultCode),
}

/// The answer to a SAR that only reads.
pub enum HssState {
    Restorable(Box<RestorationData>),
    /// The user is assigned to us, with this profile. The HSS keeps no restoration information, so our bindings count.
    Profile(UserData),
    /// No S-CSCF is assigned, or there is no such user.
    Unassigned {
        has_just_left: bool,
    },
    /// The user is assigned to the S-CSCF with this name.
    Elsewhere(String),
}

/// The HSS's restoration information and profile for one private identity and one implicit set.
#[derive(Debug, Default)]
pub struct RestorationData {
    /// The identity that was asked about.
    pub impu: String,
    /// The S-CSCF in whose name it was read.
    pub server_name: String,
    pub profile: UserData,
    /// Absent if the set is not registered.
    pub info: Option<RestorationInfo>,
    pub subscriptions: SubscriptionInfo,
    /// The other private identities that have the set registered.
    pub sharers: Vec<Impi>,
    pub vacant_revision: u64,
    pub has_just_left: bool,
}

/// The answer for a served user whom the index does not have.
pub enum Unindexed {
    Unregistered(UserData),
    /// Registered by these private identities. An HSS may name none.
    Registered(Vec<Impi>),
}

pub fn sar(server_name: &str, impi: Option<&Impi>, impu: &str, kind: ServerAssignmentType) -> ServerAssignmentRequest {
    ServerAssignmentRequest {
        private_identity: impi.map(Impi::to_string).unwrap_or_default(),
        public_identity: impu.into(),
        server_name: server_name.into(),
        r#type: kind.into(),
        ..ServerAssignmentRequest::default()
    }
}

impl Hss {
    /// The password of a registered user, for a record that has been restored without it.
    pub async fn digest(&self, impi: &Impi, set: &Registration) -> Result<DigestVector> {
        let mar = MultimediaAuthRequest {
            private_identity: impi.to_string(),
            public_identity: set.registered_as.clone(),
            server_name: set.server_name.clone(),
            scheme: AuthenticationScheme::Digest.into(),
            ..MultimediaAuthRequest::default()
        };
        let answer = self.cx.multimedia_auth(mar).await?;
        match (answer.result(), answer.vector) {
            (ResultCode::Success, Some(Vector::Digest(vector))) => Ok(vector),
            (ResultCode::Success, _) => Err(Refusal::NoScheme),
            (refused, _) => Err(Refusal::from_hss(refused)),
        }
    }

    pub async fn server_assignment(&self, sar: ServerAssignmentRequest) -> Result<Saa, CxError> {
        let subject = SarSubject::of(&sar);
        let answer = self.cx.server_assignment(sar).await?;
        Ok(match answer.result() {
            ResultCode::Success | ResultCode::SuccessServerNameNotStored => {
                let sharers = supports_restoration(&answer).then(|| subject.sharers(&answer));
                Saa::Done { profile: answer.user_data, sharers }
            }
            ResultCode::ErrorInAssignmentType if answer.restoration_info.is_some() || answer.vacant_revision != 0 => {
                Saa::Conflict(subject.restoration_data(answer))
            }
            refused => Saa::Refused(refused),
        })
    }

    /// Reads the restoration information on behalf of the S-CSCF `server_name`. That makes it the user's S-CSCF, if an
    /// I-CSCF has just given up the assigned one (§8.1.2).
    pub async fn restoration_data(&self, impi: Option<&Impi>, impu: &str, server_name: &str) -> Result<HssState> {
        let sar = ServerAssignmentRequest { take_over: true, ..sar(server_name, impi, impu, NoAssignment) };
        let subject = SarSubject::of(&sar);
        let answer = self.cx.server_assignment(sar).await?;
        match answer.result() {
            ResultCode::Success if supports_restoration(&answer) => {
                Ok(HssState::Restorable(subject.restoration_data(answer)))
            }
            ResultCode::Success => Ok(HssState::Profile(answer.user_data.unwrap_or_default())),
            ResultCode::UserUnknown | ResultCode::IdentitiesDontMatch | ResultCode::IdentityNotRegistered => {
                Ok(HssState::Unassigned { has_just_left: false })
            }
            ResultCode::UnableToComply | ResultCode::IdentityAlreadyRegistered if !answer.server_name.is_empty() => {
                Ok(HssState::Elsewhere(answer.server_name))
            }
            ResultCode::UnableToComply if answer.has_just_left => Ok(HssState::Unassigned { has_just_left: true }),
            ResultCode::UnableToComply => self.assignment_of(impu, server_name).await,
            refused => Err(Refusal::from_hss(refused)),
        }
    }

    /// UNABLE_TO_COMPLY is the answer to an S-CSCF that is not the assigned one, and also that of an HSS whose database
    /// has failed (§6.1.2.1). Only the first may end a registration, and a LIR tells them apart.
    async fn assignment_of(&self, impu: &str, server_name: &str) -> Result<HssState> {
        let lir = LocationInfoRequest { public_identity: impu.into(), ..LocationInfoRequest::default() };
        let answer = self.cx.location_info(lir).await?;
        match answer.result() {
            ResultCode::UserUnknown | ResultCode::IdentityNotRegistered | ResultCode::UnregisteredService => {
                Ok(HssState::Unassigned { has_just_left: false })
            }
            ResultCode::Success if answer.server_name.is_empty() => Ok(HssState::Unassigned { has_just_left: false }),
            ResultCode::Success if !answer.server_name.eq_ignore_ascii_case(server_name) => {
                Ok(HssState::Elsewhere(answer.server_name))
            }
            _ => Err(Refusal::from_hss(ResultCode::UnableToComply)),
        }
    }

    /// Assigns an unregistered user to this S-CSCF. For a registered user, the HSS says so instead (§6.1.2.1).
    pub async fn serve_unregistered(&self, impu: &Impu, server_name: &str) -> Result<Unindexed> {
        let sar = sar(server_name, None, impu.as_str(), UnregisteredUser);
        let subject = SarSubject::of(&sar);
        let mut answer = self.cx.server_assignment(sar).await?;
        match (answer.result(), answer.user_data.take()) {
            (ResultCode::Success, Some(profile)) => Ok(Unindexed::Unregistered(profile)),
            (ResultCode::ErrorInAssignmentType, _) => Ok(Unindexed::Registered(subject.sharers(&answer))),
            (ResultCode::UserUnknown, _) => Err(Refusal::UnknownUser),
            (refused, _) => Err(Refusal::from_hss(refused)),
        }
    }

    pub async fn report_subscriptions(&self, set: &Registration, info: SubscriptionInfo) -> Result<()> {
        let sar = sar(&set.server_name, None, set.default_identity(), NoAssignment);
        let sar = ServerAssignmentRequest { user_data_already_available: true, subscription_info: Some(info), ..sar };
        match self.cx.server_assignment(sar).await?.result() {
            // With these two, the user has been moved, deregistered or deleted since.
            ResultCode::Success | ResultCode::UnableToComply | ResultCode::UserUnknown => Ok(()),
            refused => Err(Refusal::from_hss(refused)),
        }
    }
}

/// An HSS of the first release shows its support only by `vacant_revision`.
fn supports_restoration(answer: &ServerAssignmentAnswer) -> bool {
    answer.supports_restoration || answer.vacant_revision != 0 || answer.restoration_info.is_some()
}

/// Whom a SAR was about.
struct SarSubject {
    impi: String,
    impu: String,
    server_name: String,
}

impl SarSubject {
    fn of(sar: &ServerAssignmentRequest) -> Self {
        let (impi, impu) = (sar.private_identity.clone(), sar.public_identity.clone());
        Self { impi, impu, server_name: sar.server_name.clone() }
    }

    fn sharers(&self, answer: &ServerAssignmentAnswer) -> Vec<Impi> {
        let listed = &answer.registered_private_identities;
        let grouped = answer.restoration_groups.iter().map(|it| &it.private_identity).filter(|it| !listed.contains(it));
        record::impis(listed.iter().chain(grouped).filter(|impi| **impi != self.impi)).collect()
    }

    fn restoration_data(self, answer: ServerAssignmentAnswer) -> Box<RestorationData> {
        Box::new(RestorationData {
            sharers: self.sharers(&answer),
            impu: self.impu,
            server_name: self.server_name,
            profile: answer.user_data.unwrap_or_default(),
            info: answer.restoration_info,
            subscriptions: answer.subscription_info.unwrap_or_default(),
            vacant_revision: answer.vacant_revision,
            has_just_left: answer.has_just_left,
        })
    }
}
