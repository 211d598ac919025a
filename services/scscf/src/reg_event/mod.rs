//! The reg event package (RFC 3680, TS 24.229 §5.4.2.1): who watches an implicit set, and what they are told.

mod backup;
mod notify;
mod reginfo;
mod subscribe;

use ims_cscf::header::EVENT;
use ims_runtime::UnixTime;
use ims_sip::{Method, NameAddr, Request, Uri};
use ims_store::{Change, Record};

use crate::record::Binding;
use crate::sending::PATIENCE;
use crate::uri::same_node;

const CONTENT_TYPE: &str = "application/reginfo+xml";

/// The subscriptions to one implicit set, stored under its [key](crate::record::Registration::key).
#[derive(Clone, PartialEq, prost::Message)]
pub struct Watch {
    #[prost(message, repeated, tag = "1")]
    subscriptions: Vec<Subscription>,
    /// The private identities whose records make up the set's state.
    #[prost(string, repeated, tag = "2")]
    impis: Vec<String>,
    /// Orders the copies that the HSS is sent. It is about the time of the last, in milliseconds since 1970.
    #[prost(uint64, tag = "3")]
    backed_up_at: u64,
}

impl Record for Watch {
    const KIND: &'static str = "watch";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
}

#[derive(Clone, PartialEq, prost::Message)]
struct Subscription {
    /// Our tag, which is made from the Call-ID and the watcher's tag and so names the dialog.
    #[prost(fixed64, tag = "1")]
    tag: u64,
    #[prost(string, tag = "2")]
    call_id: String,
    /// The To of the SUBSCRIBE, without our tag.
    #[prost(string, tag = "3")]
    local: String,
    /// Its From.
    #[prost(string, tag = "4")]
    remote: String,
    /// The URI in its Contact.
    #[prost(string, tag = "5")]
    target: String,
    #[prost(string, repeated, tag = "6")]
    route: Vec<String>,
    /// Its Event, which may have an `id`.
    #[prost(string, tag = "7")]
    event: String,
    #[prost(uint32, tag = "8")]
    remote_cseq: u32,
    /// How many NOTIFYs have been made: the CSeq of the last, and the version of the next.
    #[prost(uint32, tag = "9")]
    notified: u32,
    /// Milliseconds since 1970.
    #[prost(uint64, tag = "10")]
    expires_at: u64,
    #[prost(enumeration = "Watcher", tag = "11")]
    watcher: i32,
    /// The phone's contact, or the P-CSCF's URI in Path. The subscription ends with the last binding that has it.
    #[prost(string, tag = "12")]
    tied_to: String,
}

/// Those who may subscribe (§5.4.2.1.1 step 1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
enum Watcher {
    User = 0,
    Pcscf = 1,
    ApplicationServer = 2,
}

/// Whether the S-CSCF is itself the notifier for this request, and does not route it.
pub fn is_ours(request: &Request) -> bool {
    let package = request.headers().get(EVENT).and_then(|event| event.split(';').next()).map(str::trim);
    let package = package.filter(|name| !name.is_empty());
    request.method() == Method::Subscribe && (package.is_none_or(|name| name == "reg") || request.to().tag().is_some())
}

impl Watch {
    /// Whoever writes this is about to send the NOTIFYs that are owed, and the timer sends them if they die.
    /// One that has its number is no longer owed.
    fn into_change(self, now: UnixTime) -> Change<Self> {
        let due = |it: &Subscription| Some(UnixTime::from_millis(it.expires_at)).filter(|_| !it.is_owed(now));
        match self.subscriptions.iter().map(|it| due(it).unwrap_or(now + 2 * PATIENCE)).min() {
            Some(next) => Change::put(self).timer(next),
            None => Change::delete(),
        }
    }

    /// Takes the next number of each of these subscriptions, and gives them alone.
    fn number(&mut self, is_told: impl Fn(&Subscription) -> bool) -> Self {
        self.subscriptions.iter_mut().filter(|it| is_told(it)).for_each(|it| it.notified += 1);
        let subscriptions = self.subscriptions.iter().filter(|it| is_told(it)).cloned().collect();
        Self { subscriptions, impis: self.impis.clone(), backed_up_at: 0 }
    }

    fn include(&mut self, impi: &str) {
        if !self.impis.iter().any(|known| known == impi) {
            self.impis.push(impi.into());
        }
    }
}

impl Subscription {
    /// Whether its first or its last NOTIFY is still to be made.
    fn is_owed(&self, now: UnixTime) -> bool {
        self.notified == 0 || self.expires_at <= now.as_millis()
    }

    /// Whether the watcher is a registered phone or its P-CSCF. Their requests find a pool by its name.
    fn knows_pool_name(&self) -> bool {
        !self.tied_to.is_empty()
    }

    /// Whether this binding is a reason for the subscription to go on.
    fn lives_by(&self, binding: &Binding) -> bool {
        let Ok(tied_to) = Uri::parse(&self.tied_to) else { return true };
        match self.watcher() {
            Watcher::Pcscf => passes_through(binding, &tied_to),
            Watcher::User | Watcher::ApplicationServer => has_contact(binding, &tied_to),
        }
    }
}

fn has_contact(binding: &Binding, uri: &Uri<'_>) -> bool {
    binding.address().is_some_and(|contact| contact.uri().equivalent(uri))
}

fn passes_through(binding: &Binding, proxy: &Uri<'_>) -> bool {
    binding.path.iter().filter_map(|hop| NameAddr::parse(hop).ok()).any(|hop| same_node(&hop.uri(), proxy))
}
