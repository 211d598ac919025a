//! Finds the subscribers that a request is about: one by an IMSI, MSISDN, IMPI or IMPU, or a page of them.

use axum::http::StatusCode;
use ims_identity::{Domain, Impi, Impu};

use super::error::ApiError;
use crate::Hss;
use crate::model::Subscription;
use crate::subscribers::Held;
use crate::wire::{MAX_PAGE_SIZE, Page, PageQuery};

const DEFAULT_PAGE_SIZE: usize = 100;

/// The subscriber that `id` names, and the identity by which it does.
pub async fn subscriber(hss: &Hss, id: &str) -> Result<(Held, String), ApiError> {
    let readings = readings(id, &hss.domain);
    if readings.is_empty() {
        return Err(ApiError::new(StatusCode::BAD_REQUEST, "the ID is not an IMSI, MSISDN, IMPI or IMPU"));
    }
    let mut found: Option<(Held, String)> = None;
    for identity in readings {
        let Some(held) = hss.subscribers.find(&identity).await? else { continue };
        match &found {
            // A whole private identity means itself, so that every subscriber has a name that is not ambiguous.
            None if identity == id => return Ok((held, identity)),
            None => found = Some((held, identity)),
            Some((first, name)) if first.subscription.id() != held.subscription.id() => {
                let cause = format!("{id} could be {name} or {identity}, who are two subscribers; give one of these");
                return Err(ApiError::new(StatusCode::CONFLICT, cause));
            }
            Some(_) => {}
        }
    }
    found.ok_or_else(|| ApiError::new(StatusCode::NOT_FOUND, format!("no subscriber has the identity {id}")))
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
