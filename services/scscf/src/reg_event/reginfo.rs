//! The registration information document (RFC 3680 §5, RFC 5628, TS 24.229 §5.4.2.1.2).

use std::fmt::{self, Write};

use ims_cscf::REGINFO_EXTENSIONS;
use ims_cx::PublicIdentity;
use ims_identity::{Domain, Impi};
use ims_runtime::UnixTime;
use ims_sip::Uri;

use crate::record::{Binding, ContactEvent, Notice, Registration};
use crate::xml::Escaped;
use crate::{gruu, stable_hash};

pub const CONTENT_TYPE: &str = "application/reginfo+xml";
/// The most bytes in a document, so that its NOTIFY still fits a message.
const MAX_DOCUMENT: usize = 48 << 10;

/// How much a document says. The first that fits is sent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Detail {
    All,
    NoParameters,
    /// Partial state: as many contacts as fit, those that have ended first.
    SomeContacts,
}

/// The state of an implicit set, with the identities and contacts that have just been removed.
pub struct RegInfo<'a> {
    /// Each with whether it is still in the set.
    identities: Vec<(&'a PublicIdentity, bool)>,
    contacts: Vec<Contact<'a>>,
    home: &'a Domain,
    pub now: UnixTime,
}

struct Contact<'a> {
    impi: &'a Impi,
    binding: &'a Binding,
    /// The identity that its REGISTER named, or none if it has ended.
    registered_as: Option<&'a str>,
}

impl<'a> RegInfo<'a> {
    pub fn new(
        sets: &[(&'a Impi, &'a Registration)],
        change: Option<(&'a Impi, &'a Notice)>,
        home: &'a Domain,
        now: UnixTime,
    ) -> Self {
        // The record that has just changed has the newest profile.
        let newest = sets.iter().max_by_key(|(impi, _)| change.is_some_and(|(changed, _)| changed == *impi));
        let mut identities: Vec<_> =
            newest.into_iter().flat_map(|&(_, set)| set.profile.identities()).map(|it| (it, true)).collect();
        identities.retain(|(public, _)| !public.barred);
        let mut contacts = Vec::new();
        for &(impi, set) in sets {
            let registered_as = Some(set.registered_as.as_str());
            contacts.extend(set.normal_bindings(now).map(|binding| Contact { impi, binding, registered_as }));
        }
        let mut state = Self { identities, contacts, home, now };
        change.into_iter().for_each(|(impi, notice)| state.add(impi, notice));
        state
    }

    /// Adds what a change has taken from the set.
    pub fn add(&mut self, impi: &'a Impi, notice: &'a Notice) {
        for former in notice.identities.iter().filter(|former| !former.barred) {
            if !self.identities.iter().any(|(public, _)| public.identity == former.identity) {
                self.identities.push((former, false));
            }
        }
        for ended in notice.ended.iter().map(|binding| Contact { impi, binding, registered_as: None }) {
            // The contact may have registered again since.
            if !self.contacts.iter().any(|contact| contact.id("") == ended.id("")) {
                self.contacts.push(ended);
            }
        }
    }

    /// The active bindings and those that have ended.
    pub fn bindings(&self) -> impl Iterator<Item = &Binding> {
        self.contacts.iter().map(|contact| contact.binding)
    }

    pub fn active(&self) -> impl Iterator<Item = &Binding> {
        self.contacts.iter().filter(|contact| contact.registered_as.is_some()).map(|contact| contact.binding)
    }

    /// `pcscf` is the subscriber, if that is a P-CSCF. It is shown its own entry in each Path, which identifies the
    /// flow.
    pub fn document(&self, version: u32, pcscf: Option<&Uri<'_>>) -> String {
        let written = |detail| {
            let mut xml = String::with_capacity(1024);
            self.write(&mut xml, version, detail, pcscf).expect("writing to a String cannot fail");
            xml
        };
        let full = [Detail::All, Detail::NoParameters].into_iter().map(written).find(|xml| xml.len() <= MAX_DOCUMENT);
        full.unwrap_or_else(|| written(Detail::SomeContacts))
    }

    fn write(&self, xml: &mut String, version: u32, detail: Detail, pcscf: Option<&Uri<'_>>) -> fmt::Result {
        let mut contacts: Vec<_> = self.contacts.iter().collect();
        let is_partial = detail == Detail::SomeContacts;
        contacts.sort_by_key(|contact| is_partial && contact.registered_as.is_some());
        let extent = if is_partial { "partial" } else { "full" };
        xml.push_str("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<reginfo xmlns=\"urn:ietf:params:xml:ns:reginfo\"");
        writeln!(xml, " xmlns:gr=\"urn:ietf:params:xml:ns:gruuinfo\" version=\"{version}\" state=\"{extent}\">")?;
        for &(public, is_member) in &self.identities {
            if is_partial && xml.len() > MAX_DOCUMENT {
                break;
            }
            let (aor, id) = (Escaped(&public.identity), stable_hash([&public.identity]) >> 32);
            let state = if is_member && self.active().next().is_some() { "active" } else { "terminated" };
            writeln!(xml, "<registration aor=\"{aor}\" id=\"{id:x}\" state=\"{state}\">")?;
            for contact in &contacts {
                let before = xml.len();
                self.write_contact(xml, contact, public, is_member, detail == Detail::All, pcscf)?;
                if is_partial && xml.len() > MAX_DOCUMENT {
                    xml.truncate(before);
                    break;
                }
            }
            if public.wildcarded {
                writeln!(xml, "<wildcardedIdentity xmlns=\"urn:3gpp:ns:extRegExp:1.0\">{aor}</wildcardedIdentity>")?;
            }
            xml.push_str("</registration>\n");
        }
        writeln!(xml, "</reginfo>")
    }

    fn write_contact(
        &self,
        xml: &mut String,
        contact: &Contact<'_>,
        public: &PublicIdentity,
        is_member: bool,
        is_detailed: bool,
        pcscf: Option<&Uri<'_>>,
    ) -> fmt::Result {
        let Some(address) = contact.binding.address() else { return Ok(()) };
        let is_active = is_member && contact.registered_as.is_some();
        let event = match contact.binding.event() {
            _ if !is_member && contact.registered_as.is_some() => "rejected",
            ContactEvent::Registered if contact.registered_as == Some(&public.identity) => "registered",
            ContactEvent::Registered => "created",
            ContactEvent::Refreshed => "refreshed",
            ContactEvent::Shortened => "shortened",
            ContactEvent::Expired => "expired",
            ContactEvent::Deactivated => "deactivated",
            ContactEvent::Unregistered => "unregistered",
            ContactEvent::Rejected => "rejected",
        };
        let state = if is_active { "active" } else { "terminated" };
        write!(xml, "<contact id=\"{:x}\" state=\"{state}\" event=\"{event}\"", contact.id(&public.identity))?;
        if is_active {
            write!(xml, " expires=\"{}\"", contact.binding.seconds_left(self.now))?;
        }
        write!(xml, " callid=\"{}\" cseq=\"{}\"", Escaped(&contact.binding.call_id), contact.binding.cseq)?;
        if let Some(q) = address.params().get("q") {
            write!(xml, " q=\"{}\"", Escaped(q))?;
        }
        write!(xml, "><uri>{}</uri>", Escaped(address.uri().as_str()))?;
        for param in address.params().iter().filter(|param| is_detailed && !param.name.eq_ignore_ascii_case("q")) {
            // With its quotes, as the Contact had it.
            let value = param.value.unwrap_or_default();
            write!(xml, "<unknown-param name=\"{}\">{}</unknown-param>", Escaped(param.name), Escaped(value))?;
        }
        let has_gruu = is_active && is_detailed && !public.wildcarded && public.identity.starts_with("sip");
        if let Some(gruu) = gruu::public(&public.identity, &address, self.home).filter(|_| has_gruu) {
            write!(xml, "<gr:pub-gruu uri=\"{}\"/>", Escaped(&gruu))?;
        }
        let is_via_subscriber = |_: &&String| is_active && pcscf.is_some_and(|it| contact.binding.passes_through(it));
        if let Some(path) = contact.binding.path.last().filter(is_via_subscriber) {
            write!(xml, "<path xmlns=\"{REGINFO_EXTENSIONS}\">{}</path>", Escaped(path))?;
        }
        writeln!(xml, "</contact>")
    }
}

impl Contact<'_> {
    /// The same in every document, and different under each address of record.
    fn id(&self, aor: &str) -> u64 {
        let address = self.binding.address();
        let (uri, flow) = (address.map(|it| it.uri().as_str()), address.and_then(|it| it.params().get("reg-id")));
        stable_hash([aor, self.impi.as_str(), uri.unwrap_or_default(), flow.unwrap_or_default()]) >> 16
    }
}
