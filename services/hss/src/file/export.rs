//! Writes subscribers, without their secrets, in a form that imports again unchanged.

use ims_identity::Domain;

use super::csv::inert;
use crate::wire::{Format, PublicIdentity, Subscriber};

/// What comes before the first subscriber.
pub fn header(format: Format) -> &'static str {
    match format {
        Format::Csv => "imsi,msisdn,impi,impu,amf,sqn,digest,ip,line_id\n",
        Format::Yaml => "subscribers:\n",
    }
}

/// The lines for one subscriber, or `None` if the format cannot hold all of it.
pub fn entry(format: Format, mut subscriber: Subscriber, domain: &Domain) -> Option<String> {
    // An address that the packet core has set would be out of date by the time of an import.
    for private in &mut subscriber.private_identities {
        if std::mem::take(&mut private.ip_dynamic) {
            private.ip = Some(super::value::DYNAMIC.to_owned());
        }
    }
    match format {
        Format::Csv => row(&subscriber, domain),
        Format::Yaml => {
            // They follow from the secrets, so a file cannot set them.
            subscriber.private_identities.iter_mut().for_each(|private| private.schemes.clear());
            serde_saphyr::to_string(&[subscriber].as_slice()).ok()
        }
    }
}

fn row(subscriber: &Subscriber, domain: &Domain) -> Option<String> {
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
        && let Some(imsi) = user(last).filter(|user| super::value::imsi(user).is_ok())
    {
        match with_msisdn(rest) {
            Some((rest, msisdn)) if last.barred => return (rest, Some(msisdn), Some(imsi)),
            _ if !last.barred => return (rest, None, Some(imsi)),
            _ => {}
        }
    }
    with_msisdn(identities).map_or((identities, None, None), |(rest, msisdn)| (rest, Some(msisdn), None))
}
