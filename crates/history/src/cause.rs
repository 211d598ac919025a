//! How a REGISTER or a registration ended.

macro_rules! causes {
    ($($(#[$doc:meta])* $name:ident = $number:literal, $label:literal;)*) => {
        /// The numbers are stored, and the labels are in metrics and in the admin API, so neither may change.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
        pub enum Cause {
            $($(#[$doc])* $name = $number,)*
        }

        impl Cause {
            /// In the order of their numbers.
            pub const ALL: &[Self] = &[$(Self::$name),*];

            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$name => $label,)*
                }
            }
        }
    };
}

causes! {
    /// Any refusal that has no cause of its own.
    Refused = 0, "refused";
    Registered = 1, "registered";
    Challenged = 2, "challenged";
    DeregisteredByPhone = 3, "deregistered_by_phone";
    DeregisteredByOperator = 4, "deregistered_by_operator";
    DeregisteredByServer = 5, "deregistered_by_server";
    /// The HSS ended it, and the phone was asked to come back.
    Deactivated = 6, "deactivated";
    Expired = 7, "expired";
    UnknownSubscriber = 8, "unknown_subscriber";
    IdentitiesMismatch = 9, "identities_mismatch";
    ForeignDomain = 10, "foreign_domain";
    Barred = 11, "barred";
    RoamingRefused = 12, "roaming_refused";
    NoCapableScscf = 13, "no_capable_scscf";
    IcscfAway = 14, "icscf_away";
    ScscfAway = 15, "scscf_away";
    HssAway = 16, "hss_away";
    StoreAway = 17, "store_away";
    MacFailure = 18, "mac_failure";
    RepeatedResync = 19, "repeated_resync";
    WrongAuts = 20, "wrong_auts";
    WrongRes = 21, "wrong_res";
    WrongPassword = 22, "wrong_password";
    /// The answer to a challenge has a fault other than its key or password.
    BadCredentials = 23, "bad_credentials";
    WrongLocation = 24, "wrong_location";
    TooManyGuesses = 25, "too_many_guesses";
    NoScheme = 26, "no_scheme";
    NoCommonAlgorithm = 27, "no_common_algorithm";
    IpsecOff = 28, "ipsec_off";
    IpsecRequired = 29, "ipsec_required";
    NatBeforeEsp = 30, "nat_before_esp";
    SecAgreeFault = 31, "sec_agree_fault";
    Malformed = 32, "malformed";
    /// A deregistration of someone who was not registered, which phones send as they start.
    NothingToDeregister = 33, "nothing_to_deregister";
    /// Another user registered from the phone's address and port, so the P-CSCF no longer knows it there.
    Displaced = 34, "displaced";
    /// The P-CSCF accepted an emergency registration for another network's domain, without authentication.
    EmergencyRoamer = 35, "emergency_roamer";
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
