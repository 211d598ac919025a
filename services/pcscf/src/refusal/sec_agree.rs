//! The ways in which sec-agree fails, and the response to each (RFC 3329 §2.3.1, §2.3.2).

use ims_cscf::Cscf;
use ims_ipsec::{ListError, NoAgreement};
use ims_runtime::metrics;
use ims_sip::{Flow, HeaderName, Request, Response, Status};

pub const SEC_AGREE: &str = "sec-agree";

#[derive(Debug, thiserror::Error)]
pub enum SecAgreeError {
    #[error("Bad {0} header: {1}")]
    Malformed(HeaderName, ListError),
    #[error("IPsec is off: start the P-CSCF with --ipsec, or turn it off in the phone")]
    Off,
    #[error("This network requires IPsec of a phone with a SIM")]
    Required,
    #[error("IPsec cannot be agreed: {cause}. The phone offers [{offered}] and the network allows [{allowed}]")]
    NoAlgorithm { cause: NoAgreement, offered: String, allowed: String },
    #[error("The phone is behind NAT, which ESP cannot pass without UDP encapsulation, and {0}")]
    Nat(&'static str),
    #[error("The P-CSCF has no --ipsec-address of the phone's address family")]
    Family,
    #[error("Security-Client is not the one that was challenged")]
    ClientChanged,
    #[error("Security-Verify does not mirror Security-Server")]
    VerifyMismatch,
    #[error("The security association belongs to another private identity")]
    OtherIdentity,
    #[error("The answer to a challenge must come over the security association that the challenge made")]
    OldSet,
}

impl SecAgreeError {
    fn label(&self) -> &'static str {
        match self {
            Self::Malformed(..) => "malformed",
            Self::Off => "ipsec_off",
            Self::Required => "required",
            Self::NoAlgorithm { .. } => "no_algorithm",
            Self::Nat(_) => "nat",
            Self::Family => "address_family",
            Self::ClientChanged => "client_changed",
            Self::VerifyMismatch => "verify_mismatch",
            Self::OtherIdentity => "other_identity",
            Self::OldSet => "old_set",
        }
    }

    /// A 421 or 494 still needs the Security-Server that `sec_agree::list_mechanisms` adds.
    pub fn response(&self, cscf: &Cscf, request: &Request, flow: Flow) -> Response {
        // Handsets show no Warning, so the log is where an operator learns the cause.
        let (cause, context) = (self, &cscf.context);
        context.metrics.series(metrics::SEC_AGREE_REFUSALS, [cause.label()]).inc();
        tracing::warn!(peer = %flow.remote, user = request.to().uri().as_str(), %cause, "refused a phone");

        let is_supported = requires_sec_agree(request) || request.headers().has_token(HeaderName::SUPPORTED, SEC_AGREE);
        let status = match cause {
            Self::Malformed(..) => {
                return cscf.refuse(request, Status::BAD_REQUEST, cause).with_reason(cause);
            }
            Self::Off => {
                let refusal = cscf.refuse(request, Status::BAD_EXTENSION, cause);
                let refusal = refusal.with_reason(format_args!("Bad Extension ({cause})"));
                return refusal.with_header(HeaderName::UNSUPPORTED, SEC_AGREE);
            }
            Self::Nat(_) | Self::Family | Self::OtherIdentity | Self::OldSet => {
                return cscf.refuse(request, Status::FORBIDDEN, cause);
            }
            Self::Required if !is_supported => Status::EXTENSION_REQUIRED,
            Self::Required | Self::NoAlgorithm { .. } | Self::ClientChanged | Self::VerifyMismatch => {
                Status::SECURITY_AGREEMENT_REQUIRED
            }
        };
        cscf.refuse(request, status, cause).with_header(HeaderName::REQUIRE, SEC_AGREE)
    }
}

/// RFC 3329 §2.3.1 addresses `sec-agree` to the first hop, in both headers.
pub fn requires_sec_agree(request: &Request) -> bool {
    [HeaderName::REQUIRE, HeaderName::PROXY_REQUIRE].iter().any(|&it| request.headers().has_token(it, SEC_AGREE))
}
