//! The public identities that the columns of a row give, and how a row changes those of a stored implicit set.
//!
//! A stored subscription does not record which column an identity came from. That is inferred from the identity's form,
//! so it also works for records of earlier releases.

use ims_identity::{Domain, Impi};

use crate::identity::{extension_identity, is_imsi, name_identity, number_identities};
use crate::problem::Columns;
use crate::subscription::{ImplicitSet, PublicIdentity, Subscription};

/// The column that gives a public identity, in the order that a new set has them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum IdentityColumn {
    Impu,
    Msisdn,
    Imsi,
    /// The private identity, as a SIP URI.
    Name,
    Extension,
}

pub struct RowSpec {
    /// For each public identity of the spec's one set.
    pub sources: Vec<IdentityColumn>,
    /// The column that identifies the subscriber.
    pub named_by: IdentityColumn,
    /// See `SubscriberSpec::search_keys`.
    pub search_keys: Vec<String>,
    /// `msisdn` is a list, so it stands for all the subscriber's numbers.
    pub lists_numbers: bool,
}

type Identities = Vec<(IdentityColumn, PublicIdentity)>;

/// Applies a row to a stored subscription.
pub(super) struct RowChange<'a> {
    pub row: &'a RowSpec,
    pub columns: &'a Columns,
    pub home: &'a Domain,
    pub stored: &'a Subscription,
    /// The first private identity of `stored`.
    pub impi: &'a Impi,
}

impl RowChange<'_> {
    /// Replaces the identities of the columns that the file has. Those that stay keep their order, barring and profile.
    /// `None` if the set would be left with no default identity.
    pub fn apply(&self, listed: &[PublicIdentity], set: &mut ImplicitSet) -> Option<()> {
        let Self { row, stored, impi, .. } = *self;
        let mut given: Identities = row.sources.iter().copied().zip(listed.iter().cloned()).collect();
        // The row may spell the name in another case than the subscriber has.
        given.retain(|(source, _)| *source != IdentityColumn::Name);
        let before = self.classify(&given, set);
        // A new identity must not get round the barring or the criteria of the others.
        let profile = set.public_identities.first().map(|default| default.profile.clone()).unwrap_or_default();
        let template = PublicIdentity { barred: set.is_barred(), profile, ..PublicIdentity::default() };

        let mut after = before.clone();
        for (source, public) in given.iter().filter(|(_, public)| !stored.holds(public.key())) {
            let mut leaving = before.iter().filter(|old| old.0 == *source && self.removes(&given, old));
            let same_scheme = leaving.clone().find(|(_, old)| old.impu.get(..3) == public.impu.get(..3));
            let replaced = same_scheme.or_else(|| leaving.next()).filter(|_| *source != IdentityColumn::Impu);
            let PublicIdentity { barred, profile, .. } = replaced.map_or(&template, |(_, old)| old).clone();
            let at = replaced.and_then(|old| after.iter().position(|each| each == old));
            insert(&mut after, at, *source, PublicIdentity { barred, profile, ..public.clone() });
        }
        after.retain(|old| !self.removes(&given, old));
        if self.lists_impus(&given) {
            let listed: Vec<_> = given.iter().filter(|(source, _)| *source == IdentityColumn::Impu).collect();
            // A wildcard is found by its stem, and may have a new expression.
            for (_, public) in &mut after {
                if let Some((_, new)) = listed.iter().find(|(_, new)| new.key() == public.key()) {
                    (public.impu, public.wildcard) = (new.impu.clone(), new.wildcard.clone());
                }
            }
            after.sort_by_key(|(_, it)| listed.iter().position(|(_, new)| new.impu == it.impu).unwrap_or(usize::MAX));
        }
        let name = name_identity(impi).filter(|name| row.named_by == IdentityColumn::Name && !stored.holds(name));
        if let Some(impu) = name.filter(|_| !has(&after, IdentityColumn::Impu) && !has(&given, IdentityColumn::Impu)) {
            insert(&mut after, None, IdentityColumn::Name, PublicIdentity { impu, ..template.clone() });
        }
        bar_imsi_beside_number(&before, &mut after);
        if after != before {
            put_default_first(&mut after, template.barred)?;
        }
        set.public_identities = after.into_iter().map(|(_, public)| public).collect();
        Some(())
    }

    /// Whether `impu` is the full list of the subscriber's identities. It is not if it has a single URI that only
    /// identifies the subscriber.
    fn lists_impus(&self, given: &Identities) -> bool {
        let count = given.iter().filter(|(source, _)| *source == IdentityColumn::Impu).count();
        self.columns.get("impu").is_some() && (self.row.named_by != IdentityColumn::Impu || count > 1)
    }

    fn removes(&self, given: &Identities, (source, public): &(IdentityColumn, PublicIdentity)) -> bool {
        let is_in_file = match source {
            IdentityColumn::Impu => self.lists_impus(given),
            IdentityColumn::Name => self.lists_impus(given) && has(given, IdentityColumn::Impu),
            IdentityColumn::Msisdn => self.columns.get("msisdn").is_some(),
            IdentityColumn::Imsi => self.columns.get("imsi").is_some(),
            IdentityColumn::Extension => self.columns.get("extension").is_some(),
        };
        is_in_file && given.iter().all(|(_, listed)| listed.key() != public.key())
    }

    /// The identities of a stored set, each with the column that would give it.
    fn classify(&self, given: &Identities, set: &ImplicitSet) -> Identities {
        let Self { row, columns, home, stored, impi } = *self;
        let given_as = |impu: &str| given.iter().find(|(_, public)| public.impu == impu).map(|(source, _)| *source);
        // If several identities could come from a column, the one that the row gives is chosen, or else the last, as in
        // an export.
        let rank = |impu: &str, source| given_as(impu).map_or(1, |given| if given == source { 2 } else { 0 });

        let pairs = set.impus().filter_map(|impu| Some(number_identities(impu.strip_prefix("tel:+")?, home)));
        let mut numbers: Vec<_> = pairs.filter(|[sip, _]| set.lists(sip)).collect();
        let is_cleared = columns.get("msisdn").is_some() && !has(given, IdentityColumn::Msisdn);
        if !row.lists_numbers && !is_cleared {
            numbers =
                numbers.into_iter().max_by_key(|[_, tel]| rank(tel, IdentityColumn::Msisdn)).into_iter().collect();
        }
        let is_own_imsi = |impu: &&str| {
            let user = impu.strip_prefix("sip:").and_then(|rest| rest.strip_suffix(home.as_str())?.strip_suffix('@'));
            let is_anothers = stored.private_identities.iter().skip(1).any(|other| impu.get(4..) == Some(&other.impi));
            user.is_some_and(is_imsi) && !is_anothers && rank(impu, IdentityColumn::Imsi) > 0
        };
        let imsi = set.distinct_impus().filter(is_own_imsi).max_by_key(|impu| rank(impu, IdentityColumn::Imsi));
        let (name, extension) = (name_identity(impi), extension_identity(&stored.extension, home));

        let source = |impu: &str| match impu {
            _ if numbers.iter().flatten().any(|number| number == impu) => IdentityColumn::Msisdn,
            _ if name.as_deref() == Some(impu) => IdentityColumn::Name,
            _ if impu == extension && given_as(impu) != Some(IdentityColumn::Impu) => IdentityColumn::Extension,
            _ if imsi == Some(impu) => IdentityColumn::Imsi,
            _ => IdentityColumn::Impu,
        };
        set.public_identities.iter().map(|public| (source(&public.impu), public.clone())).collect()
    }
}

fn has(identities: &Identities, wanted: IdentityColumn) -> bool {
    identities.iter().any(|(source, _)| *source == wanted)
}

/// At `at`, or else where a new set would have it.
fn insert(identities: &mut Identities, at: Option<usize>, source: IdentityColumn, public: PublicIdentity) {
    let before_imsi =
        || identities.iter().position(|(other, _)| source == IdentityColumn::Msisdn && *other == IdentityColumn::Imsi);
    let after_earlier = || identities.iter().rposition(|(other, _)| *other <= source).map_or(0, |last| last + 1);
    let at = at.or_else(before_imsi).unwrap_or_else(after_earlier);
    identities.insert(at, (source, public));
}

/// The IMSI's identity is barred while the subscriber has a number (TS 23.003 §13.4B). It is unbarred only when a
/// number is removed that was not barred itself.
fn bar_imsi_beside_number(before: &Identities, after: &mut Identities) {
    let (had_number, has_number) = (has(before, IdentityColumn::Msisdn), has(after, IdentityColumn::Msisdn));
    let had_open_number = before.iter().any(|(source, public)| *source == IdentityColumn::Msisdn && !public.barred);
    for (_, imsi) in after.iter_mut().filter(|(source, _)| *source == IdentityColumn::Imsi) {
        let is_new = before.iter().all(|(_, old)| old.impu != imsi.impu);
        if has_number && (is_new || !had_number) {
            imsi.barred = true;
        } else if had_open_number && !has_number {
            imsi.barred = false;
        }
    }
}

/// `None` if no identity can be the default.
fn put_default_first(identities: &mut Identities, was_barred: bool) -> Option<()> {
    let is_fit = |(source, public): &(IdentityColumn, PublicIdentity)| {
        *source != IdentityColumn::Extension && public.wildcard.is_none() && (was_barred || !public.barred)
    };
    let index = identities.iter().position(is_fit)?;
    identities[..=index].rotate_right(1);
    Some(())
}
