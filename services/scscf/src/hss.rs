//! What the S-CSCF asks of the HSS and tells it, in the words of TS 29.228.

use std::sync::Arc;

use ims_cscf::Cscf;
use ims_cx::multimedia_auth_answer::Vector;
use ims_cx::{
    AuthenticationScheme, Cx, CxError, MultimediaAuthRequest, RestorationInfo, ResultCode, Resynchronisation,
    ServerAssignmentAnswer, ServerAssignmentRequest, ServerAssignmentType, UserData,
};
use ims_sip::Uri;

use crate::Name;
use crate::record::{Binding, Registration};
use crate::refusal::Refusal;
use crate::register::Register;

pub struct Hss {
    cx: Arc<dyn Cx>,
    server_name: String,
}

/// The other private identities that have a set registered. The HSS is the only index from a set to them.
pub type Sharers = Vec<String>;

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
            (ResultCode::Success, Some(vector)) => Ok((answer.private_identity, vector)),
            (ResultCode::Success | ResultCode::AuthSchemeNotSupported, _) => Err(Refusal::NoScheme),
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
    ) -> Result<(UserData, Sharers), Refusal> {
        let mut answer = self.assign(impi, impu, kind, Some(bindings)).await?;
        let has_identity = |profile: &UserData| profile.identities().any(|public| public.identity == impu);
        match (answer.result(), answer.user_data.take().filter(has_identity)) {
            (ResultCode::Success, Some(profile)) => Ok((profile, sharers(answer, impi))),
            (ResultCode::Success, None) => Err(CxError::new("the SAA has no profile for the identity").into()),
            (result, _) => Err(Refusal::HssRefused(result)),
        }
    }

    /// Replaces the HSS's copy of a registration. A refusal means that the user has gone or moved, and is no error.
    pub async fn refresh(
        &self,
        impi: &str,
        set: &Registration,
        scheme: AuthenticationScheme,
    ) -> Result<Sharers, CxError> {
        let bindings = Some(Binding::back_up(&set.bindings, scheme));
        Ok(sharers(
            self.assign(impi, set.default_identity(), ServerAssignmentType::ReRegistration, bindings).await?,
            impi,
        ))
    }

    /// Ends a registration or an authentication. Here too a refusal is no error.
    pub async fn release(&self, impi: &str, impu: &str, kind: ServerAssignmentType) -> Result<Sharers, CxError> {
        Ok(sharers(self.assign(impi, impu, kind, None).await?, impi))
    }

    /// The private identities that have `impu` registered at this pool.
    pub async fn registrants(&self, impu: &str) -> Result<Vec<String>, CxError> {
        Ok(self.assign("", impu, ServerAssignmentType::NoAssignment, None).await?.registered_private_identities)
    }

    /// Takes on a user who is not registered, and returns their profile.
    pub async fn serve_unregistered(&self, impu: &str) -> Result<UserData, Refusal> {
        let answer = self.assign("", impu, ServerAssignmentType::UnregisteredUser, None).await?;
        match (answer.result(), answer.user_data) {
            (ResultCode::Success, Some(profile)) => Ok(profile),
            (ResultCode::UserUnknown, _) => Err(Refusal::UnknownUser),
            _ => Err(Refusal::NotRegistered),
        }
    }

    /// Whether a Request-URI means one of this network's users.
    pub async fn knows(&self, cscf: &Cscf, target: &Uri<'_>) -> Result<bool, CxError> {
        Ok(cscf.locate(&*self.cx, target, false).await?.is_some())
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
            user_data_already_available: kind == ServerAssignmentType::NoAssignment,
            restoration_info,
        };
        self.cx.server_assignment(sar).await
    }
}

fn sharers(answer: ServerAssignmentAnswer, own: &str) -> Sharers {
    answer.registered_private_identities.into_iter().filter(|impi| impi != own).collect()
}
