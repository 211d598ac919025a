//! One private identity's registration of one implicit set.

use ims_cscf::header::IMPLIED_SUBSCRIPTION;
use ims_cx::{AuthenticationScheme, PublicIdentity, ServiceProfile, UserData};
use ims_identity::{Impu, Wildcard};
use ims_runtime::UnixTime;
use ims_sip::{NameAddr, Uri};

use super::{Binding, ContactEvent, Registration};
use crate::stable_hash;
use crate::uri::{canonical_host, same_node, unescaped};

pub const INSTANCE: &str = "+sip.instance";

impl Registration {
    pub fn covers(&self, impu: &str) -> bool {
        self.profile.identities().any(|public| public.identity == impu)
    }

    /// As [`covers`](Self::covers), and by a wildcard too.
    pub fn serves(&self, impu: &Impu) -> bool {
        profile_of(&self.profile, impu).is_some()
    }

    pub fn is_assigned_to(&self, server_name: &str) -> bool {
        self.server_name.eq_ignore_ascii_case(server_name)
    }

    pub fn overlaps(&self, profile: &UserData) -> bool {
        profile.identities().any(|public| self.covers(&public.identity))
    }

    /// The identity by which Cx requests refer to the whole implicit set.
    pub fn default_identity(&self) -> &str {
        self.profile.identities().next().map_or("", |public| &public.identity)
    }

    /// Identifies the implicit set to reg-event subscriptions. It does not change while the set stays registered.
    pub fn key(&self) -> &str {
        if self.first_default.is_empty() { self.default_identity() } else { &self.first_default }
    }

    pub fn set_key(&mut self, key: String) {
        self.first_default = if key == self.default_identity() { String::new() } else { key };
    }

    /// Returns the previous profile.
    pub fn replace_profile(&mut self, profile: UserData) -> UserData {
        let key = self.key().to_owned();
        let old = std::mem::replace(&mut self.profile, profile);
        self.set_key(key);
        old
    }

    pub fn live_bindings(&self, now: UnixTime) -> impl Iterator<Item = &Binding> {
        self.bindings.iter().filter(move |binding| binding.expiry() > now)
    }

    /// Whether the contact with this [id](Binding::id) is registered, or with 0 any.
    pub fn is_bound(&self, contact: u64, now: UnixTime) -> bool {
        self.normal_bindings(now).any(|binding| contact == 0 || binding.has_id(contact))
    }

    /// The live bindings without the emergency one, which subscribers and application servers are not told of
    /// (§5.4.8.2).
    pub fn normal_bindings(&self, now: UnixTime) -> impl Iterator<Item = &Binding> {
        self.live_bindings(now).filter(|binding| !binding.is_emergency)
    }
}

/// The service profile of `impu`. A listed identity takes precedence over a wildcard that covers it.
pub fn profile_of<'a>(data: &'a UserData, impu: &Impu) -> Option<(&'a ServiceProfile, &'a PublicIdentity)> {
    let all = || data.service_profiles.iter().flat_map(|it| it.public_identities.iter().map(move |own| (it, own)));
    let covers =
        |own: &PublicIdentity| own.wildcarded && Wildcard::parse(&own.identity).is_ok_and(|it| it.matches(impu));
    all().find(|(_, own)| own.identity == impu.as_str()).or_else(|| all().find(|(_, own)| covers(own)))
}

impl Binding {
    pub fn address(&self) -> Option<NameAddr<'_>> {
        NameAddr::parse(&self.contact).ok()
    }

    pub fn expiry(&self) -> UnixTime {
        UnixTime::from_millis(self.expires_at)
    }

    /// The value of [`IMPLIED_SUBSCRIPTION`] in the P-CSCF's Path. An emergency registration has no subscription.
    pub fn implied_subscription(&self) -> Option<&str> {
        let pcscf = NameAddr::parse(self.path.last().filter(|_| !self.is_emergency)?).ok()?;
        pcscf.uri().param(IMPLIED_SUBSCRIPTION)
    }

    /// Identifies the contact in its Service-Route and its calls. The flows of one device share the id.
    pub fn id(&self) -> u64 {
        self.address().map_or(0, |address| Self::id_of(&address, self.is_flow))
    }

    pub fn id_of(contact: &NameAddr<'_>, is_flow: bool) -> u64 {
        let uri = contact.uri();
        let (user, host) = (unescaped(uri.user().unwrap_or("")), canonical_host(&uri).unwrap_or_default());
        Self::id_from(contact, is_flow, &user, &host)
    }

    /// Routes and calls that the first release stored have an id made from the user and host as they were spelled.
    pub fn has_id(&self, id: u64) -> bool {
        let as_spelled = |it: NameAddr<'_>| {
            Self::id_from(&it, self.is_flow, it.uri().user().unwrap_or(""), it.uri().host().unwrap_or(""))
        };
        self.id() == id || self.address().map(as_spelled) == Some(id)
    }

    fn id_from(contact: &NameAddr<'_>, is_flow: bool, user: &str, host: &str) -> u64 {
        // URI parameters are left out: a contact that differs only in one refreshes the binding, and keeps its calls.
        let address = || format!("{user}@{host}:{}", contact.uri().port().unwrap_or(0));
        let name = contact.params().get(INSTANCE).filter(|_| is_flow).map_or_else(address, String::from);
        stable_hash([name.to_ascii_lowercase()])
    }

    pub fn passes_through(&self, proxy: &Uri<'_>) -> bool {
        self.path.iter().filter_map(|hop| NameAddr::parse(hop).ok()).any(|hop| same_node(&hop.uri(), proxy))
    }

    pub fn seconds_left(&self, now: UnixTime) -> u64 {
        self.expires_at.saturating_sub(now.as_millis()).div_ceil(1000)
    }

    pub fn ended_by(self, event: ContactEvent) -> Self {
        Self { event: event.into(), expires_at: 0, ..self }
    }
}

/// Whether a SIM is behind this scheme.
pub fn is_sim(scheme: AuthenticationScheme) -> bool {
    matches!(scheme, AuthenticationScheme::Aka | AuthenticationScheme::Giba)
}
