//! Who may use the admin API: whoever has the token, or without one, programs on the same machine.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::error::ApiError;

/// The bearer token of the admin API. Only its hash is kept, so that comparing does not even tell its length.
#[derive(Clone)]
pub struct AdminToken([u8; 32]);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum AccessError {
    #[error("an admin token must be one or more printable ASCII characters, without spaces")]
    MalformedToken,
    #[error("the admin API on {0} would be open to the network: set --admin-token, or listen on a loopback address")]
    Unprotected(SocketAddr),
}

/// Refuses to serve the admin API without a token anywhere but on loopback.
pub fn check_admin_address(address: SocketAddr, token: Option<&AdminToken>) -> Result<(), AccessError> {
    if token.is_some() || is_loopback(address.ip()) { Ok(()) } else { Err(AccessError::Unprotected(address)) }
}

impl AdminToken {
    fn matches(&self, offered: &str) -> bool {
        Sha256::digest(offered).as_slice().ct_eq(&self.0).into()
    }
}

impl FromStr for AdminToken {
    type Err = AccessError;

    /// White space around the token is dropped, since one that comes from a file ends with a line break.
    fn from_str(text: &str) -> Result<Self, AccessError> {
        let token = text.trim();
        if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(AccessError::MalformedToken);
        }
        Ok(Self(Sha256::digest(token).into()))
    }
}

impl fmt::Debug for AdminToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AdminToken(redacted)")
    }
}

pub async fn guard(
    State(token): State<Option<AdminToken>>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    match &token {
        Some(token) => check_bearer(token, request.headers())?,
        None => check_same_site(request.headers())?,
    }
    Ok(next.run(request).await)
}

fn check_bearer(token: &AdminToken, headers: &HeaderMap) -> Result<(), ApiError> {
    let credentials = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let cause = match credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
        Some((_, offered)) if token.matches(offered.trim()) => return Ok(()),
        Some(_) => "the admin token is wrong",
        None => "the admin API needs a bearer token",
    };
    Err(ApiError::new(StatusCode::UNAUTHORIZED, cause))
}

/// A web page can make the operator's browser send to loopback: directly, which shows in Origin, or through a name
/// of its own that resolves to loopback, which shows in Host.
fn check_same_site(headers: &HeaderMap) -> Result<(), ApiError> {
    let host = headers.get(header::HOST).map(|host| host.to_str().unwrap_or_default());
    let origin = headers.get(header::ORIGIN).map(|origin| origin.to_str().unwrap_or_default());
    let cause = if host.is_some_and(|host| !names_loopback(host)) {
        "without a token, the admin API answers only to localhost or a loopback address in Host"
    } else if origin.is_some_and(|origin| host.is_none() || origin.strip_prefix("http://") != host) {
        "without a token, the admin API refuses requests from other web sites"
    } else {
        return Ok(());
    };
    Err(ApiError::new(StatusCode::FORBIDDEN, cause))
}

fn names_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let host = authority.host();
        host.eq_ignore_ascii_case("localhost") || host.trim_matches(['[', ']']).parse().is_ok_and(is_loopback)
    })
}

fn is_loopback(address: IpAddr) -> bool {
    address.to_canonical().is_loopback()
}
