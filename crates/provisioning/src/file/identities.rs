//! Derives a subscriber's identities from the columns of a row (TS 23.003 §13.3, §13.4B).

use ims_identity::numbering::{Assumption, Msisdn, NumberingPlan};
use ims_identity::{Domain, Impi, Impu};

use super::tree::{Fields, Value};
use super::value;
use crate::identity::{extension_identity, is_imsi, name_identity, number_identities};
use crate::lower_case;
use crate::problem::{FieldPosition, Problems, WarningKind};
use crate::spec::{IdentityColumn, RowSpec, SubscriberSpec};
use crate::subscription::{ImplicitSet, MAX_ITEMS, PublicIdentity};

/// The default of the P-CSCF's `--emergency-numbers`.
const EMERGENCY_NUMBERS: [&str; 2] = ["112", "911"];

/// The columns that can identify a row's subscriber. The first that has a value is used.
const NAMING: [(&str, IdentityColumn); 5] = [
    ("impi", IdentityColumn::Name),
    ("imsi", IdentityColumn::Imsi),
    ("impu", IdentityColumn::Impu),
    ("msisdn", IdentityColumn::Msisdn),
    ("extension", IdentityColumn::Extension),
];

/// Gives `spec` its one implicit set, and returns its private identity.
pub fn read(
    fields: &Fields,
    plan: &NumberingPlan,
    spec: &mut SubscriberSpec,
    problems: &mut Problems,
) -> Option<(Impi, FieldPosition)> {
    let (home, before) = (&spec.home.clone(), problems.count());
    let imsi = fields.parse("imsi", value::imsi, problems);
    let numbers = numbers(fields, plan, problems);
    let impi = fields.parse("impi", |text| value::impi(text, home), problems);
    let extension = extension(fields, problems);

    let mut uris = Vec::new();
    for item in fields.items("impu", problems) {
        let text = problems.note(item.words()).unwrap_or_default();
        uris.extend(text.into_iter().map(|uri| (IdentityColumn::Impu, uri.to_owned(), item.position())));
    }
    let lists_impus = !uris.is_empty();
    for (digits, position) in &numbers {
        uris.extend(number_identities(digits, home).map(|uri| (IdentityColumn::Msisdn, uri, *position)));
    }
    uris.extend(imsi.iter().map(|(imsi, position)| (IdentityColumn::Imsi, format!("sip:{imsi}@{home}"), *position)));
    if let Some((impi, position)) = impi.as_ref().filter(|_| !lists_impus) {
        let name = if uris.is_empty() { Some(format!("sip:{impi}")) } else { name_identity(impi) };
        uris.extend(name.map(|uri| (IdentityColumn::Name, uri, *position)));
    }
    if let Some((extension, position)) = extension {
        uris.push((IdentityColumn::Extension, extension_identity(&extension, home), position));
        spec.extension = extension;
    }

    let (mut set, mut sources) = (ImplicitSet::default(), Vec::new());
    let mut default: Option<(Impu, FieldPosition)> = None;
    for (source, uri, position) in uris {
        let Some(public) = problems.note(value::impu(&uri).map_err(|why| position.problem(why))) else { continue };
        if set.lists(&public.impu) {
            continue;
        }
        if set.public_identities.len() == MAX_ITEMS {
            problems.add(position.problem(format!("makes more than {MAX_ITEMS} public identities")));
            break;
        }
        default = default.or_else(|| Some((Impu::parse(&public.impu).ok()?, position)));
        set.public_identities
            .push(PublicIdentity { barred: source == IdentityColumn::Imsi && !numbers.is_empty(), ..public });
        sources.push(source);
        spec.public_positions.push(position);
    }

    let derived = match (&imsi, default) {
        (Some((imsi, position)), _) => Some((Impi::in_domain(imsi, home), *position)),
        (None, Some((impu, position))) => Some((Impi::derived_from(&impu, home), position)),
        (None, None) => None,
    };
    let impi = match (impi, derived) {
        (Some(given), _) => Some(given),
        // After a faulty value, a derived IMPI could be another than the one that was meant.
        _ if problems.count() > before => None,
        (None, Some((impi, position))) => {
            problems.note(impi.map(|impi| (impi, position)).map_err(|e| position.problem(value::not_an_identity(e))))
        }
        (None, None) => problems.note(Err(fields.at.problem("no identity: give imsi, msisdn, impi or impu"))),
    };
    let login = impi.as_ref().filter(|_| fields.get("password").is_some());
    if let Some((impi, position)) = login
        && let Some((lower_case, impu)) = lower_case::login_of(impi)
        && name_identity(impi).is_some_and(|name| set.lists(&name))
        && !set.lists(&impu)
    {
        spec.implied.extend([(lower_case.into(), *position), (impu, *position)]);
    }
    if let Some((impi, position)) = login
        && sources.contains(&IdentityColumn::Name)
        && sources.len() > 1
        && !impi.as_str().ends_with(&format!("@{home}"))
    {
        let message =
            format!("has another domain than {home}; if it is an e-mail address, give only the part before the @");
        problems.warn(WarningKind::ForeignName, position.problem(message));
    }
    spec.row = Some(row(fields, sources, &set, home));
    spec.implicit_sets.push(set);
    impi
}

fn row(fields: &Fields, sources: Vec<IdentityColumn>, set: &ImplicitSet, home: &Domain) -> RowSpec {
    let (column, named_by) = NAMING.into_iter().find(|(column, _)| fields.get(column).is_some()).unwrap_or(NAMING[0]);
    // Only the first identifying column of the file is used for the lookup. A row with an empty `imsi` is for a user
    // without a card, so it must not update a card that has the same number.
    let is_first = NAMING.iter().find(|(column, _)| fields.has_column(column)).is_some_and(|first| first.0 == column);
    let mut search_keys = Vec::new();
    if is_first && named_by != IdentityColumn::Name {
        let given = set.keys().zip(&sources).filter(|(_, source)| **source == named_by).map(|(key, _)| key.to_owned());
        search_keys.extend(given.take(if named_by == IdentityColumn::Msisdn { 2 } else { 1 }));
        // An earlier import without `--country-code` stored the digits as they were written.
        let as_written = fields.get("msisdn").and_then(|field| field.parse(value::digits_as_written).ok());
        let uris =
            as_written.filter(|_| named_by == IdentityColumn::Msisdn).map(|digits| number_identities(&digits, home));
        search_keys.extend(uris.map(|[_, tel]| tel).filter(|tel| !search_keys.contains(tel)));
    }
    let lists_numbers = fields.get("msisdn").is_some_and(|field| matches!(field.node.value, Value::List(_)));
    RowSpec { sources, named_by, search_keys, lists_numbers }
}

fn numbers(fields: &Fields, plan: &NumberingPlan, problems: &mut Problems) -> Vec<(String, FieldPosition)> {
    let mut numbers = Vec::new();
    for item in fields.items("msisdn", problems) {
        let Some(Msisdn { digits, assumption }) = problems.note(item.parse(|it| value::msisdn(it, plan))) else {
            continue;
        };
        let warning = match assumption {
            _ if digits.starts_with('0') => Some((
                WarningKind::LeadingZero,
                format!(
                    "begins with 0, which no country code does, and is stored as +{digits}; \
                     write it with its country code, or set --country-code and import it again"
                ),
            )),
            Some(Assumption::National) => Some((
                WarningKind::ReadAsNational,
                format!("has no prefix, and is read as the national number +{digits}; begin a foreign one with +"),
            )),
            Some(Assumption::International) => Some((
                WarningKind::ReadAsInternational,
                format!("has no prefix, and is read as the foreign number +{digits}; begin it with + if it is one"),
            )),
            Some(Assumption::NationalPrefixKept) => Some((
                WarningKind::NationalPrefix,
                format!("has the national prefix after the country code, and is stored so, as +{digits}; remove it"),
            )),
            Some(Assumption::Short) => Some((
                WarningKind::ShortNumber,
                format!(
                    "is too short for a telephone number, and is stored as +{digits}; an extension belongs in `extension`"
                ),
            )),
            Some(Assumption::NoCountryCode) | None => None,
        };
        if let Some((kind, message)) = warning {
            problems.warn(kind, item.problem(message));
        }
        numbers.push((digits, item.position()));
    }
    numbers
}

pub fn extension(fields: &Fields, problems: &mut Problems) -> Option<(String, FieldPosition)> {
    let (extension, position) = fields.parse("extension", value::extension, problems)?;
    if EMERGENCY_NUMBERS.contains(&extension.as_str()) {
        let message =
            format!("{extension} is an emergency number, and will not ring this user; see --emergency-numbers");
        problems.warn(WarningKind::EmergencyExtension, position.problem(message));
    }
    Some((extension, position))
}

/// A phone without an ISIM makes its home domain from its IMSI (TS 23.003 §13.2), and asks for no other.
pub fn check_network(impi: &Impi, position: FieldPosition, home: &Domain, problems: &mut Problems) {
    let network = home.as_str().strip_prefix("ims.mnc").and_then(|rest| rest.strip_suffix(".3gppnetwork.org"));
    let Some((mnc, mcc)) = network.and_then(|network| network.split_once(".mcc")) else { return };
    let imsi = impi.user();
    if !is_imsi(imsi) || !impi.as_str().ends_with(&format!("@{home}")) {
        return;
    }
    let (country, rest) = imsi.split_at(3);
    let is_home = rest.starts_with(mnc) || mnc.strip_prefix('0').is_some_and(|short| rest.starts_with(short));
    if country != mcc || !is_home {
        let (two, three) = (&rest[..2], &rest[..3]);
        let message = format!(
            "is an IMSI of another network than the domain {home}, so a phone with only a USIM will not register; \
             start the core with --domain ims.mnc0{two}.mcc{country}.3gppnetwork.org \
             (mnc{three} if the MNC has 3 digits)"
        );
        problems.warn(WarningKind::ForeignImsi, position.problem(message));
    }
}
