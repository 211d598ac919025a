//! An entry of the IP address check table as it is stored, with the subscriptions that keep it true.

use ims_runtime::UnixTime;
use ims_store::{Change, Record};

/// One user's registrations from one address, or from one address and port. Times are milliseconds since 1970.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Association {
    #[prost(string, tag = "1")]
    pub impi: String,
    #[prost(message, repeated, tag = "3")]
    pub registrations: Vec<Registration>,
    /// When a 200 last bound a contact here.
    #[prost(uint64, tag = "4")]
    pub bound_at: u64,
}

/// One contact of one implicit registration set.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Registration {
    /// The identity in To, which may be a barred one.
    #[prost(string, tag = "1")]
    pub registered_as: String,
    /// From P-Associated-URI: the identities that the phone may use, the default first.
    #[prost(string, repeated, tag = "2")]
    pub public_identities: Vec<String>,
    #[prost(string, repeated, tag = "3")]
    pub service_route: Vec<String>,
    /// A URI.
    #[prost(string, tag = "4")]
    pub contact: String,
    #[prost(uint64, tag = "5")]
    pub expires_at: u64,
    /// The host and port in the phone's Via.
    #[prost(string, tag = "6")]
    pub sent_by: String,
    /// The packet's source port.
    #[prost(uint32, tag = "7")]
    pub port: u32,
    #[prost(bool, tag = "8")]
    pub is_emergency: bool,
    /// The phone proved a secret, as with GIBA and NASS-IMS bundled authentication it does not.
    #[prost(bool, tag = "9")]
    pub answered_challenge: bool,
    /// The Call-ID and CSeq of the last REGISTER.
    #[prost(string, tag = "10")]
    pub call_id: String,
    #[prost(uint32, tag = "11")]
    pub cseq: u32,
    /// The host and port in its Path.
    #[prost(string, tag = "12")]
    pub pcscf: String,
    #[prost(message, optional, tag = "13")]
    pub watch: Option<Watch>,
    /// While a NOTIFY has cut `expires_at` short on suspicion, what it was before. Otherwise 0.
    #[prost(uint64, tag = "14")]
    pub expiry_before_doubt: u64,
    /// The URI in its Path.
    #[prost(string, tag = "15")]
    pub path: String,
    /// As in its flow token.
    #[prost(fixed64, tag = "16")]
    pub device: u64,
}

/// The P-CSCF's own subscription to the reg event of one registration (TS 24.229 §5.2.3).
#[derive(Clone, PartialEq, prost::Message)]
pub struct Watch {
    /// Gives the dialog's Call-ID and our tag.
    #[prost(fixed64, tag = "1")]
    pub id: u64,
    /// When the next SUBSCRIBE is to be sent.
    #[prost(uint64, tag = "2")]
    pub due_at: u64,
    /// Of the last SUBSCRIBE.
    #[prost(uint32, tag = "3")]
    pub cseq: u32,
    /// Of the last NOTIFY.
    #[prost(uint32, optional, tag = "4")]
    pub remote_cseq: Option<u32>,
    /// Subscriptions in a row that came to nothing.
    #[prost(uint32, tag = "5")]
    pub failures: u32,
    #[prost(message, optional, tag = "6")]
    pub dialog: Option<Dialog>,
}

/// What the 2xx to the first SUBSCRIBE said.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Dialog {
    /// With the notifier's tag.
    #[prost(string, tag = "1")]
    pub to: String,
    #[prost(string, tag = "2")]
    pub target: String,
    #[prost(string, repeated, tag = "3")]
    pub route: Vec<String>,
}

impl Record for Association {
    const KIND: &'static str = "association";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
}

impl Association {
    pub fn without_expired(mut self, now: UnixTime) -> Self {
        self.registrations.retain(|it| it.expires_at > now.as_millis());
        self
    }

    /// The entry lives as long as its last registration, and its timer is the next SUBSCRIBE that one of them needs.
    pub fn into_change(self, now: UnixTime) -> Change<Self> {
        let live = self.without_expired(now);
        let Some(last) = live.registrations.iter().map(|it| it.expires_at).max() else { return Change::delete() };
        let due = |it: &Registration| Some(it.watch.as_ref()?.due_at).filter(|due| *due < it.expires_at);
        let timer = live.registrations.iter().filter_map(due).min().map(UnixTime::from_millis);
        Change::put(live).ttl(UnixTime::from_millis(last).since(now)).timer(timer)
    }

    pub fn watched_by(&self, id: u64) -> Option<usize> {
        self.registrations.iter().position(|it| it.watch.as_ref().is_some_and(|watch| watch.id == id))
    }
}
