//! Writes subscribers in a form that imports again unchanged.

use std::borrow::Cow;
use std::collections::BTreeMap;

use ims_identity::Domain;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::ha1;
use super::table::column::EXPORT_COLUMNS;
use super::table::formula::escape;
use crate::identity::{extension_identity, is_imsi, name_identity};
use crate::lower_case;
use crate::subscription::{self, Digest, Subscription};
use crate::view::{self, PublicIdentity, Subscriber};

const SECRETS: [&str; 3] = ["k", "opc", "ha1"];
const YAML_START: &str = "subscribers:\n";

/// The values of [`SECRETS`].
type Secrets = [Option<String>; 3];

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    #[default]
    Csv,
    Yaml,
}

/// A file that is being put together.
pub struct Export<'a> {
    format: Format,
    with_secrets: bool,
    domain: &'a Domain,
    /// By subscriber: its lines, and in CSV its cells for `name` and `extension`, if it has either.
    entries: BTreeMap<String, (String, Option<String>)>,
}

impl<'a> Export<'a> {
    pub fn new(format: Format, with_secrets: bool, domain: &'a Domain) -> Self {
        Self { format, with_secrets, domain, entries: BTreeMap::new() }
    }

    /// How many bytes the subscriber takes, or `None` if the format cannot hold all of it.
    pub fn add(&mut self, subscription: &Subscription) -> Option<usize> {
        let lines = lines(subscription, self.format, self.with_secrets, self.domain)?;
        let Subscription { name, extension, .. } = subscription;
        let has_more = self.format == Format::Csv && !(name.is_empty() && extension.is_empty());
        let more = if has_more { Some(cells([name.as_str(), extension])?) } else { None };
        let size = lines.len() + more.as_ref().map_or(0, String::len);
        self.entries.insert(subscription.id().to_owned(), (lines, more));
        Some(size)
    }

    pub fn subscribers(&self) -> usize {
        self.entries.len()
    }

    /// CSV has the columns `name` and `extension` only if somebody has a value for one.
    pub fn into_text(self) -> String {
        if self.format == Format::Yaml {
            return [YAML_START.to_owned()].into_iter().chain(self.entries.into_values().map(|it| it.0)).collect();
        }
        let has_more = self.entries.values().any(|(_, more)| more.is_some());
        let header = (csv_header(self.with_secrets), Some("name,extension".to_owned()));
        let rows = [header].into_iter().chain(self.entries.into_values());
        rows.map(|(row, more)| match has_more {
            true => format!("{row},{}\n", more.as_deref().unwrap_or(",")),
            false => row + "\n",
        })
        .collect()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Backup {
    Csv,
    Yaml,
}

/// Whether the text is an export with secrets. In YAML such an export has its keys in alphabetical order, and has K or
/// hashes but never a password.
pub fn backup_in(text: &str) -> Option<Backup> {
    match text.strip_prefix(YAML_START).and_then(|rest| rest.strip_prefix("- ")) {
        Some(first) => {
            let mut lines = first.lines().take_while(|line| !line.starts_with('-'));
            let sets = lines.position(|line| matches!(line, "implicit_sets:" | "  implicit_sets:"));
            let is_ordered = sets.is_some() && lines.any(|line| line == "  private_identities:");
            let mut keys = text.lines().filter_map(|line| Some(line.trim_start_matches([' ', '-']).split_once(':')?.0));
            let is_backup =
                is_ordered && keys.clone().any(|key| matches!(key, "k" | "ha1")) && keys.all(|key| key != "password");
            is_backup.then_some(Backup::Yaml)
        }
        None => (text.lines().next()?.trim_end_matches(",name,extension") == csv_header(true)).then_some(Backup::Csv),
    }
}

fn csv_header(with_secrets: bool) -> String {
    EXPORT_COLUMNS.into_iter().chain(SECRETS.into_iter().filter(|_| with_secrets)).collect::<Vec<_>>().join(",")
}

/// The lines for one subscriber, or `None` if the format cannot hold all of it. A CSV row has no line end.
fn lines(whole: &Subscription, format: Format, with_secrets: bool, domain: &Domain) -> Option<String> {
    // A row has one private identity, and carries the hashes of its spelling in lower case in `ha1`.
    let is_row = format == Format::Csv;
    let subscription = if is_row { lower_case::without_login(whole) } else { Cow::Borrowed(whole) };
    let lower_case = whole.private_identities.get(1).filter(|_| is_row).and_then(|private| private.digest.as_ref());
    let mut subscriber = view::subscriber(&subscription);
    let privates = subscription.private_identities.iter().filter(|_| with_secrets);
    let secrets: Vec<Secrets> = privates.map(|private| secrets(private, lower_case)).collect();
    // An address that the packet core has set would be out of date by the time of an import.
    for private in &mut subscriber.private_identities {
        if std::mem::take(&mut private.ip_dynamic) {
            private.ip = Some(super::value::DYNAMIC.to_owned());
        }
    }
    match format {
        Format::Csv => row(&subscriber, secrets.first(), domain),
        Format::Yaml => {
            // The schemes follow from the secrets, so a file cannot set them.
            subscriber.private_identities.iter_mut().for_each(|private| private.schemes.clear());
            if with_secrets {
                serde_saphyr::to_string(&[add_secrets(&subscriber, secrets)?].as_slice()).ok()
            } else {
                serde_saphyr::to_string(&[subscriber].as_slice()).ok()
            }
        }
    }
}

fn secrets(private: &subscription::PrivateIdentity, lower_case: Option<&Digest>) -> Secrets {
    let aka = private.aka.as_ref();
    [
        aka.map(|aka| hex::encode(&aka.k)),
        aka.map(|aka| hex::encode(&aka.opc)),
        private.digest.as_ref().map(|it| ha1::write(it, lower_case)),
    ]
}

/// Adds the secrets as JSON. [`Subscriber`] has no fields for them, so that no other answer can contain one.
fn add_secrets(subscriber: &Subscriber, secrets: Vec<Secrets>) -> Option<serde_json::Value> {
    let mut json = serde_json::to_value(subscriber).ok()?;
    for (private, secrets) in json.get_mut("private_identities")?.as_array_mut()?.iter_mut().zip(secrets) {
        let given = SECRETS.into_iter().zip(secrets).filter_map(|(name, value)| Some((name.to_owned(), value?.into())));
        private.as_object_mut()?.extend(given);
    }
    Some(json)
}

fn row(subscriber: &Subscriber, secrets: Option<&Secrets>, domain: &Domain) -> Option<String> {
    let ([private], [set]) = (&subscriber.private_identities[..], &subscriber.implicit_sets[..]) else { return None };
    let (explicit, msisdn, imsi) = split(&set.public_identities, subscriber, domain);
    let fits = subscriber.capabilities.is_none()
        && subscriber.visited_networks.is_empty()
        && subscriber.profiles.is_empty()
        && set.private_identities.is_empty()
        && set.public_identities.iter().all(|public| public.profile.is_none())
        && explicit.iter().all(|public| !public.barred)
        && private.line_id.len() <= 1;
    if !fits {
        return None;
    }

    let impi_is_derived = imsi.is_some_and(|imsi| private.impi == format!("{imsi}@{domain}"));
    let impus: Vec<&str> = explicit.iter().map(|public| public.impu.as_str()).collect();
    let impus = impus.join(" ");
    let values = [
        imsi,
        msisdn,
        (!impi_is_derived).then_some(private.impi.as_str()),
        Some(&impus),
        private.amf.as_deref(),
        private.sqn.as_deref(),
        private.digest.as_deref(),
        private.ip.as_deref(),
        private.line_id.first().map(String::as_str),
    ];
    let values = values.into_iter().chain(secrets.into_iter().flatten().map(Option::as_deref));
    cells(values.map(Option::unwrap_or_default))
}

fn cells<'a>(values: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let mut writer = csv::WriterBuilder::new().buffer_capacity(256).from_writer(Vec::new());
    writer.write_record(values.into_iter().map(|value| escape(value).into_owned())).ok()?;
    let mut row = String::from_utf8(writer.into_inner().ok()?).ok()?;
    row.pop();
    Some(row)
}

/// As [`split_derived`], for a set that may end with the identities of the user's name and extension.
fn split<'a>(
    identities: &'a [PublicIdentity],
    subscriber: &Subscriber,
    domain: &Domain,
) -> (&'a [PublicIdentity], Option<&'a str>, Option<&'a str>) {
    let before = |identities: &'a [PublicIdentity], impu: &Option<String>| match identities {
        [rest @ .., last] if !rest.is_empty() && !last.barred && impu.as_ref() == Some(&last.impu) => Some(rest),
        _ => None,
    };
    let name = subscriber.private_identities.first().and_then(|private| name_identity(&private.impi.parse().ok()?));
    let extension = subscriber.extension.as_ref().map(|extension| extension_identity(extension, domain));
    let identities = before(identities, &extension.filter(|it| Some(it) != name.as_ref())).unwrap_or(identities);
    if let Some(derived @ ([], ..)) = before(identities, &name).map(|rest| split_derived(rest, domain)) {
        return derived;
    }
    match split_derived(identities, domain) {
        // With `impu` empty, the row would give the name as an identity, which this subscriber lacks.
        ([], msisdn, imsi) if name.is_some() => (&identities[..if msisdn.is_some() { 2 } else { 1 }], msisdn, imsi),
        split => split,
    }
}

/// The identities that a row must spell out, then the MSISDN and the IMSI that give the rest.
fn split_derived<'a>(
    identities: &'a [PublicIdentity],
    domain: &Domain,
) -> (&'a [PublicIdentity], Option<&'a str>, Option<&'a str>) {
    let user =
        |public: &'a PublicIdentity| public.impu.strip_prefix("sip:")?.strip_suffix(domain.as_str())?.strip_suffix('@');
    let with_msisdn = |identities: &'a [PublicIdentity]| {
        let [rest @ .., sip, tel] = identities else { return None };
        let number = tel.impu.strip_prefix("tel:").filter(|number| user(sip) == Some(number))?;
        (!sip.barred && !tel.barred).then_some((rest, number.strip_prefix('+')?))
    };
    if let [rest @ .., last] = identities
        && let Some(imsi) = user(last).filter(|user| is_imsi(user))
    {
        match with_msisdn(rest) {
            Some((rest, msisdn)) if last.barred => return (rest, Some(msisdn), Some(imsi)),
            _ if !last.barred => return (rest, None, Some(imsi)),
            _ => {}
        }
    }
    with_msisdn(identities).map_or((identities, None, None), |(rest, msisdn)| (rest, Some(msisdn), None))
}
