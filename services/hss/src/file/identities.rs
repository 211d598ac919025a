//! Derives a subscriber's identities from the columns of a row (TS 23.003 §13.3, §13.4B).

use ims_identity::numbering::{Assumption, Msisdn, NumberingPlan};
use ims_identity::{Domain, Impi, Impu};

use super::tree::{Fields, MAX_ITEMS, Place, Problems, Value};
use super::{Warning, value};
use crate::draft::{Draft, Row, Source, extension_identity, lower_case_login, name_identity, number_identities};
use crate::model::{ImplicitSet, PublicIdentity};

/// The default of the P-CSCF's `--emergency-numbers`.
const EMERGENCY_NUMBERS: [&str; 2] = ["112", "911"];

/// The columns that can say whom a row is about. The first that has a value does.
const NAMING: [(&str, Source); 5] = [
    ("impi", Source::Name),
    ("imsi", Source::Imsi),
    ("impu", Source::Impu),
    ("msisdn", Source::Msisdn),
    ("extension", Source::Extension),
];

/// Gives `draft` its one implicit set, and returns its private identity.
pub fn read(
    fields: &Fields,
    plan: &NumberingPlan,
    draft: &mut Draft,
    problems: &mut Problems,
) -> Option<(Impi, Place)> {
    let (home, before) = (&draft.home.clone(), problems.count());
    let imsi = fields.parse("imsi", value::imsi, problems);
    let numbers = numbers(fields, plan, problems);
    let impi = fields.parse("impi", |text| value::impi(text, home), problems);
    let extension = extension(fields, problems);

    let mut uris = Vec::new();
    for item in fields.items("impu", problems) {
        let text = problems.note(item.words()).unwrap_or_default();
        uris.extend(text.into_iter().map(|uri| (Source::Impu, uri.to_owned(), item.place())));
    }
    let lists_impus = !uris.is_empty();
    for (digits, place) in &numbers {
        uris.extend(number_identities(digits, home).map(|uri| (Source::Msisdn, uri, *place)));
    }
    uris.extend(imsi.iter().map(|(imsi, place)| (Source::Imsi, format!("sip:{imsi}@{home}"), *place)));
    if let Some((impi, place)) = impi.as_ref().filter(|_| !lists_impus) {
        let name = if uris.is_empty() { Some(format!("sip:{impi}")) } else { name_identity(impi) };
        uris.extend(name.map(|uri| (Source::Name, uri, *place)));
    }
    if let Some((extension, place)) = extension {
        uris.push((Source::Extension, extension_identity(&extension, home), place));
        draft.extension = extension;
    }

    let (mut set, mut sources) = (ImplicitSet::default(), Vec::new());
    let mut default: Option<(Impu, Place)> = None;
    for (source, uri, place) in uris {
        let Some(public) = problems.note(value::impu(&uri).map_err(|why| place.problem(why))) else { continue };
        if set.impus().any(|held| held == public.impu) {
            continue;
        }
        if set.public_identities.len() == MAX_ITEMS {
            problems.add(place.problem(format!("makes more than {MAX_ITEMS} public identities")));
            break;
        }
        default = default.or_else(|| Some((Impu::parse(&public.impu).ok()?, place)));
        set.public_identities.push(PublicIdentity { barred: source == Source::Imsi && !numbers.is_empty(), ..public });
        sources.push(source);
        draft.public_places.push(place);
    }

    let derived = match (&imsi, default) {
        (Some((imsi, place)), _) => Some((Impi::in_domain(imsi, home), *place)),
        (None, Some((impu, place))) => Some((Impi::derived_from(&impu, home), place)),
        (None, None) => None,
    };
    let impi = match (impi, derived) {
        (Some(given), _) => Some(given),
        // What is derived in place of a faulty value would not be this subscriber's name.
        _ if problems.count() > before => None,
        (None, Some((impi, place))) => {
            problems.note(impi.map(|impi| (impi, place)).map_err(|e| place.problem(value::not_an_identity(e))))
        }
        (None, None) => problems.note(Err(fields.at.problem("no identity: give imsi, msisdn, impi or impu"))),
    };
    if let Some((impi, place)) = impi.as_ref().filter(|_| fields.get("password").is_some())
        && let Some((lower_case, impu)) = lower_case_login(impi)
        && name_identity(impi).is_some_and(|name| set.impus().any(|held| held == name))
        && set.impus().all(|held| held != impu)
    {
        draft.implied.extend([(lower_case.into(), *place), (impu, *place)]);
    }
    if let Some((impi, place)) = impi.as_ref().filter(|_| fields.get("password").is_some())
        && sources.contains(&Source::Name)
        && sources.len() > 1
        && !impi.as_str().ends_with(&format!("@{home}"))
    {
        let message =
            format!("has another domain than {home}; if it is an e-mail address, give only the part before the @");
        problems.warn(Warning::ForeignName, place.problem(message));
    }
    draft.row = Some(row(fields, sources, &set, home));
    draft.implicit_sets.push(set);
    impi
}

fn row(fields: &Fields, sources: Vec<Source>, set: &ImplicitSet, home: &Domain) -> Row {
    let (column, named_by) = NAMING.into_iter().find(|(column, _)| fields.get(column).is_some()).unwrap_or(NAMING[0]);
    // Where `imsi` is empty, the row is about somebody without a card, and a card's number in it is a mistake.
    let is_first = NAMING.iter().find(|(column, _)| fields.has_column(column)).is_some_and(|first| first.0 == column);
    let mut search_keys = Vec::new();
    if is_first && named_by != Source::Name {
        let given = set.keys().zip(&sources).filter(|(_, source)| **source == named_by).map(|(key, _)| key.to_owned());
        search_keys.extend(given.take(if named_by == Source::Msisdn { 2 } else { 1 }));
        // Without a country code, the same row was stored with its digits as they were written.
        let as_written = fields.get("msisdn").and_then(|field| field.parse(value::digits_as_written).ok());
        let uris = as_written.filter(|_| named_by == Source::Msisdn).map(|digits| number_identities(&digits, home));
        search_keys.extend(uris.map(|[_, tel]| tel).filter(|tel| !search_keys.contains(tel)));
    }
    let lists_numbers = fields.get("msisdn").is_some_and(|field| matches!(field.node.value, Value::List(_)));
    Row { sources, named_by, search_keys, lists_numbers }
}

fn numbers(fields: &Fields, plan: &NumberingPlan, problems: &mut Problems) -> Vec<(String, Place)> {
    let mut numbers = Vec::new();
    for item in fields.items("msisdn", problems) {
        let Some(Msisdn { digits, assumption }) = problems.note(item.parse(|it| value::msisdn(it, plan))) else {
            continue;
        };
        let warning = match assumption {
            _ if digits.starts_with('0') => Some((
                Warning::LeadingZero,
                format!(
                    "begins with 0, which no country code does, and is stored as +{digits}; \
                     write it with its country code, or set --country-code and import it again"
                ),
            )),
            Some(Assumption::National) => Some((
                Warning::ReadAsNational,
                format!("has no prefix, and is read as the national number +{digits}; begin a foreign one with +"),
            )),
            Some(Assumption::International) => Some((
                Warning::ReadAsInternational,
                format!("has no prefix, and is read as the foreign number +{digits}; begin it with + if it is one"),
            )),
            Some(Assumption::NationalPrefixKept) => Some((
                Warning::NationalPrefix,
                format!("has the national prefix after the country code, and is stored so, as +{digits}; remove it"),
            )),
            Some(Assumption::Short) => Some((
                Warning::ShortNumber,
                format!(
                    "is too short for a telephone number, and is stored as +{digits}; an extension belongs in `extension`"
                ),
            )),
            Some(Assumption::NoCountryCode) | None => None,
        };
        if let Some((kind, message)) = warning {
            problems.warn(kind, item.problem(message));
        }
        numbers.push((digits, item.place()));
    }
    numbers
}

pub fn extension(fields: &Fields, problems: &mut Problems) -> Option<(String, Place)> {
    let (extension, place) = fields.parse("extension", value::extension, problems)?;
    if EMERGENCY_NUMBERS.contains(&extension.as_str()) {
        let message =
            format!("{extension} is an emergency number, and will not ring this user; see --emergency-numbers");
        problems.warn(Warning::EmergencyExtension, place.problem(message));
    }
    Some((extension, place))
}

/// A phone without an ISIM makes its home domain from its IMSI (TS 23.003 §13.2), and asks for no other.
pub fn check_network(impi: &Impi, place: Place, home: &Domain, problems: &mut Problems) {
    let network = home.as_str().strip_prefix("ims.mnc").and_then(|rest| rest.strip_suffix(".3gppnetwork.org"));
    let Some((mnc, mcc)) = network.and_then(|network| network.split_once(".mcc")) else { return };
    let imsi = impi.user();
    if !crate::draft::is_imsi(imsi) || !impi.as_str().ends_with(&format!("@{home}")) {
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
        problems.warn(Warning::ForeignImsi, place.problem(message));
    }
}
