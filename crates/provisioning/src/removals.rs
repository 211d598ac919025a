//! What a change takes away from a subscriber, and the report of that for a whole file.

use std::collections::BTreeMap;
use std::fmt;

use ims_auth::Amf;
use ims_cx::{DigestAlgorithm, InitialFilterCriteria};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::identity::is_imsi;
use crate::subscription::{ImplicitSet, PrivateIdentity, PublicIdentity, Subscription};

/// For each kind. Further subscribers are counted, and named only in the log.
const MAX_SUBSCRIBERS: usize = 100;
/// For each subscriber and kind.
const MAX_VALUES: usize = 8;

/// The values that one subscriber loses, by kind. A secret is named by its private identity.
#[derive(Debug, Default)]
pub struct Loss(BTreeMap<RemovalKind, Vec<String>>);

impl Loss {
    pub fn between(before: &Subscription, after: &Subscription) -> Self {
        let mut loss = Self::default();
        for old in &before.private_identities {
            match after.private_identity(&old.impi) {
                Some(new) => loss.credentials(old, new),
                None => loss.add(RemovalKind::PrivateIdentities, [&old.impi]),
            }
        }
        for set in &before.implicit_sets {
            loss.public_identities(before, set, after);
        }
        let remaining: Vec<_> = after.profiles.iter().flat_map(|profile| profile.criteria.iter().cloned()).collect();
        for profile in &before.profiles {
            loss.criteria(&profile.criteria, &remaining);
        }
        loss.add(RemovalKind::Name, Some(&before.name).filter(|name| !name.is_empty() && after.name != **name));
        loss.add(RemovalKind::VisitedNetworks, missing(&before.visited_networks, &after.visited_networks));
        let numbers = |subscription: &Subscription| {
            let capabilities = subscription.capabilities.clone().unwrap_or_default();
            [capabilities.mandatory, capabilities.optional].concat()
        };
        loss.add(RemovalKind::Capabilities, missing(&numbers(before), &numbers(after)));
        loss
    }

    pub fn log(&self, subscriber: &str) {
        for (kind, values) in &self.0 {
            let values = values.join(", ");
            tracing::info!(subscriber, what = %kind, values, "an import removed part of a subscriber");
        }
    }

    fn credentials(&mut self, old: &PrivateIdentity, new: &PrivateIdentity) {
        match (&old.aka, &new.aka) {
            (Some(_), None) => self.add(RemovalKind::Keys, [&old.impi]),
            (Some(old), Some(new)) if old.amf != new.amf && new.amf == Amf::default().as_bytes() => {
                self.add(RemovalKind::Amf, old.amf());
            }
            _ => {}
        }
        match (&old.digest, &new.digest) {
            (Some(_), None) => self.add(RemovalKind::Password, [&old.impi]),
            (Some(old), Some(new)) if old.only != new.only && new.only() == DigestAlgorithm::Unspecified => {
                self.add(RemovalKind::Digest, [if old.only() == DigestAlgorithm::Md5 { "md5" } else { "sha-256" }]);
            }
            _ => {}
        }
        if old.has_giba() && !new.has_giba() {
            self.add(RemovalKind::Address, [if old.giba_dynamic { "dynamic" } else { &old.giba_address }]);
        }
        self.add(RemovalKind::Lines, missing(&old.line_identifiers, &new.line_identifiers));
    }

    fn public_identities(&mut self, before: &Subscription, set: &ImplicitSet, after: &Subscription) {
        // A barred set that gets a new identity can register again, even if every old identity is still barred.
        let successor = after.implicit_sets.get(after.successor_of(set).unwrap_or(0));
        let is_opened = set.is_barred() && successor.is_some_and(|successor| !successor.is_barred());
        // The IMSI's identity is barred while the set has a number, and unbarred when the number is removed. That is
        // not reported as lost barring.
        let has_number = |set: &ImplicitSet| set.impus().any(|impu| impu.starts_with("tel:"));
        let lost_number =
            !set.is_barred() && has_number(set) && successor.is_some_and(|successor| !has_number(successor));
        for old in &set.public_identities {
            let user = old.impu.strip_prefix("sip:").and_then(|rest| rest.split('@').next());
            let was_barred = old.barred && !(lost_number && user.is_some_and(is_imsi));
            let new = after.public_identity(old.key()).map(|(_, new)| new).filter(|new| new.impu == old.impu);
            match new {
                Some(new) => self.criteria(before.criteria(old), after.criteria(new)),
                None => self.add(RemovalKind::PublicIdentities, [&old.impu]),
            }
            if was_barred && new.map_or(is_opened, |PublicIdentity { barred, .. }| !barred) {
                self.add(RemovalKind::Barring, [&old.impu]);
            }
        }
        if is_opened && !self.0.contains_key(&RemovalKind::Barring) {
            self.add(RemovalKind::Barring, set.impus());
        }
    }

    /// A criterion that keeps its priority and its server is changed, not removed.
    fn criteria(&mut self, old: &[InitialFilterCriteria], new: &[InitialFilterCriteria]) {
        let names = |criteria: &[InitialFilterCriteria]| -> Vec<String> {
            let server = |it: &InitialFilterCriteria| it.application_server.clone().unwrap_or_default().server_name;
            criteria.iter().map(|it| format!("{} (priority {})", server(it), it.priority)).collect()
        };
        if old != new {
            self.add(RemovalKind::Criteria, missing(&names(old), &names(new)));
        }
    }

    fn add(&mut self, kind: RemovalKind, values: impl IntoIterator<Item = impl ToString>) {
        for value in values.into_iter().map(|value| value.to_string()) {
            let values = self.0.entry(kind).or_default();
            if !values.contains(&value) {
                values.push(value);
            }
        }
    }
}

fn missing<'a, T: PartialEq>(old: &'a [T], new: &'a [T]) -> impl Iterator<Item = &'a T> {
    old.iter().filter(|value| !new.contains(value))
}

/// The removals of a whole file. They are grouped by kind, so that five hundred lost numbers do not hide one SIM that
/// is unbarred.
#[derive(Default)]
pub struct Removals(BTreeMap<RemovalKind, Removal>);

impl Removals {
    pub fn add(&mut self, subscriber: &str, line: u32, loss: Loss) {
        for (what, mut values) in loss.0 {
            let removal = self.0.entry(what).or_insert(Removal { what, subscribers: 0, from: Vec::new() });
            removal.subscribers += 1;
            if values.len() > MAX_VALUES {
                let rest = values.split_off(MAX_VALUES - 1);
                values.push(format!("and {} more", rest.len()));
            }
            if removal.from.len() < MAX_SUBSCRIBERS {
                removal.from.push(RemovedFrom { subscriber: subscriber.to_owned(), line, values });
            }
        }
    }

    pub fn into_list(self) -> Vec<Removal> {
        self.0.into_values().collect()
    }
}

/// One kind of thing that an import takes away, and from whom.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Removal {
    pub what: RemovalKind,
    /// How many subscribers lose something of this kind.
    pub subscribers: u64,
    /// The first 100 of them.
    pub from: Vec<RemovedFrom>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct RemovedFrom {
    /// The first private identity.
    pub subscriber: String,
    /// The subscriber's line in the file.
    pub line: u32,
    /// At most eight. For keys and passwords, the private identities that had them.
    pub values: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RemovalKind {
    Barring,
    PublicIdentities,
    PrivateIdentities,
    Criteria,
    Keys,
    Password,
    Address,
    Lines,
    Amf,
    /// The limit to one Digest algorithm.
    Digest,
    VisitedNetworks,
    Capabilities,
    Name,
}

impl fmt::Display for RemovalKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Barring => "barring",
            Self::PublicIdentities => "public identities",
            Self::PrivateIdentities => "private identities",
            Self::Criteria => "criteria",
            Self::Keys => "K and OPc",
            Self::Password => "the password",
            Self::Address => "the GIBA address",
            Self::Lines => "lines",
            Self::Amf => "the AMF",
            Self::Digest => "the limit to one Digest algorithm",
            Self::VisitedNetworks => "visited networks",
            Self::Capabilities => "capabilities",
            Self::Name => "the name",
        })
    }
}

/// A heading, and a line for each subscriber that is named.
impl fmt::Display for Removal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { what, subscribers, from } = self;
        write!(f, "{what} from {subscribers} subscriber{}:", if *subscribers == 1 { "" } else { "s" })?;
        for RemovedFrom { subscriber, line, values } in from {
            write!(f, "\n  {subscriber} (line {line}): {}", values.join(", "))?;
        }
        match subscribers.saturating_sub(from.len() as u64) {
            0 => Ok(()),
            rest => write!(f, "\n  and {rest} more"),
        }
    }
}
