//! What a pool stores for one private identity. Times are milliseconds since 1970.

use std::time::Duration;

use ims_cx::{AkaVector, AuthenticationScheme, DigestVector, RestorationInfo, UserData};
use ims_runtime::UnixTime;
use ims_store::{Change, Record};

/// Timer F. No proxy sends a request again after that.
pub const REPEAT_WINDOW: Duration = Duration::from_secs(32);

#[derive(Clone, PartialEq, prost::Message)]
pub struct User {
    /// Present while reg-await-auth runs.
    #[prost(message, optional, tag = "1")]
    pub challenge: Option<Challenge>,
    #[prost(message, optional, tag = "2")]
    pub digest: Option<DigestSession>,
    /// One for each implicit set that has a binding.
    #[prost(message, repeated, tag = "3")]
    pub registrations: Vec<Registration>,
    #[prost(message, optional, tag = "4")]
    pub last: Option<Answered>,
}

impl Record for User {
    const KIND: &'static str = "user";
    const FORMAT: u32 = 1;
    const SECRET: bool = true;
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Challenge {
    #[prost(string, tag = "1")]
    pub impu: String,
    #[prost(string, tag = "2")]
    pub call_id: String,
    #[prost(string, tag = "3")]
    pub nonce: String,
    #[prost(uint64, tag = "4")]
    pub expires_at: u64,
    /// How many challenges in a row before this one were answered with AUTS.
    #[prost(uint32, tag = "5")]
    pub resynchronisations: u32,
    #[prost(bool, tag = "6")]
    pub stale: bool,
    #[prost(oneof = "Vector", tags = "7, 8")]
    pub vector: Option<Vector>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Vector {
    #[prost(message, tag = "7")]
    Aka(AkaVector),
    #[prost(message, tag = "8")]
    Digest(DigestVector),
}

/// The last successful Digest authentication (TS 33.203 §N.2.3).
#[derive(Clone, PartialEq, prost::Message)]
pub struct DigestSession {
    #[prost(message, required, tag = "1")]
    pub vector: DigestVector,
    #[prost(string, tag = "2")]
    pub nonce: String,
    #[prost(uint32, tag = "3")]
    pub nonce_count: u32,
    #[prost(uint64, tag = "4")]
    pub nonce_expires_at: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Registration {
    #[prost(message, required, tag = "1")]
    pub profile: UserData,
    #[prost(message, repeated, tag = "2")]
    pub bindings: Vec<ims_cx::Binding>,
    #[prost(enumeration = "AuthenticationScheme", tag = "3")]
    pub scheme: i32,
    /// From the P-Charging-Vector of the last REGISTER.
    #[prost(string, tag = "4")]
    pub icid: String,
    #[prost(string, tag = "5")]
    pub orig_ioi: String,
}

/// Enough to give the last REGISTER the same answer again, should a proxy bring it to another replica.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Answered {
    #[prost(fixed64, tag = "1")]
    pub fingerprint: u64,
    #[prost(uint64, tag = "2")]
    pub until: u64,
    #[prost(enumeration = "Outcome", tag = "3")]
    pub outcome: i32,
    #[prost(string, tag = "4")]
    pub rspauth: String,
    /// The contacts that the request removed.
    #[prost(string, repeated, tag = "5")]
    pub removed: Vec<String>,
    /// The profile of a set that the request left with no binding.
    #[prost(message, optional, tag = "6")]
    pub released: Option<UserData>,
}

/// How a REGISTER that changed the record ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum Outcome {
    AuthenticationFailed = 0,
    Challenged = 1,
    Accepted = 2,
    NoSuchBinding = 3,
    OutOfOrder = 4,
    TooManyContacts = 5,
}

impl Answered {
    pub fn with(outcome: Outcome) -> Self {
        Self { outcome: outcome.into(), ..Self::default() }
    }
}

impl User {
    pub fn open_challenge(&self, now: UnixTime) -> Option<&Challenge> {
        self.challenge.as_ref().filter(|challenge| challenge.expires_at > now.as_millis())
    }

    pub fn registration(&self, impu: &str) -> Option<&Registration> {
        self.registrations.iter().find(|registration| registration.covers(impu))
    }

    /// The write that stores this state, with its next timer.
    pub fn into_change(mut self, now: UnixTime) -> Change<Self> {
        if self.registrations.is_empty() {
            self.digest = None;
        }
        self.last = self.last.filter(|last| last.until > now.as_millis());
        let bindings = self.registrations.iter().flat_map(|it| &it.bindings).map(|binding| binding.expires_at);
        match bindings.chain(self.challenge.as_ref().map(|challenge| challenge.expires_at)).min() {
            Some(next) => Change::put(self).timer(UnixTime::from_millis(next)),
            None if self.last.is_some() => Change::put(self).ttl(REPEAT_WINDOW),
            None => Change::delete(),
        }
    }
}

impl Registration {
    pub fn covers(&self, impu: &str) -> bool {
        self.profile.identities().any(|public| public.identity == impu)
    }

    /// Any identity names the whole set to the HSS.
    pub fn default_identity(&self) -> &str {
        self.profile.identities().next().map_or("", |public| &public.identity)
    }

    pub fn live_bindings(&self, now: UnixTime) -> impl Iterator<Item = &ims_cx::Binding> {
        self.bindings.iter().filter(move |binding| binding.expires_at > now.as_millis())
    }

    pub fn restoration_info(&self) -> RestorationInfo {
        RestorationInfo { bindings: self.bindings.clone(), scheme: self.scheme }
    }
}
