//! Finds the subscribers that a request is about: one by an IMSI, MSISDN, IMPI or IMPU, or a page of them.

use axum::extract::{FromRequestParts, Path};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use ims_identity::{Impi, Impu};
use ims_provisioning::hss::Unavailable;
use ims_provisioning::subscription::Subscription;
use ims_provisioning::{lower_case, name_identity};
use serde::Deserialize;
use utoipa::IntoParams;

use crate::AdminApi;
use crate::error::ApiError;
use crate::wire::{MAX_PAGE_SIZE, Page, PageQuery, UNREADABLE_HEADER, Unreadable};

const DEFAULT_PAGE_SIZE: usize = 100;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub struct Id {
    /// An IMSI, a global or national number, an extension, an IMPI with or without its domain, or an IMPU.
    pub id: String,
}

impl<S: Send + Sync> FromRequestParts<S> for Id {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        Ok(Path::<Self>::from_request_parts(parts, state).await?.0)
    }
}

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

impl From<LookupError> for ApiError {
    fn from(failure: LookupError) -> Self {
        let status = match failure {
            LookupError::Malformed => StatusCode::BAD_REQUEST,
            LookupError::Unknown { .. } => StatusCode::NOT_FOUND,
            LookupError::Ambiguous { .. } => StatusCode::CONFLICT,
            LookupError::Unavailable(cause) => return cause.into(),
        };
        Self::new(status, failure)
    }
}

/// The subscriber that `id` names, and the identity by which it does.
pub async fn subscriber(api: &AdminApi, id: &str) -> Result<(Subscription, String), LookupError> {
    let (subscription, identity) = holder(api, id).await?;
    // A name with a lower-case login is replaced by its public identity, which covers both spellings.
    let name = Impi::parse(&identity).ok().filter(|_| lower_case::has_login(&subscription));
    let identity = name.as_ref().and_then(name_identity).filter(|impu| subscription.holds(impu)).unwrap_or(identity);
    Ok((subscription, identity))
}

async fn holder(api: &AdminApi, id: &str) -> Result<(Subscription, String), LookupError> {
    let candidates = candidates(api, id);
    if candidates.is_empty() {
        return Err(LookupError::Malformed);
    }
    let mut found: Option<(Subscription, String)> = None;
    for identity in candidates {
        let Some(subscription) = api.hss.find(&identity).await? else { continue };
        match &found {
            // An exact match with the ID is never ambiguous, so that every subscriber can be named by its IMPI.
            None if identity == id => return Ok((subscription, identity)),
            None => found = Some((subscription, identity)),
            Some((first, name)) if first.id() != subscription.id() => {
                return Err(LookupError::Ambiguous { id: id.to_owned(), one: name.clone(), other: identity });
            }
            Some(_) => {}
        }
    }
    found.ok_or_else(|| LookupError::Unknown { id: id.to_owned() })
}

/// Whether `id` could stand for a subscriber that can be read.
pub async fn names_a_readable_subscriber(api: &AdminApi, id: &str) -> Result<bool, Unavailable> {
    for identity in candidates(api, id) {
        match api.hss.find(&identity).await {
            Ok(Some(_)) => return Ok(true),
            Ok(None) | Err(Unavailable::Unreadable { .. }) => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(false)
}

/// The identities that `id` could stand for, a private one first.
fn candidates(api: &AdminApi, id: &str) -> Vec<String> {
    let id = id.trim();
    if let Ok(impu) = Impu::parse(id) {
        return vec![impu.into()];
    }
    let impi = Impi::in_domain(id, &api.home.domain).ok();
    let name = impi.as_ref().and_then(|impi| Impu::parse(&format!("sip:{impi}")).ok());
    let mut candidates: Vec<String> = impi.map(String::from).into_iter().chain(name.map(String::from)).collect();
    for impu in numbers(api, id).into_iter().map(String::from) {
        if !candidates.contains(&impu) {
            candidates.push(impu);
        }
    }
    candidates
}

/// A number that is copied from a link has `tel:` in front.
fn numbers(api: &AdminApi, text: &str) -> Vec<Impu> {
    api.home.numbering.search(text.strip_prefix("tel:").unwrap_or(text), &api.home.domain)
}

/// Finds a text in names and identities, in either case. A number is also looked for in the forms that it stands for.
pub struct Search(Vec<String>);

impl Search {
    pub fn new(api: &AdminApi, text: &str) -> Self {
        let identities = numbers(api, text.trim());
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

pub async fn page(api: &AdminApi, query: &PageQuery, skipped: &mut Unreadable) -> Result<Page<Subscription>, ApiError> {
    let limit = query.limit.unwrap_or(DEFAULT_PAGE_SIZE);
    if !(1..=MAX_PAGE_SIZE).contains(&limit) {
        return Err(ApiError::new(StatusCode::BAD_REQUEST, format!("limit must be from 1 to {MAX_PAGE_SIZE}")));
    }
    let page = api.hss.page(query.cursor.as_deref(), limit, skipped).await?;
    page.ok_or_else(|| ApiError::new(StatusCode::BAD_REQUEST, "the cursor is not the `next` of a page"))
}
