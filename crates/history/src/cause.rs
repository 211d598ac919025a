//! How a REGISTER or a registration ended.

use crate::Cause;

macro_rules! labels {
    ($($name:ident = $label:literal;)*) => {
        impl Cause {
            /// In the order of their numbers.
            pub const ALL: &[Self] = &[$(Self::$name),*];

            /// The labels are in metrics and in the admin API, so they may not change.
            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$name => $label,)*
                }
            }
        }
    };
}

labels! {
    Refused = "refused";
    Registered = "registered";
    Challenged = "challenged";
    DeregisteredByPhone = "deregistered_by_phone";
    DeregisteredByOperator = "deregistered_by_operator";
    DeregisteredByServer = "deregistered_by_server";
    Deactivated = "deactivated";
    Expired = "expired";
    UnknownSubscriber = "unknown_subscriber";
    IdentitiesMismatch = "identities_mismatch";
    ForeignDomain = "foreign_domain";
    Barred = "barred";
    RoamingRefused = "roaming_refused";
    NoCapableScscf = "no_capable_scscf";
    IcscfUnreachable = "icscf_away";
    ScscfUnreachable = "scscf_away";
    HssUnreachable = "hss_away";
    StoreUnreachable = "store_away";
    MacFailure = "mac_failure";
    RepeatedResync = "repeated_resync";
    WrongAuts = "wrong_auts";
    WrongRes = "wrong_res";
    WrongPassword = "wrong_password";
    BadCredentials = "bad_credentials";
    WrongLocation = "wrong_location";
    TooManyGuesses = "too_many_guesses";
    NoScheme = "no_scheme";
    NoCommonAlgorithm = "no_common_algorithm";
    IpsecOff = "ipsec_off";
    IpsecRequired = "ipsec_required";
    NatBeforeEsp = "nat_before_esp";
    SecAgreeFault = "sec_agree_fault";
    Malformed = "malformed";
    NothingToDeregister = "nothing_to_deregister";
    Displaced = "displaced";
    EmergencyRoamer = "emergency_roamer";
}

impl Cause {
    pub fn from_label(label: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|cause| cause.label() == label)
    }

    /// Whether a registration came to its end.
    pub fn is_ending(self) -> bool {
        use Cause::*;
        matches!(
            self,
            DeregisteredByPhone | DeregisteredByOperator | DeregisteredByServer | Deactivated | Expired | Displaced
        )
    }

    /// Whether a REGISTER was turned down.
    pub fn is_failure(self) -> bool {
        !self.is_ending()
            && !matches!(self, Self::Registered | Self::Challenged | Self::NothingToDeregister | Self::EmergencyRoamer)
    }
}
