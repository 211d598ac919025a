//! Writes subscribers in a form that imports again unchanged.

use ims_identity::Domain;

use super::csv::inert;
use super::ha1;
use crate::model::{self, Subscription};
use crate::view;
use crate::wire::{ExportQuery, Format, PublicIdentity, Subscriber};

const SECRETS: [&str; 3] = ["k", "opc", "ha1"];

/// The values of [`SECRETS`].
type Secrets = [Option<String>; 3];

/// What comes before the first subscriber.
pub fn header(query: &ExportQuery) -> String {
    let secrets = if query.with_secrets { format!(",{}", SECRETS.join(",")) } else { String::new() };
    match query.format {
        Format::Csv => format!("imsi,msisdn,impi,impu,amf,sqn,digest,ip,line_id{secrets}\n"),
        Format::Yaml => "subscribers:\n".to_owned(),
    }
}

/// The lines for one subscriber, or `None` if the format cannot hold all of it.
pub fn entry(query: &ExportQuery, subscription: &Subscription, domain: &Domain) -> Option<String> {
    let mut subscriber = view::subscriber(subscription);
    let secrets: Vec<Secrets> =
        subscription.private_identities.iter().filter(|_| query.with_secrets).map(secrets).collect();
    // An address that the packet core has set would be out of date by the time of an import.
    for private in &mut subscriber.private_identities {
        if std::mem::take(&mut private.ip_dynamic) {
            private.ip = Some(super::value::DYNAMIC.to_owned());
        }
    }
    match query.format {
        Format::Csv => row(&subscriber, secrets.first(), domain),
        Format::Yaml => {
            // They follow from the secrets, so a file cannot set them.
            subscriber.private_identities.iter_mut().for_each(|private| private.schemes.clear());
            if query.with_secrets {
                serde_saphyr::to_string(&[with_secrets(&subscriber, secrets)?].as_slice()).ok()
            } else {
                serde_saphyr::to_string(&[subscriber].as_slice()).ok()
            }
        }
    }
}

fn secrets(private: &model::PrivateIdentity) -> Secrets {
    let aka = private.aka.as_ref();
    [aka.map(|aka| hex::encode(&aka.k)), aka.map(|aka| hex::encode(&aka.opc)), private.digest.as_ref().map(ha1::write)]
}

/// [`Subscriber`] has no fields for them, so that no other answer can hold one.
fn with_secrets(subscriber: &Subscriber, secrets: Vec<Secrets>) -> Option<serde_json::Value> {
    let mut json = serde_json::to_value(subscriber).ok()?;
    for (private, secrets) in json.get_mut("private_identities")?.as_array_mut()?.iter_mut().zip(secrets) {
        let given = SECRETS.into_iter().zip(secrets).filter_map(|(name, value)| Some((name.to_owned(), value?.into())));
        private.as_object_mut()?.extend(given);
    }
    Some(json)
}

fn row(subscriber: &Subscriber, secrets: Option<&Secrets>, domain: &Domain) -> Option<String> {
    let ([private], [set]) = (&subscriber.private_identities[..], &subscriber.implicit_sets[..]) else { return None };
    let (explicit, msisdn, imsi) = split_derived(&set.public_identities, domain);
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
    let cells = [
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
    let mut writer = csv::WriterBuilder::new().buffer_capacity(256).from_writer(Vec::new());
    let cells = cells.into_iter().chain(secrets.into_iter().flatten().map(Option::as_deref));
    writer.write_record(cells.map(|cell| inert(cell.unwrap_or_default()).into_owned())).ok()?;
    String::from_utf8(writer.into_inner().ok()?).ok()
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
        && let Some(imsi) = user(last).filter(|user| super::value::imsi(user).is_ok_and(|imsi| imsi == *user))
    {
        match with_msisdn(rest) {
            Some((rest, msisdn)) if last.barred => return (rest, Some(msisdn), Some(imsi)),
            _ if !last.barred => return (rest, None, Some(imsi)),
            _ => {}
        }
    }
    with_msisdn(identities).map_or((identities, None, None), |(rest, msisdn)| (rest, Some(msisdn), None))
}
