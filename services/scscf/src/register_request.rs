//! A REGISTER, parsed and checked (RFC 3261 §10.3 steps 2, 5, 6 and the time limits of step 7). `registrar` acts on it.

use std::cmp::Reverse;
use std::net::IpAddr;

use ims_cscf::{Protection, Registrant, header};
use ims_cx::Receipt;
use ims_identity::{Domain, Impu};
use ims_sip::{Contact, HeaderName, NameAddr, Request, Via, unquote};

use crate::record::{Binding, INSTANCE};
use crate::settings::Settings;
use crate::{Refusal, Result, stable_hash};

const SUPPORTED: [&str; 4] = ["path", "gruu", "outbound", "pref"];

/// What is stored of a request is bounded, in bytes, so that the most contacts still fit one 200 and one SAR.
const STORED: [(HeaderName, usize); 5] = [
    (HeaderName::CALL_ID, 512),
    (header::PATH, 2048),
    (header::P_CHARGING_VECTOR, 1024),
    (header::P_ACCESS_NETWORK_INFO, 2048),
    (header::P_VISITED_NETWORK_ID, 1024),
];
const MAX_CONTACT: usize = 3072;

pub struct Register<'a> {
    pub request: &'a Request,
    pub registrant: Registrant<'a>,
    pub intent: Intent<'a>,
    /// Identifies the phone's transaction. Copies that came by different proxies have the same fingerprint.
    pub fingerprint: u64,
    /// From the phone's own Via, in which the P-CSCF has put `received` if the sent-by is not the true source.
    pub phone_address: Option<IpAddr>,
    /// `None` if the P-CSCF is not one of ours.
    pub receipt: Option<Receipt>,
}

pub enum Intent<'a> {
    /// No Contact.
    Query,
    /// `Contact: *`.
    RemoveAll,
    Update {
        remove: Vec<RequestedContact<'a>>,
        /// The contact to keep, and for how many seconds.
        bind: Option<(RequestedContact<'a>, u32)>,
    },
}

/// One Contact of the request.
#[derive(Clone, Copy)]
pub struct RequestedContact<'a> {
    pub address: NameAddr<'a>,
    /// It has an instance and a `reg-id`, and the P-CSCF keeps its flow (RFC 5626 §6).
    pub is_flow: bool,
    pub is_emergency: bool,
}

impl<'a> RequestedContact<'a> {
    pub fn new(address: NameAddr<'a>, has_edge: bool) -> Self {
        let contact = Self { address, is_flow: false, is_emergency: ims_cscf::is_emergency_contact(&address.uri()) };
        Self { is_flow: has_edge && contact.wants_flow(), ..contact }
    }

    pub fn instance(&self) -> Option<&str> {
        self.address.params().get(INSTANCE)
    }

    fn wants_flow(&self) -> bool {
        self.instance().is_some() && self.address.params().contains("reg-id")
    }

    /// RFC 5627 §5.1: a request to the GRUU of such a contact would loop.
    fn loops(&self, impu: &Impu, home: &Domain) -> bool {
        let uri = self.address.uri();
        let is_gruu = uri.param("gr").is_some() && uri.host().is_some_and(|it| it.eq_ignore_ascii_case(home.as_str()));
        let is_own_name = uri.port().is_none() && Impu::parse(uri.as_str()).is_ok_and(|named| named == *impu);
        self.instance().is_some() && (is_gruu || is_own_name || uri.host().is_none())
    }
}

impl<'a> Register<'a> {
    pub fn read(request: &'a Request, home: &Domain, settings: &Settings) -> Result<Self> {
        Refusal::check_extensions(request, &SUPPORTED)?;
        Refusal::check_lengths(request, &STORED)?;
        let headers = request.headers();
        if headers.list(header::PATH).any(|hop| NameAddr::parse(hop).is_err()) {
            return Err(Refusal::Malformed("Bad Path header"));
        }
        let registrant = Registrant::of(request, home)?;
        let intent = intent(request, settings)?;
        if matches!(&intent, Intent::Update { bind: Some((contact, _)), .. } if contact.loops(&registrant.impu, home)) {
            return Err(Refusal::LoopingContact);
        }
        let (pcscf, phone) = headers.list(HeaderName::VIA).fold((None, None), |(_, above), via| (above, Some(via)));
        let [pcscf, phone] = [pcscf, phone].map(|via| Via::parse(via?).ok());
        let phone_address = phone.and_then(|via| via.received().or(via.ip())).map(|ip| ip.to_canonical());
        let receipt = pcscf.zip(headers.get(header::RECEIVED_AT)).and_then(|(pcscf, at)| {
            Some(Receipt { way: stable_hash([format!("{} {phone_address:?}", pcscf.host())]), at: at.parse().ok()? })
        });
        Ok(Self { request, intent, fingerprint: fingerprint(request, &registrant), registrant, phone_address, receipt })
    }

    /// The HSS orders only REGISTERs that take effect, which need authentication. It can therefore compare all those of
    /// a private identity, even after the phone has moved to another address or P-CSCF.
    pub fn receipt_for_hss(&self) -> Option<Receipt> {
        self.receipt.map(|receipt| Receipt { way: stable_hash([self.registrant.impi.as_str()]), ..receipt })
    }

    /// An unprotected REGISTER starts a new authentication, whatever credentials it has (TS 24.229 §5.4.1.2.1).
    pub fn is_protected(&self) -> bool {
        self.registrant.protection().is_some_and(|protection| protection != Protection::No)
    }

    pub fn is_over_tls(&self) -> bool {
        matches!(self.registrant.protection(), Some(Protection::TlsPending | Protection::TlsYes))
    }

    pub fn only_removes(&self) -> bool {
        matches!(self.intent, Intent::RemoveAll | Intent::Update { bind: None, .. })
    }

    pub fn is_emergency(&self) -> bool {
        matches!(&self.intent, Intent::Update { bind: Some((contact, _)), .. } if contact.is_emergency)
    }

    /// The [id](Binding::id) of the contact that it binds, or 0.
    pub fn bound_id(&self) -> u64 {
        match &self.intent {
            Intent::Update { bind: Some((contact, _)), .. } => Binding::id_of(&contact.address, contact.is_flow),
            _ => 0,
        }
    }

    /// Whether this very request has made the binding. One restored from a standard HSS has no fingerprint.
    pub fn has_made(&self, binding: &Binding) -> bool {
        let is_same = || binding.call_id == self.request.call_id() && binding.cseq == self.request.cseq().number;
        binding.fingerprint == self.fingerprint || (binding.fingerprint == 0 && is_same())
    }

    /// See [`Binding::implied_subscription`].
    pub fn implied_subscription(&self) -> Option<&str> {
        let pcscf = NameAddr::parse(self.request.headers().list(header::PATH).last()?).ok()?;
        pcscf.uri().param(header::IMPLIED_SUBSCRIPTION)
    }

    pub fn supports(&self, tag: &str) -> bool {
        [HeaderName::SUPPORTED, HeaderName::REQUIRE].iter().any(|&name| self.request.headers().has_token(name, tag))
    }

    pub fn impu(&self) -> &str {
        self.registrant.impu.as_str()
    }

    /// A parameter of the P-Charging-Vector, or nothing.
    pub fn charging(&self, name: &str) -> String {
        let vector = self.request.headers().get(header::P_CHARGING_VECTOR).unwrap_or_default();
        // The first parameter has no `;` before it.
        let params = format!("vector;{vector}");
        let value = ims_sip::Params::split(&params).ok().and_then(|(_, params)| params.get(name));
        unquote(value.unwrap_or_default()).into_owned()
    }
}

fn intent<'a>(request: &'a Request, settings: &Settings) -> Result<Intent<'a>> {
    match request.contacts().next() {
        None => return Ok(Intent::Query),
        Some(Contact::Star) if request.expires() == Some(0) => return Ok(Intent::RemoveAll),
        Some(Contact::Star) => return Err(Refusal::Malformed("Bad Contact header: * needs Expires: 0")),
        Some(Contact::Address(_)) => {}
    }
    let default = settings.default_expires.max(settings.min_expires);
    let seconds = |contact: &RequestedContact<'_>| contact.address.expires().or(request.expires()).unwrap_or(default);
    let has_edge = keeps_flows(request);
    let read = |address| RequestedContact::new(address, has_edge);
    let (remove, keep): (Vec<_>, Vec<_>) =
        request.contacts().filter_map(Contact::address).map(read).partition(|contact| seconds(contact) == 0);
    // TS 24.229 §5.4.8.3
    if remove.iter().any(|contact| contact.is_emergency) {
        return Err(Refusal::EmergencyDeregistration);
    }
    if keep.iter().any(|contact| contact.is_emergency) && !ims_cscf::is_emergency(request) {
        return Err(Refusal::Malformed("Bad Contact header: sos cannot be mixed with other contacts"));
    }
    // RFC 5626 §6
    if keep.iter().any(RequestedContact::wants_flow) {
        if keep.len() > 1 {
            return Err(Refusal::Malformed("Bad Contact header: one with reg-id must be alone"));
        }
        if !has_edge && request.headers().has_token(HeaderName::SUPPORTED, "outbound") {
            return Err(Refusal::NoOutbound);
        }
    }
    // TS 24.229 §5.4.1.2.3: a request binds one contact, that with the highest q, and among equals the first.
    let bind = match keep.into_iter().min_by_key(|contact| Reverse(contact.address.q().unwrap_or(1000))) {
        Some(contact) if contact.address.as_str().len() > MAX_CONTACT => {
            return Err(Refusal::TooLong { name: HeaderName::CONTACT, limit: MAX_CONTACT });
        }
        Some(contact) if seconds(&contact) < settings.min_expires => {
            return Err(Refusal::TooBrief { minimum: settings.min_expires });
        }
        chosen => chosen.map(|contact| (contact, seconds(&contact).min(settings.max_expires))),
    };
    Ok(Intent::Update { remove, bind })
}

pub fn keeps_flows(request: &Request) -> bool {
    has_edge(request.headers().list(header::PATH))
}

/// Whether the P-CSCF has put `ob` in a Path. An I-CSCF that hides the topology may stand above it there.
pub fn has_edge<'a>(path: impl Iterator<Item = &'a str>) -> bool {
    path.flat_map(NameAddr::parse).any(|hop| hop.uri().param("ob").is_some())
}

/// The bottom Via holds the phone's branch and the address that the P-CSCF saw, so a replay in a new transaction or
/// from elsewhere has another fingerprint.
fn fingerprint(request: &Request, registrant: &Registrant<'_>) -> u64 {
    let via = request.headers().list(HeaderName::VIA).last().unwrap_or_default();
    let response = registrant.param("response").unwrap_or_default();
    let asked = request.headers().all(HeaderName::CONTACT).chain(request.headers().get(HeaderName::EXPIRES));
    let cseq = request.headers().get(HeaderName::CSEQ).unwrap_or_default();
    // A protected request that is captured and replayed unprotected must not get the stored 200.
    let protection = match registrant.protection() {
        Some(Protection::Yes) => "ipsec",
        Some(Protection::TlsPending | Protection::TlsYes) => "tls",
        Some(Protection::No | Protection::IpAssocPending | Protection::IpAssocYes) | None => "",
    };
    stable_hash(
        [via, protection, request.call_id(), cseq, registrant.impu.as_str(), &response].into_iter().chain(asked),
    )
}
