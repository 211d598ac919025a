//! Finds the subscribers that a request is about: one by an IMSI, MSISDN, IMPI or IMPU, or a page of them.

use axum::http::StatusCode;
use ims_identity::{Domain, Impi, Impu};

use super::error::ApiError;
use crate::model::Subscription;
use crate::subscribers::Held;
use crate::wire::{MAX_PAGE_SIZE, Page, PageQuery};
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
    let readings = readings(id, &hss.domain);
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
    for identity in readings(id, &hss.domain) {
        match hss.subscribers.find(&identity).await {
            Ok(Some(_)) => return Ok(true),
            Ok(None) | Err(Unavailable::Unreadable { .. }) => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(false)
}

/// The identities that `id` could stand for, a private one first.
fn readings(id: &str, domain: &Domain) -> Vec<String> {
    let impu = |uri: String| Impu::parse(&uri).ok().map(String::from);
    let Ok(impi) = Impi::in_domain(id, domain) else { return impu(id.to_owned()).into_iter().collect() };
    let mut uris = vec![format!("sip:{impi}")];
    let number = id.strip_prefix('+').unwrap_or(id);
    if number.bytes().all(|byte| byte.is_ascii_digit()) {
        uris.extend([format!("tel:+{number}"), format!("sip:+{number}@{domain}")]);
    }
    std::iter::once(impi.into()).chain(uris.into_iter().filter_map(impu)).collect()
}

pub async fn page(hss: &Hss, query: &PageQuery) -> Result<Page<Subscription>, ApiError> {
    let limit = query.limit.unwrap_or(DEFAULT_PAGE_SIZE);
    if !(1..=MAX_PAGE_SIZE).contains(&limit) {
        return Err(ApiError::new(StatusCode::BAD_REQUEST, format!("limit must be from 1 to {MAX_PAGE_SIZE}")));
    }
    let page = hss.subscribers.page(query.cursor.as_deref(), limit).await?;
    page.ok_or_else(|| ApiError::new(StatusCode::BAD_REQUEST, "the cursor is not the `next` of a page"))
}
