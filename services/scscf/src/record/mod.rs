//! What is stored for one private identity. The schema is `proto/state/scscf.proto`.

mod credentials;
mod guesses;
mod registration;
mod subscriptions;

mod schema {
    include!(concat!(env!("OUT_DIR"), "/kube_ims.state.scscf.v1.rs"));
}

use std::collections::BTreeSet;
use std::time::Duration;

use ims_history::Cause;
use ims_identity::{Impi, Impu, Wildcard};
use ims_runtime::UnixTime;
use ims_store::{Change, Record, Revision};

pub use self::registration::{INSTANCE, is_sim, profile_of};
pub use self::schema::challenge::Vector;
pub use self::schema::{
    Binding, Call, Calls, Challenge, ContactEvent, CseqCounter, DigestSession, Guesses, IndexEntry, IscResult, Nonce,
    Nonces, Notice, Party, Passwords, Recipient, RegisterResult, Registration, StoredAnswer, SubscriberKind,
    Subscription, SubscriptionList, ThirdParty, User,
};

/// Timer F: no proxy sends a request again after this time.
pub const REPEAT_WINDOW: Duration = Duration::from_secs(32);

macro_rules! records {
    ($($record:ty: $kind:literal, format $format:literal, secret $secret:literal;)*) => {$(
        impl Record for $record {
            const KIND: &'static str = $kind;
            const FORMAT: u32 = $format;
            const SECRET: bool = $secret;
            const REBUILDABLE: bool = true;
        }
    )*};
}

records! {
    User: "user", format 3, secret true;
    Calls: "calls", format 1, secret false;
    CseqCounter: "cseq", format 1, secret false;
    IndexEntry: "impu", format 1, secret false;
    Nonces: "nonces", format 1, secret false;
    IscResult: "visit", format 1, secret false;
    SubscriptionList: "watch", format 1, secret false;
}

/// The index key of an identity. The SIP and tel URIs of a number share one key.
pub fn index_key(identity: &str) -> String {
    if Wildcard::is_meant(identity)
        && let Ok(wildcard) = Wildcard::parse(identity)
    {
        return wildcard.stem();
    }
    let digits = identity.strip_prefix("sip:+").and_then(|rest| rest.split_once('@')).map(|(user, _)| user);
    match digits.filter(|digits| digits.bytes().all(|byte| byte.is_ascii_digit())) {
        Some(digits) => format!("tel:+{digits}"),
        None => identity.into(),
    }
}

/// Private identities as a record or the HSS lists them.
pub fn impis<'a>(listed: impl IntoIterator<Item = &'a String>) -> impl Iterator<Item = Impi> {
    listed.into_iter().filter_map(|impi| Impi::parse(impi).ok())
}

impl StoredAnswer {
    pub fn with(result: RegisterResult) -> Self {
        Self { result: result.into(), ..Self::default() }
    }

    pub fn because(self, cause: Cause, detail: &str) -> Self {
        Self { cause: cause.into(), detail: detail.into(), ..self }
    }

    pub fn cause(&self) -> Cause {
        Cause::try_from(self.cause).unwrap_or_default()
    }

    /// Whether a proxy may still repeat its request.
    pub fn is_recent(&self, now: UnixTime) -> bool {
        UnixTime::from_millis(self.until) > now
    }
}

impl User {
    pub fn open_challenge(&self, now: UnixTime) -> Option<&Challenge> {
        self.challenge.as_ref().filter(|challenge| challenge.expiry() > now)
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

    /// The implicit set with this [key](Registration::key). In a restored set the key may be just one of its
    /// identities.
    pub fn set_named(&self, key: &str) -> Option<&Registration> {
        self.registrations.iter().find(|set| set.key() == key || set.covers(key))
    }

    /// Every key under which the index must list this user.
    pub fn index_keys(&self) -> BTreeSet<String> {
        let public = self.registrations.iter().flat_map(|set| set.profile.identities()).filter(|it| !it.barred);
        let sets = self.registrations.iter().map(Registration::key).chain(self.subscriptions.iter().map(|it| &*it.set));
        public.map(|it| &*it.identity).chain(sets).map(index_key).collect()
    }

    /// Call this after each read. If the record is from another epoch, the store may have lost writes to it.
    pub fn enter_epoch(&mut self, epoch: u64, now: UnixTime) {
        if std::mem::replace(&mut self.epoch, epoch) != epoch {
            // A lost write may have used up the challenge, a nonce count or a NOTIFY CSeq, or changed the password or
            // the address.
            (self.challenge, self.digest, self.locations, self.last_answer) = Default::default();
            self.subscriptions.iter_mut().for_each(|list| list.skip_cseqs(now));
            self.put_in_doubt();
        }
    }

    /// Removes these implicit sets and their subscriptions, without notifying anybody.
    pub fn forget(&mut self, is_meant: impl Fn(&Registration) -> bool) {
        for set in self.registrations.extract_if(.., |set| is_meant(set)) {
            self.subscriptions.retain(|list| list.set != set.key());
        }
    }

    /// Keeps the record for Timer F even if it is empty; see `just_ended_until`.
    pub fn note_end(&mut self, now: UnixTime) {
        self.just_ended_until = (now + REPEAT_WINDOW).as_millis();
    }

    pub fn has_just_ended(&self, now: UnixTime) -> bool {
        UnixTime::from_millis(self.just_ended_until) > now
    }

    /// Marks every registration to be checked against the HSS before it is trusted.
    pub fn put_in_doubt(&mut self) {
        self.registrations.iter_mut().for_each(|set| set.is_in_doubt = true);
    }

    /// The write that stores this state, with its next timer.
    pub fn into_change(mut self, now: UnixTime) -> Change<Self> {
        if self.registrations.is_empty() {
            // Passwords and addresses are not kept for a user who has gone (§5.4.1.2.1E).
            (self.digest, self.locations, self.scheme) = Default::default();
            (self.authenticated_at, self.tls_protected, self.has_reached_call_limit) = Default::default();
        }
        self.last_answer.take_if(|last| !last.is_recent(now));
        self.guesses.forget_old(now);
        let old_password = self.digest.as_mut().and_then(|session| session.passwords.forget_old(now));
        let bindings = self.registrations.iter().flat_map(|it| &it.bindings).map(Binding::expiry);
        let subscriptions = self.subscriptions.iter().flat_map(|it| &it.subscriptions).map(|it| it.next_timer(now));
        let others = [
            self.challenge.as_ref().map(Challenge::expiry),
            self.outbox.first().map(|_| UnixTime::from_millis(self.outbox_leased_until)),
            old_password,
        ];
        match bindings.chain(subscriptions).chain(others.into_iter().flatten()).min() {
            Some(next) => Change::put(self).timer(next),
            None if self.last_answer.is_some() || self.has_just_ended(now) => Change::put(self).ttl(REPEAT_WINDOW),
            None => Change::delete(),
        }
    }
}

/// A user's record as it was read from the store, with the changes made to it since.
pub struct UserRecord {
    pub impi: Impi,
    pub user: User,
    pub now: UnixTime,
    pub revision: Revision,
    pub effects: Effects,
}

/// What must be done once the record is stored.
#[derive(Default)]
pub struct Effects {
    /// Why the network has ended bindings, if it has.
    pub ended: Option<Cause>,
    /// How many registrations were restored from the HSS.
    pub restored: u64,
    /// The other private identities of a shared set. An index entry that is made again must name them too.
    pub sharers: Vec<Impi>,
    /// Check every index entry: an earlier attempt may have stored the record and failed to write the index.
    pub checks_index: bool,
    /// This change added the last notice in the outbox.
    pub has_notice: bool,
}

impl UserRecord {
    pub fn new(impi: Impi, user: User, revision: Revision, now: UnixTime) -> Self {
        Self { impi, user, now, revision, effects: Effects::default() }
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    #[test]
    fn a_number_has_one_key_in_the_index_and_a_wildcard_its_stem() {
        let keys = ["sip:+1555@home.net", "tel:+1555", "sip:+1x@home.net", "sip:1555@home.net"].map(index_key);
        assert_eq!(keys, ["tel:+1555", "tel:+1555", "sip:+1x@home.net", "sip:1555@home.net"]);
        let stems = Wildcard::stems_of(&Impu::parse("sip:+15551@home.net").unwrap());
        assert!(stems.contains(&index_key("sip:+1555!.*!@home.net")));
    }

    #[test]
    fn a_record_of_format_1_is_read_and_its_contact_counts_as_authenticated_by_a_sim() {
        // One registration, with an empty profile and one binding that has a contact and a CSeq.
        let stored = b"\x1a\x0f\x0a\x00\x12\x0b\x0a\x07<sip:a>\x20\x07";
        let binding = Binding { contact: "<sip:a>".into(), cseq: 7, without_sim: false, ..Binding::default() };
        assert_eq!(User::decode(&stored[..]).unwrap().registrations[0].bindings, [binding]);
    }
}
