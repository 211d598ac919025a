//! Our HSS as a Diameter gateway would show another's: only what TS 29.229 has an AVP for gets through.

use std::sync::Arc;

use ims_cx::multimedia_auth_answer::Vector;
use ims_cx::*;
use ims_hss::Hss;
use ims_runtime::Shutdown;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HssKind {
    Ours,
    Standard,
    /// A standard one without the restoration procedures of TS 23.380.
    WithoutRestoration,
}

impl HssKind {
    pub fn in_front_of(self, hss: &Hss) -> Arc<dyn Cx> {
        match self {
            Self::Ours => Arc::new(hss.clone()),
            _ => Arc::new(StandardHss { hss: hss.clone(), restores: self == Self::Standard }),
        }
    }
}

struct StandardHss {
    hss: Hss,
    restores: bool,
}

fn standard_info(info: RestorationInfo) -> RestorationInfo {
    let bindings = info.bindings.into_iter().map(|it| Binding { fingerprint: 0, tls_protected: false, ..it });
    RestorationInfo { bindings: bindings.collect(), scheme: info.scheme, ..Default::default() }
}

#[async_trait]
impl Cx for StandardHss {
    async fn user_authorization(&self, uar: UserAuthorizationRequest) -> Result<UserAuthorizationAnswer, CxError> {
        let uar = UserAuthorizationRequest { private_identity_derived: false, ..uar };
        let mut uaa = self.hss.user_authorization(uar).await?;
        if uaa.result() == ResultCode::IdentityNotRegistered {
            uaa.server_name.clear();
        }
        Ok(uaa)
    }

    async fn multimedia_auth(&self, mar: MultimediaAuthRequest) -> Result<MultimediaAuthAnswer, CxError> {
        let is_unknown = mar.scheme() == AuthenticationScheme::Unknown;
        let mar = MultimediaAuthRequest { private_identity_derived: false, preferred_scheme: 0, receipt: None, ..mar };
        let maa = self.hss.multimedia_auth(mar).await?;
        // TS 29.228 §6.3.1 step 4
        if is_unknown && matches!(maa.vector, Some(Vector::Aka(_) | Vector::Giba(_))) {
            return Ok(MultimediaAuthAnswer {
                result: ResultCode::AuthSchemeNotSupported.into(),
                ..Default::default()
            });
        }
        Ok(MultimediaAuthAnswer { vacant_revision: 0, ..maa })
    }

    async fn server_assignment(&self, sar: ServerAssignmentRequest) -> Result<ServerAssignmentAnswer, CxError> {
        let sar = ServerAssignmentRequest {
            restoration_info: sar.restoration_info.filter(|_| self.restores).map(standard_info),
            multiple_registration: sar.multiple_registration && self.restores,
            if_revision: None,
            take_over: false,
            subscription_info: None,
            receipt: None,
            ..sar
        };
        let kind = sar.r#type();
        let saa = self.hss.server_assignment(sar).await?;
        let is_registration = matches!(kind, ServerAssignmentType::Registration | ServerAssignmentType::ReRegistration);
        let mut plain =
            ServerAssignmentAnswer { result: saa.result, user_data: saa.user_data.clone(), ..Default::default() };
        match saa.result() {
            ResultCode::IdentityAlreadyRegistered => plain.server_name.clone_from(&saa.server_name),
            // §6.1.2.1: it takes the S-CSCF's word that the user is not registered.
            ResultCode::ErrorInAssignmentType if !self.restores => plain.set_result(ResultCode::Success),
            _ => {}
        }
        if self.restores {
            let is_shared = is_registration && saa.registered_private_identities.len() > 1;
            plain.registered_private_identities =
                if is_shared { saa.registered_private_identities } else { Vec::new() };
            (plain.restoration_info, plain.restoration_groups) = (saa.restoration_info, saa.restoration_groups);
            plain.supports_restoration = true;
        }
        Ok(plain)
    }

    async fn location_info(&self, lir: LocationInfoRequest) -> Result<LocationInfoAnswer, CxError> {
        self.hss.location_info(lir).await
    }

    async fn serve_pushes(&self, server_name: &str, receiver: Arc<dyn PushReceiver>, shutdown: &Shutdown) {
        self.hss.serve_pushes(server_name, receiver, shutdown).await;
    }
}
