//! The public identities that the columns of a row give, and how a row changes those of a stored implicit set.
//!
//! A record does not say which column an identity came from. Its form tells, so a record of any age can be changed.

use ims_identity::{Domain, Impi, Impu, Wildcard};

use super::Draft;
use crate::model::{ImplicitSet, PublicIdentity, Subscription};
use crate::wire::Problem;

/// The column that gives a public identity, in the order that a new set has them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Impu,
    Msisdn,
    Imsi,
    /// The private identity, as a SIP URI.
    Name,
    Extension,
}

pub struct Row {
    /// For each public identity of the draft's one set.
    pub sources: Vec<Source>,
    /// The column that says whom the row is about.
    pub named_by: Source,
    /// See [`Draft::search_keys`].
    pub search_keys: Vec<String>,
    /// `msisdn` is a list, so it stands for all the subscriber's numbers.
    pub lists_numbers: bool,
}

pub fn number_identities(digits: &str, home: &Domain) -> [String; 2] {
    [format!("sip:+{digits}@{home}"), format!("tel:+{digits}")]
}

pub fn extension_identity(extension: &str, home: &Domain) -> String {
    format!("sip:{extension}@{home}")
}

/// What a user who logs in as `impi` is called by. An IMSI or a global number is no name.
pub fn name_identity(impi: &Impi) -> Option<String> {
    let is_number = impi.user().strip_prefix('+').is_some_and(is_digits);
    let impu = Impu::parse(&format!("sip:{impi}")).ok().map(String::from);
    impu.filter(|impu| !is_number && !is_imsi(impi.user()) && !Wildcard::is_meant(impu))
}

pub fn is_imsi(user: &str) -> bool {
    matches!(user.len(), 14 | 15) && is_digits(user)
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

type Identities = Vec<(Source, PublicIdentity)>;

impl Row {
    /// Replaces the identities of the columns that the file has. Those that stay keep their place, barring and profile.
    pub(super) fn change(
        &self,
        draft: &Draft,
        stored: &Subscription,
        impi: &Impi,
        set: &mut ImplicitSet,
    ) -> Result<(), Problem> {
        let listed = draft.implicit_sets.iter().flat_map(|set| &set.public_identities).cloned();
        // The row may spell the name in another case than the subscriber has.
        let given: Identities =
            self.sources.iter().copied().zip(listed).filter(|(it, _)| *it != Source::Name).collect();
        let before = self.classify(&given, draft, stored, impi, set);
        // A new identity must not get round the barring or the criteria of the others.
        let profile = set.public_identities.first().map(|default| default.profile.clone()).unwrap_or_default();
        let template = PublicIdentity { barred: set.is_barred(), profile, ..PublicIdentity::default() };

        let mut after = before.clone();
        for (source, public) in given.iter().filter(|(_, public)| !stored.holds(public.key())) {
            let mut leaving = before.iter().filter(|old| old.0 == *source && self.removes(draft, &given, old));
            let same_scheme = leaving.clone().find(|(_, old)| old.impu.get(..3) == public.impu.get(..3));
            let replaced = same_scheme.or_else(|| leaving.next()).filter(|_| *source != Source::Impu);
            let PublicIdentity { barred, profile, .. } = replaced.map_or(&template, |(_, old)| old).clone();
            let at = replaced.and_then(|old| after.iter().position(|each| each == old));
            insert(&mut after, at, *source, PublicIdentity { barred, profile, ..public.clone() });
        }
        after.retain(|old| !self.removes(draft, &given, old));
        if self.lists_impus(draft, &given) {
            let listed: Vec<_> = given.iter().filter(|(source, _)| *source == Source::Impu).collect();
            // A wildcard is found by its stem, and may have a new expression.
            for (_, public) in &mut after {
                if let Some((_, new)) = listed.iter().find(|(_, new)| new.key() == public.key()) {
                    (public.impu, public.wildcard) = (new.impu.clone(), new.wildcard.clone());
                }
            }
            after.sort_by_key(|(_, it)| listed.iter().position(|(_, new)| new.impu == it.impu).unwrap_or(usize::MAX));
        }
        let name = name_identity(impi).filter(|name| self.named_by == Source::Name && !stored.holds(name));
        if let Some(impu) = name.filter(|_| !has(&after, Source::Impu) && !has(&given, Source::Impu)) {
            insert(&mut after, None, Source::Name, PublicIdentity { impu, ..template.clone() });
        }
        bar_imsi_beside_number(&before, &mut after);
        if after != before {
            put_default_first(&mut after, template.barred)
                .ok_or_else(|| draft.problem(draft.id(), "would be left with no default public identity".to_owned()))?;
        }
        set.public_identities = after.into_iter().map(|(_, public)| public).collect();
        Ok(())
    }

    /// Whether `impu` lists the subscriber's identities. One URI that says whom the row is about does not.
    fn lists_impus(&self, draft: &Draft, given: &Identities) -> bool {
        let count = given.iter().filter(|(source, _)| *source == Source::Impu).count();
        draft.column("impu").is_some() && (self.named_by != Source::Impu || count > 1)
    }

    fn removes(&self, draft: &Draft, given: &Identities, (source, public): &(Source, PublicIdentity)) -> bool {
        let is_in_file = match source {
            Source::Impu => self.lists_impus(draft, given),
            Source::Name => self.lists_impus(draft, given) && has(given, Source::Impu),
            Source::Msisdn => draft.column("msisdn").is_some(),
            Source::Imsi => draft.column("imsi").is_some(),
            Source::Extension => draft.column("extension").is_some(),
        };
        is_in_file && given.iter().all(|(_, listed)| listed.key() != public.key())
    }

    /// The identities of a stored set, each with the column that would give it.
    fn classify(
        &self,
        given: &Identities,
        draft: &Draft,
        stored: &Subscription,
        impi: &Impi,
        set: &ImplicitSet,
    ) -> Identities {
        let home = &draft.home;
        let given_as = |impu: &str| given.iter().find(|(_, public)| public.impu == impu).map(|(source, _)| *source);
        // Of several that could be the column's, it is the one that the row gives, or else the last, as in an export.
        let rank = |impu: &str, source| given_as(impu).map_or(1, |given| if given == source { 2 } else { 0 });

        let pairs = set.impus().filter_map(|impu| Some(number_identities(impu.strip_prefix("tel:+")?, home)));
        let mut numbers: Vec<_> = pairs.filter(|[sip, _]| set.impus().any(|impu| impu == sip)).collect();
        let is_cleared = draft.column("msisdn").is_some() && !has(given, Source::Msisdn);
        if !self.lists_numbers && !is_cleared {
            numbers = numbers.into_iter().max_by_key(|[_, tel]| rank(tel, Source::Msisdn)).into_iter().collect();
        }
        let is_own_imsi = |impu: &&str| {
            let user = impu.strip_prefix("sip:").and_then(|rest| rest.strip_suffix(home.as_str())?.strip_suffix('@'));
            let is_anothers = stored.private_identities.iter().skip(1).any(|other| impu.get(4..) == Some(&other.impi));
            user.is_some_and(is_imsi) && !is_anothers && rank(impu, Source::Imsi) > 0
        };
        let imsi = set.distinct_impus().filter(is_own_imsi).max_by_key(|impu| rank(impu, Source::Imsi));
        let (name, extension) = (name_identity(impi), extension_identity(&stored.extension, home));

        let source = |impu: &str| match impu {
            _ if numbers.iter().flatten().any(|number| number == impu) => Source::Msisdn,
            _ if name.as_deref() == Some(impu) => Source::Name,
            _ if impu == extension && given_as(impu) != Some(Source::Impu) => Source::Extension,
            _ if imsi == Some(impu) => Source::Imsi,
            _ => Source::Impu,
        };
        set.public_identities.iter().map(|public| (source(&public.impu), public.clone())).collect()
    }
}

fn has(identities: &Identities, wanted: Source) -> bool {
    identities.iter().any(|(source, _)| *source == wanted)
}

/// At `at`, or else where a new set would have it.
fn insert(identities: &mut Identities, at: Option<usize>, source: Source, public: PublicIdentity) {
    let before_imsi = || identities.iter().position(|(other, _)| source == Source::Msisdn && *other == Source::Imsi);
    let after_earlier = || identities.iter().rposition(|(other, _)| *other <= source).map_or(0, |last| last + 1);
    let at = at.or_else(before_imsi).unwrap_or_else(after_earlier);
    identities.insert(at, (source, public));
}

/// The IMSI's identity is barred while there is a number to be known by (TS 23.003 §13.4B). It is unbarred only in
/// place of a number that was not barred itself.
fn bar_imsi_beside_number(before: &Identities, after: &mut Identities) {
    let (had_number, has_number) = (has(before, Source::Msisdn), has(after, Source::Msisdn));
    let had_open_number = before.iter().any(|(source, public)| *source == Source::Msisdn && !public.barred);
    for (_, imsi) in after.iter_mut().filter(|(source, _)| *source == Source::Imsi) {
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
    let is_fit = |(source, public): &(Source, PublicIdentity)| {
        *source != Source::Extension && public.wildcard.is_none() && (was_barred || !public.barred)
    };
    let index = identities.iter().position(is_fit)?;
    identities[..=index].rotate_right(1);
    Some(())
}
