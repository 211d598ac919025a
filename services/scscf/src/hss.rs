//! What the S-CSCF asks of the HSS and tells it, in the words of TS 29.228.

use std::sync::Arc;

use ims_cscf::Cscf;
use ims_cx::multimedia_auth_answer::Vector;
use ims_cx::{
    AuthenticationScheme, Cx, CxError, DigestVector, MultimediaAuthRequest, Receipt, RestorationInfo, ResultCode,
    Resynchronisation, ServerAssignmentAnswer, ServerAssignmentRequest, ServerAssignmentType, SubscriptionInfo,
    UserData,
};
use ims_sip::Uri;

use crate::Name;
use crate::refusal::Refusal;
use crate::register::Register;
use crate::restoration::Backup;

pub struct Hss {
    cx: Arc<dyn Cx>,
    server_name: String,
}

/// The other private identities that have a set registered. The HSS is the only index from a set to them.
pub type Sharers = Vec<String>;

pub struct Offer {
    /// Whom the vector is for. That may be another than a derived private identity.
    pub impi: String,
    pub vector: Vector,
    pub vacant_revision: u64,
}

/// A change to the HSS's copy of one registration.
pub struct Report<'a> {
    pub impu: &'a str,
    pub kind: ServerAssignmentType,
    /// Without one, the registration ends.
    pub info: Option<RestorationInfo>,
    pub if_revision: Option<u64>,
    /// Of the REGISTER that makes the change, if one does.
    pub receipt: Option<Receipt>,
}

impl Hss {
    pub fn new(cx: Arc<dyn Cx>, name: &Name) -> Self {
        Self { cx, server_name: name.as_str().into() }
    }

    pub async fn vector(
        &self,
        register: &Register<'_>,
        likely: AuthenticationScheme,
        resynchronisation: Option<Resynchronisation>,
    ) -> Result<Offer, Refusal> {
        let mar = MultimediaAuthRequest {
            private_identity: register.registrant.impi.to_string(),
            public_identity: register.impu().into(),
            server_name: self.server_name.clone(),
            scheme: AuthenticationScheme::Unknown.into(),
            resynchronisation,
            private_identity_derived: register.registrant.impi_is_derived,
            preferred_scheme: likely.into(),
            receipt: register.receipt_for_hss(),
        };
        self.offer(mar).await
    }

    /// The password of a registered user, for a record that has been restored without it.
    pub async fn digest(&self, impi: &str, impu: &str) -> Result<DigestVector, Refusal> {
        let mar = MultimediaAuthRequest {
            private_identity: impi.into(),
            public_identity: impu.into(),
            server_name: self.server_name.clone(),
            scheme: AuthenticationScheme::Digest.into(),
            ..MultimediaAuthRequest::default()
        };
        match self.offer(mar).await?.vector {
            Vector::Digest(vector) => Ok(vector),
            _ => Err(Refusal::NoScheme),
        }
    }

    async fn offer(&self, mar: MultimediaAuthRequest) -> Result<Offer, Refusal> {
        let answer = self.cx.multimedia_auth(mar).await?;
        match (answer.result(), answer.vector) {
            (ResultCode::Success, Some(vector)) => {
                Ok(Offer { impi: answer.private_identity, vector, vacant_revision: answer.vacant_revision })
            }
            (ResultCode::Success | ResultCode::AuthSchemeNotSupported, _) => Err(Refusal::NoScheme),
            (ResultCode::Overtaken, _) => Err(Refusal::Overtaken),
            (result, _) => Err(Refusal::HssRefused(result)),
        }
    }

    /// Returns the set's profile, unless the registration has ended.
    pub async fn report(&self, impi: &str, report: Report<'_>) -> Result<(Option<UserData>, Sharers), Refusal> {
        let Report { impu, kind, info, if_revision, receipt } = report;
        let sar =
            ServerAssignmentRequest { restoration_info: info, if_revision, receipt, ..self.sar(impi, impu, kind) };
        let mut answer = self.cx.server_assignment(sar).await?;
        match answer.result() {
            ResultCode::Success | ResultCode::SuccessServerNameNotStored => {
                Ok((answer.user_data.take(), sharers(&answer, impi)))
            }
            ResultCode::ErrorInAssignmentType => Err(Refusal::Behind(Box::new(backup(answer, impi)))),
            ResultCode::IdentityAlreadyRegistered => Err(Refusal::Elsewhere),
            ResultCode::Overtaken => Err(Refusal::Overtaken),
            refused => Err(Refusal::HssRefused(refused)),
        }
    }

    /// Ends an authentication. A refusal means that the user has gone or moved, and is no error.
    pub async fn release(&self, impi: &str, impu: &str, kind: ServerAssignmentType) -> Result<(), CxError> {
        self.cx.server_assignment(self.sar(impi, impu, kind)).await.map(drop)
    }

    /// The private identities that have `impu` registered, each with the revision of its bindings.
    pub async fn registrants(&self, impu: &str) -> Result<Vec<(String, u64)>, Refusal> {
        let answer = self.look_up("", impu, true).await?;
        let revisions = answer.revisions.into_iter().chain(std::iter::repeat(0));
        Ok(answer.registered_private_identities.into_iter().zip(revisions).collect())
    }

    pub async fn backup(&self, impi: &str, impu: &str) -> Result<Backup, Refusal> {
        Ok(backup(self.look_up(impi, impu, false).await?, impi))
    }

    /// It makes us the user's S-CSCF, if an I-CSCF has sent them here because their own is dead.
    async fn look_up(&self, impi: &str, impu: &str, is_brief: bool) -> Result<ServerAssignmentAnswer, Refusal> {
        let sar = self.sar(impi, impu, ServerAssignmentType::NoAssignment);
        let sar = ServerAssignmentRequest { user_data_already_available: is_brief, take_over: true, ..sar };
        let answer = self.cx.server_assignment(sar).await?;
        if answer.server_name.is_empty() { Ok(answer) } else { Err(Refusal::Elsewhere) }
    }

    pub async fn report_subscriptions(&self, impu: &str, info: SubscriptionInfo) -> Result<(), CxError> {
        let sar = self.sar("", impu, ServerAssignmentType::NoAssignment);
        let sar = ServerAssignmentRequest { user_data_already_available: true, subscription_info: Some(info), ..sar };
        self.cx.server_assignment(sar).await.map(drop)
    }

    /// Takes on a user who is not registered, and returns their profile.
    pub async fn serve_unregistered(&self, impu: &str) -> Result<UserData, Refusal> {
        let answer = self.cx.server_assignment(self.sar("", impu, ServerAssignmentType::UnregisteredUser)).await?;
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

    fn sar(&self, impi: &str, impu: &str, kind: ServerAssignmentType) -> ServerAssignmentRequest {
        ServerAssignmentRequest {
            private_identity: impi.into(),
            public_identity: impu.into(),
            server_name: self.server_name.clone(),
            r#type: kind.into(),
            ..ServerAssignmentRequest::default()
        }
    }
}

fn sharers(answer: &ServerAssignmentAnswer, own: &str) -> Sharers {
    answer.registered_private_identities.iter().filter(|impi| *impi != own).cloned().collect()
}

fn backup(answer: ServerAssignmentAnswer, impi: &str) -> Backup {
    Backup {
        sharers: sharers(&answer, impi),
        profile: answer.user_data.unwrap_or_default(),
        info: answer.restoration_info,
        subscriptions: answer.subscription_info.unwrap_or_default(),
        vacant_revision: answer.vacant_revision,
        has_just_left: answer.has_just_left,
    }
}
