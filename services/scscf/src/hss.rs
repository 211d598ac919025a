//! What the S-CSCF asks of the HSS and tells it, in the words of TS 29.228.

use std::sync::Arc;

use ims_cx::multimedia_auth_answer::Vector as Offered;
use ims_cx::{
    AuthenticationScheme, Cx, CxError, MultimediaAuthRequest, RestorationInfo, ResultCode, Resynchronisation,
    ServerAssignmentAnswer, ServerAssignmentRequest, ServerAssignmentType, UserData,
};

use crate::Name;
use crate::record::{Registration, Vector};
use crate::refusal::Refusal;
use crate::register::Register;

pub struct Hss {
    cx: Arc<dyn Cx>,
    server_name: String,
}

impl Hss {
    pub fn new(cx: Arc<dyn Cx>, name: &Name) -> Self {
        Self { cx, server_name: name.as_str().into() }
    }

    /// A vector, and the private identity that it is for. That may be another than a derived one.
    pub async fn vector(
        &self,
        register: &Register<'_>,
        likely: AuthenticationScheme,
        resynchronisation: Option<Resynchronisation>,
    ) -> Result<(String, Vector), Refusal> {
        let mar = MultimediaAuthRequest {
            private_identity: register.registrant.impi.to_string(),
            public_identity: register.impu().into(),
            server_name: self.server_name.clone(),
            scheme: AuthenticationScheme::Unknown.into(),
            resynchronisation,
            private_identity_derived: register.registrant.impi_is_derived,
            preferred_scheme: likely.into(),
        };
        let answer = self.cx.multimedia_auth(mar).await?;
        match (answer.result(), answer.vector) {
            (ResultCode::Success, Some(Offered::Aka(aka))) => Ok((answer.private_identity, Vector::Aka(aka))),
            (ResultCode::Success, Some(Offered::Digest(it))) => Ok((answer.private_identity, Vector::Digest(it))),
            (ResultCode::Success, _) => {
                // The MAR has left our name at the HSS, and no challenge will take it away.
                self.release(&answer.private_identity, register.impu(), ServerAssignmentType::AuthenticationFailure)
                    .await?;
                Err(Refusal::NoScheme)
            }
            (ResultCode::AuthSchemeNotSupported, _) => Err(Refusal::NoScheme),
            (result, _) => Err(Refusal::HssRefused(result)),
        }
    }

    /// Registers the set of `impu`, leaves a copy of its bindings with the HSS, and returns its profile.
    pub async fn register(
        &self,
        impi: &str,
        impu: &str,
        kind: ServerAssignmentType,
        bindings: RestorationInfo,
    ) -> Result<UserData, Refusal> {
        let answer = self.assign(impi, impu, kind, Some(bindings)).await?;
        match (answer.result(), answer.user_data) {
            (ResultCode::Success, Some(profile)) if profile.identities().any(|it| it.identity == impu) => Ok(profile),
            (ResultCode::Success, _) => Err(CxError::new("the SAA has no profile for the identity").into()),
            (result, _) => Err(Refusal::HssRefused(result)),
        }
    }

    /// Replaces the HSS's copy of a registration. A refusal means that the user has gone or moved, and is no error.
    pub async fn refresh(&self, impi: &str, registration: &Registration) -> Result<(), CxError> {
        let (impu, bindings) = (registration.default_identity(), registration.restoration_info());
        self.assign(impi, impu, ServerAssignmentType::ReRegistration, Some(bindings)).await.map(drop)
    }

    /// Ends a registration or an authentication. Here too a refusal is no error.
    pub async fn release(&self, impi: &str, impu: &str, kind: ServerAssignmentType) -> Result<(), CxError> {
        self.assign(impi, impu, kind, None).await.map(drop)
    }

    async fn assign(
        &self,
        impi: &str,
        impu: &str,
        kind: ServerAssignmentType,
        restoration_info: Option<RestorationInfo>,
    ) -> Result<ServerAssignmentAnswer, CxError> {
        let sar = ServerAssignmentRequest {
            private_identity: impi.into(),
            public_identity: impu.into(),
            server_name: self.server_name.clone(),
            r#type: kind.into(),
            user_data_already_available: false,
            restoration_info,
        };
        self.cx.server_assignment(sar).await
    }
}
