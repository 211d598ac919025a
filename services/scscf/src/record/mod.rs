//! What a pool stores for one private identity. Times are milliseconds since 1970.

mod credentials;
mod guesses;
mod registration;

use std::time::Duration;

use ims_cx::{ApplicationServer, AuthenticationScheme, PublicIdentity, Receipt, UserData};
use ims_history::Cause;
use ims_identity::Impu;
use ims_runtime::UnixTime;
use ims_store::{Change, Record};

pub use self::credentials::{Challenge, DigestSession, Passwords, Vector};
pub use self::guesses::Guesses;
pub use self::registration::{Binding, ContactEvent, Registration, profile_of};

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
    /// When a challenge was last answered, or 0 once the network wants another.
    #[prost(uint64, tag = "5")]
    pub authenticated_at: u64,
    #[prost(enumeration = "AuthenticationScheme", tag = "6")]
    pub scheme: i32,
    /// The Digest authentication came over TLS (TS 24.229 §5.4.1.2.2A step 4).
    #[prost(bool, tag = "7")]
    pub tls_protected: bool,
    /// Where the HSS says that the user is: the address or prefix for GIBA, or the lines for NASS.
    #[prost(string, repeated, tag = "8")]
    pub locations: Vec<String>,
    /// Changes that others have yet to be told of, the oldest first.
    #[prost(message, repeated, tag = "9")]
    pub outbox: Vec<Notice>,
    /// Until when one replica has the outbox to itself.
    #[prost(uint64, tag = "10")]
    pub outbox_leased_until: u64,
    /// What the HSS last said stands for "not registered".
    #[prost(uint64, tag = "11")]
    pub vacant_revision: u64,
    #[prost(message, required, tag = "12")]
    pub guesses: Guesses,
}

impl Record for User {
    const KIND: &'static str = "user";
    /// Format 2 added [`Binding::without_sim`].
    const FORMAT: u32 = 2;
    const SECRET: bool = true;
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
    /// Empty if the request was accepted without a digest.
    #[prost(string, tag = "4")]
    pub rspauth: String,
    /// The contacts that the request removed.
    #[prost(string, repeated, tag = "5")]
    pub removed: Vec<String>,
    /// The profile of a set that the request left with no binding.
    #[prost(message, optional, tag = "6")]
    pub released: Option<UserData>,
    /// The bindings of the other private identities that share the set.
    #[prost(message, repeated, tag = "7")]
    pub shared: Vec<Binding>,
    #[prost(message, optional, tag = "8")]
    pub receipt: Option<Receipt>,
    /// Why an authentication failed, and the same in words.
    #[prost(enumeration = "Cause", tag = "9")]
    pub cause: i32,
    #[prost(string, tag = "10")]
    pub detail: String,
}

/// How a REGISTER that changed the record ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum Outcome {
    AuthenticationFailed = 0,
    Challenged = 1,
    Accepted = 2,
    NoSuchBinding = 3,
    OutOfOrder = 4,
    /// Only in records of format 1. The oldest contact now makes room.
    TooManyContacts = 5,
}

/// A change to one implicit set, stored with it so that its watchers and servers hear of it even if this replica dies.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Notice {
    #[prost(fixed64, tag = "1")]
    pub id: u64,
    /// See [`Registration::key`].
    #[prost(string, tag = "2")]
    pub set: String,
    #[prost(bool, tag = "3")]
    pub is_watched: bool,
    /// The identities as they were, some of which may have gone since.
    #[prost(message, repeated, tag = "4")]
    pub identities: Vec<PublicIdentity>,
    #[prost(message, repeated, tag = "5")]
    pub ended: Vec<Binding>,
    /// The other private identities that have the set registered.
    #[prost(string, repeated, tag = "6")]
    pub sharers: Vec<String>,
    #[prost(message, optional, tag = "7")]
    pub third_party: Option<ThirdParty>,
}

/// The third-party REGISTERs for one change (TS 24.229 §5.4.1.7).
#[derive(Clone, PartialEq, prost::Message)]
pub struct ThirdParty {
    /// In order of priority.
    #[prost(message, repeated, tag = "1")]
    pub recipients: Vec<Recipient>,
    #[prost(string, tag = "2")]
    pub icid: String,
    #[prost(string, tag = "3")]
    pub visited_network: String,
    #[prost(string, tag = "4")]
    pub access_network: String,
    /// The user's REGISTER and its 200, if a server wants them.
    #[prost(bytes, tag = "5")]
    pub request: Vec<u8>,
    #[prost(bytes, tag = "6")]
    pub response: Vec<u8>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Recipient {
    #[prost(string, tag = "1")]
    pub impu: String,
    #[prost(message, required, tag = "2")]
    pub server: ApplicationServer,
}

impl Answered {
    pub fn with(outcome: Outcome) -> Self {
        Self { outcome: outcome.into(), ..Self::default() }
    }

    pub fn because(self, cause: Cause, detail: &str) -> Self {
        Self { cause: cause.into(), detail: detail.into(), ..self }
    }
}

impl User {
    pub fn open_challenge(&self, now: UnixTime) -> Option<&Challenge> {
        self.challenge.as_ref().filter(|challenge| challenge.expires_at > now.as_millis())
    }

    pub fn registration(&self, impu: &str) -> Option<&Registration> {
        self.registrations.iter().find(|registration| registration.covers(impu))
    }

    /// The set that lists `impu`, or has a wildcard for it.
    pub fn serving(&self, impu: &Impu) -> Option<&Registration> {
        self.registrations.iter().find(|set| set.serves(impu))
    }

    pub fn is_registered(&self, now: UnixTime) -> bool {
        self.registrations.iter().any(|set| set.live_bindings(now).next().is_some())
    }

    /// The write that stores this state, with its next timer.
    pub fn into_change(mut self, now: UnixTime) -> Change<Self> {
        if self.registrations.is_empty() {
            // Passwords and addresses are not kept for a user who has gone (§5.4.1.2.1E).
            let Self { challenge, last, outbox, outbox_leased_until, vacant_revision, guesses, .. } = self;
            self = Self { challenge, last, outbox, outbox_leased_until, vacant_revision, guesses, ..Self::default() };
        }
        self.last = self.last.filter(|last| last.until > now.as_millis());
        self.guesses.forget_old(now);
        let old_password = self.digest.as_mut().and_then(|session| session.passwords.forget_old(now));
        let bindings = self.registrations.iter().flat_map(|it| &it.bindings).map(|binding| binding.expires_at);
        let others = [
            self.challenge.as_ref().map(|challenge| challenge.expires_at),
            self.outbox.first().map(|_| self.outbox_leased_until),
            old_password,
        ];
        match bindings.chain(others.into_iter().flatten()).min() {
            Some(next) => Change::put(self).timer(UnixTime::from_millis(next)),
            None if self.last.is_some() => Change::put(self).ttl(REPEAT_WINDOW),
            None => Change::delete(),
        }
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    #[test]
    fn a_record_of_format_1_is_read_and_its_contact_counts_as_a_sims() {
        // One registration, with an empty profile and one binding that has a contact and a CSeq.
        let stored = b"\x1a\x0f\x0a\x00\x12\x0b\x0a\x07<sip:a>\x20\x07";
        let binding = Binding { contact: "<sip:a>".into(), cseq: 7, without_sim: false, ..Binding::default() };
        assert_eq!(User::decode(&stored[..]).unwrap().registrations[0].bindings, [binding]);
    }
}
