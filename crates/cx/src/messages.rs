//! The messages of `proto/cx.proto`.

use std::fmt;

tonic::include_proto!("kube_ims.cx.v1");

impl ResultCode {
    /// The name in TS 29.229, without its prefix.
    pub fn name(self) -> &'static str {
        self.as_str_name().trim_start_matches("RESULT_CODE_")
    }
}

impl UserData {
    /// The implicit registration set, the default identity first.
    pub fn identities(&self) -> impl Iterator<Item = &PublicIdentity> {
        self.service_profiles.iter().flat_map(|profile| &profile.public_identities)
    }
}

impl fmt::Debug for AkaVector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AkaVector").finish_non_exhaustive()
    }
}

impl fmt::Debug for DigestHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DigestHash").field("algorithm", &self.algorithm()).finish_non_exhaustive()
    }
}

impl Receipt {
    /// Two requests of one phone that arrive within this many milliseconds may have been reordered on the network.
    const JITTER: u64 = 250;

    pub fn is_overtaken_by(&self, other: &Self) -> bool {
        self.way == other.way && self.at.saturating_add(Self::JITTER) < other.at
    }
}
