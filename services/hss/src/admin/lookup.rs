//! Finds the subscribers that a request is about: one by an IMSI, MSISDN, IMPI or IMPU, or a page of them.

use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use ims_identity::{Impi, Impu};

use super::error::ApiError;
use crate::draft::name_identity;
use crate::model::Subscription;
use crate::subscribers::Held;
use crate::wire::{MAX_PAGE_SIZE, Page, PageQuery, UNREADABLE_HEADER, Unreadable};
use crate::{Hss, Unavailable};

const DEFAULT_PAGE_SIZE: usize = 100;

#[derive(Debug, thiserror::Error)]
pub enum LookupError {
    #[error("the ID is not an IMSI, MSISDN, IMPI or IMPU")]
    Malformed,
    #[error("no subscriber has the identity {id}")]
    Unknown { id: String },
    #[error("{id} could be {one} or {other}, who are two subscribers; give one of these")]
    Ambiguous { id: String, one: String, other: String },
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
}

/// The subscriber that `id` names, and the identity by which it does.
pub async fn subscriber(hss: &Hss, id: &str) -> Result<(Held, String), LookupError> {
    let (held, identity) = holder(hss, id).await?;
    // A name means both its spellings, as its public identity does.
    let name = Impi::parse(&identity).ok().filter(|_| held.subscription.has_lower_case_login());
    let identity =
        name.as_ref().and_then(name_identity).filter(|impu| held.subscription.holds(impu)).unwrap_or(identity);
    Ok((held, identity))
}

async fn holder(hss: &Hss, id: &str) -> Result<(Held, String), LookupError> {
    let readings = readings(hss, id);
    if readings.is_empty() {
        return Err(LookupError::Malformed);
    }
    let mut found: Option<(Held, String)> = None;
    for identity in readings {
        let Some(held) = hss.subscribers.find(&identity).await? else { continue };
        match &found {
            // A whole private identity means itself, so that every subscriber has a name that is not ambiguous.
            None if identity == id => return Ok((held, identity)),
            None => found = Some((held, identity)),
            Some((first, name)) if first.subscription.id() != held.subscription.id() => {
                return Err(LookupError::Ambiguous { id: id.to_owned(), one: name.clone(), other: identity });
            }
            Some(_) => {}
        }
    }
    found.ok_or_else(|| LookupError::Unknown { id: id.to_owned() })
}

/// Whether `id` could stand for a subscriber that can be read.
pub async fn names_a_readable_subscriber(hss: &Hss, id: &str) -> Result<bool, Unavailable> {
    for identity in readings(hss, id) {
        match hss.subscribers.find(&identity).await {
            Ok(Some(_)) => return Ok(true),
            Ok(None) | Err(Unavailable::Unreadable { .. }) => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(false)
}

/// The identities that `id` could stand for, a private one first.
fn readings(hss: &Hss, id: &str) -> Vec<String> {
    let id = id.trim();
    if let Ok(impu) = Impu::parse(id) {
        return vec![impu.into()];
    }
    let impi = Impi::in_domain(id, &hss.domain).ok();
    let name = impi.as_ref().and_then(|impi| Impu::parse(&format!("sip:{impi}")).ok());
    let mut readings: Vec<String> = impi.map(String::from).into_iter().chain(name.map(String::from)).collect();
    for impu in numbers(hss, id).into_iter().map(String::from) {
        if !readings.contains(&impu) {
            readings.push(impu);
        }
    }
    readings
}

/// A number that is copied from a link has `tel:` in front.
fn numbers(hss: &Hss, text: &str) -> Vec<Impu> {
    hss.numbering.search(text.strip_prefix("tel:").unwrap_or(text), &hss.domain)
}

/// Finds a text in names and identities, in either case. A number is also looked for in the forms that it stands for.
pub struct Search(Vec<String>);

impl Search {
    pub fn new(hss: &Hss, text: &str) -> Self {
        let identities = numbers(hss, text.trim());
        let users = identities.iter().filter_map(|impu| Some(impu.as_str().strip_prefix("sip:")?.split_once('@')?.0));
        Self(users.map(str::to_owned).chain([text.trim().to_lowercase()]).collect())
    }

    pub fn finds(&self, subscription: &Subscription) -> bool {
        let private = subscription.private_identities.iter().map(|private| private.impi.as_str());
        let public = subscription.implicit_sets.iter().flat_map(|set| set.impus());
        let mut texts = private.chain(public).chain([subscription.name.as_str()]).map(str::to_lowercase);
        texts.any(|text| self.0.iter().any(|wanted| text.contains(wanted)))
    }
}

/// The header that names what a listing has left out, if it has.
pub fn skipped_header(skipped: &Unreadable) -> HeaderMap {
    let json = serde_json::to_vec(skipped).ok().filter(|_| skipped.count > 0);
    let value = json.and_then(|json| HeaderValue::from_bytes(&json).ok());
    value.map(|value| (HeaderName::from_static(UNREADABLE_HEADER), value)).into_iter().collect()
}

pub async fn page(hss: &Hss, query: &PageQuery, skipped: &mut Unreadable) -> Result<Page<Subscription>, ApiError> {
    let limit = query.limit.unwrap_or(DEFAULT_PAGE_SIZE);
    if !(1..=MAX_PAGE_SIZE).contains(&limit) {
        return Err(ApiError::new(StatusCode::BAD_REQUEST, format!("limit must be from 1 to {MAX_PAGE_SIZE}")));
    }
    let page = hss.subscribers.page(query.cursor.as_deref(), limit, skipped).await?;
    page.ok_or_else(|| ApiError::new(StatusCode::BAD_REQUEST, "the cursor is not the `next` of a page"))
}
