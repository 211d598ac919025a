//! The cases that the simulator runs, and the checks of each.

use std::fmt;
use std::str::FromStr;

/// One kind of 401, and what must follow it.
///
/// Cases run in this order. The REGISTER that ends one opens the next, so a phone that attaches once goes through all
/// of them, meets no more than the two invalid challenges that it must answer, and ends up registered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Case {
    NoSecurityServer,
    InvalidMac,
    InvalidSqn,
    Valid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the cases are no-security-server, invalid-mac, invalid-sqn and valid")]
pub struct UnknownCase;

impl Case {
    pub const ALL: [Self; 4] = [Self::NoSecurityServer, Self::InvalidMac, Self::InvalidSqn, Self::Valid];

    pub fn name(self) -> &'static str {
        match self {
            Self::NoSecurityServer => "no-security-server",
            Self::InvalidMac => "invalid-mac",
            Self::InvalidSqn => "invalid-sqn",
            Self::Valid => "valid",
        }
    }

    /// The first is the one that fails when the phone does not answer.
    pub fn checks(self) -> &'static [Check] {
        use Check::*;
        match self {
            Self::NoSecurityServer => &[NewCallId, NoResponse],
            Self::InvalidMac => &[Unprotected, NoResponse, NoAuts, SameCallId, NewSpis],
            Self::InvalidSqn => &[Unprotected, Auts, NoRes, SameCallId, NewSpis],
            Self::Valid => &[
                Protected,
                Authorization,
                From,
                To,
                Contact,
                Via,
                Expires,
                RequestUri,
                SecurityClient,
                SecurityVerify,
                Supported,
                AccessNetwork,
                CallId,
                MaxForwards,
                CSeq,
                ContentLength,
                Subscribe,
            ],
        }
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Case {
    type Err = UnknownCase;

    fn from_str(text: &str) -> Result<Self, UnknownCase> {
        Self::ALL.into_iter().find(|case| case.name() == text).ok_or(UnknownCase)
    }
}

macro_rules! checks {
    ($($variant:ident $name:literal $title:literal,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Check {
            $(#[doc = $title] $variant),+
        }

        impl Check {
            /// Its letter in the conformance test, or a word if it has none.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name),+
                }
            }

            /// What holds when it passes.
            pub fn title(self) -> &'static str {
                match self {
                    $(Self::$variant => $title),+
                }
            }
        }
    };
}

checks! {
    Protected "protected" "The answer comes over the temporary set",
    Authorization "a" "Authorization has the private identity and the right response",
    From "b" "From has the public identity and a tag",
    To "c" "To has the public identity and no tag",
    Contact "d" "Contact has the phone's address and protected server port",
    Via "e" "Via has that address and port, and a new branch",
    Expires "f" "The phone asks for 600000 seconds",
    RequestUri "g" "The Request-URI is the home domain",
    SecurityClient "h" "Security-Client is unchanged and offers both HMACs",
    SecurityVerify "i" "Security-Verify mirrors Security-Server",
    Supported "j" "Supported has path",
    AccessNetwork "k" "P-Access-Network-Info names the access, and its cell if any",
    CallId "l" "Call-ID is unchanged",
    MaxForwards "m" "Max-Forwards is above 1",
    CSeq "n" "CSeq is one higher",
    ContentLength "o" "Content-Length is the length of the body",
    Subscribe "subscribe" "The SUBSCRIBE to the reg event comes over the new set",
    NewCallId "new-call-id" "The phone starts again with a new Call-ID",
    Unprotected "unprotected" "The phone answers, and builds no set from the challenge",
    NoResponse "no-response" "Authorization has no response",
    NoAuts "no-auts" "Authorization has no AUTS",
    Auts "auts" "Authorization has an AUTS that the card signed",
    NoRes "no-res" "Any response is made with the empty password",
    SameCallId "same-call-id" "Call-ID is that of the challenge",
    NewSpis "new-spis" "Security-Client has new SPIs",
}
