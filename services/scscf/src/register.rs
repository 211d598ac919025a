//! A REGISTER, read and checked (RFC 3261 §10.3 steps 2, 5, 6 and the time limits of step 7).

use std::cmp::Reverse;

use ims_cscf::{Registrant, header};
use ims_identity::Domain;
use ims_sip::{Contact, HeaderName, NameAddr, Request, unquote};
use sha2::{Digest, Sha256};

use crate::Settings;
use crate::refusal::Refusal;

const SUPPORTED: [&str; 1] = ["path"];

/// What is stored of a request is bounded, in bytes, so that the most contacts still fit one 200 and one SAR.
const STORED: [(HeaderName, usize); 3] =
    [(HeaderName::CALL_ID, 512), (header::PATH, 2048), (header::P_CHARGING_VECTOR, 1024)];
const MAX_CONTACT: usize = 3072;

pub struct Register<'a> {
    pub request: &'a Request,
    pub registrant: Registrant<'a>,
    pub intent: Intent<'a>,
    /// The same for every copy of one transaction of the phone, whichever way it came, and for nothing else.
    pub fingerprint: u64,
}

pub enum Intent<'a> {
    /// No Contact.
    Query,
    /// `Contact: *`.
    RemoveAll,
    Update {
        remove: Vec<NameAddr<'a>>,
        /// The contact to keep, and for how many seconds.
        bind: Option<(NameAddr<'a>, u32)>,
    },
}

impl<'a> Register<'a> {
    pub fn read(request: &'a Request, home: &Domain, settings: &Settings) -> Result<Self, Refusal> {
        let headers = request.headers();
        let is_unknown = |tag: &&str| !SUPPORTED.iter().any(|known| known.eq_ignore_ascii_case(tag));
        let unknown: Vec<_> = headers.list(HeaderName::REQUIRE).filter(is_unknown).collect();
        if !unknown.is_empty() {
            return Err(Refusal::Unsupported(unknown.join(", ")));
        }
        let length = |name| headers.all(name).map(str::len).sum::<usize>();
        if let Some((name, limit)) = STORED.into_iter().find(|&(name, limit)| length(name) > limit) {
            return Err(Refusal::TooLong { name, limit });
        }
        if headers.list(header::PATH).any(|hop| NameAddr::parse(hop).is_err()) {
            return Err(Refusal::Malformed("Bad Path header"));
        }
        let registrant = Registrant::of(request, home)?;
        Ok(Self {
            request,
            intent: intent(request, settings)?,
            fingerprint: fingerprint(request, &registrant),
            registrant,
        })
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

fn intent<'a>(request: &'a Request, settings: &Settings) -> Result<Intent<'a>, Refusal> {
    match request.contacts().next() {
        None => return Ok(Intent::Query),
        Some(Contact::Star) if request.expires() == Some(0) => return Ok(Intent::RemoveAll),
        Some(Contact::Star) => return Err(Refusal::Malformed("Bad Contact header: * needs Expires: 0")),
        Some(Contact::Address(_)) => {}
    }
    let unasked = settings.default_expires.max(settings.min_expires);
    let asked = |contact: &NameAddr<'_>| contact.expires().or(request.expires()).unwrap_or(unasked);
    let (remove, keep): (Vec<_>, Vec<_>) =
        request.contacts().filter_map(Contact::address).partition(|contact| asked(contact) == 0);
    // TS 24.229 §5.4.1.2.3: one contact a request. Of equals, the first.
    let bind = match keep.into_iter().min_by_key(|contact| Reverse(contact.q().unwrap_or(1000))) {
        Some(contact) if contact.as_str().len() > MAX_CONTACT => {
            return Err(Refusal::TooLong { name: HeaderName::CONTACT, limit: MAX_CONTACT });
        }
        Some(contact) if asked(&contact) < settings.min_expires => {
            return Err(Refusal::TooBrief { minimum: settings.min_expires });
        }
        chosen => chosen.map(|contact| (contact, asked(&contact).min(settings.max_expires))),
    };
    Ok(Intent::Update { remove, bind })
}

/// The bottom Via holds the phone's branch and the address that the P-CSCF saw, so a replay in a new transaction or
/// from elsewhere has another fingerprint.
fn fingerprint(request: &Request, registrant: &Registrant<'_>) -> u64 {
    let via = request.headers().list(HeaderName::VIA).last().unwrap_or_default();
    let response = registrant.param("response").unwrap_or_default();
    let mut hash = Sha256::new_with_prefix(request.cseq().number.to_be_bytes());
    let asked = request.headers().all(HeaderName::CONTACT).chain(request.headers().get(HeaderName::EXPIRES));
    for part in [via, request.call_id(), registrant.impu.as_str(), &response].into_iter().chain(asked) {
        hash.update(part);
        hash.update("\n");
    }
    hash.finalize().first_chunk().map_or(0, |head| u64::from_be_bytes(*head))
}
