//! The challenges that have gone out to phones and are not yet answered.
//!
//! A refresh repeats old credentials and anyone can invent some, so only this table tells an answer from a new attempt.
//! Knowing the nonce also proves that the sender receives at its source address.

use std::borrow::Cow;

use ims_sip::{AuthParams, HeaderName, Request, Response, Status};

use super::bounded::{BoundedMap, SourcePrefix};

/// Challenges in a row whose answers have priority: the first, and one after a resynchronisation.
const ROUNDS: u8 = 2;

#[derive(Clone, Copy)]
pub(super) struct Challenge {
    pub is_aka: bool,
    round: u8,
    has_priority: bool,
}

pub(super) struct OpenChallenges(BoundedMap<Challenge>);

impl OpenChallenges {
    pub fn new() -> Self {
        Self(BoundedMap::new())
    }

    /// Notes the challenge in a response, if it has one. `answered` is the one that its request answered.
    pub fn note(&mut self, source: SourcePrefix, request: &Request, response: &Response, answered: Option<Challenge>) {
        let round = answered.map_or(0, |it| it.round.saturating_add(1));
        let Some(offer) = offer(response) else { return };
        let challenge = Challenge { is_aka: is_aka(&offer), round, has_priority: round < ROUNDS };
        if let Some(nonce) = offer.get("nonce") {
            self.0.put((source, nonce, request.to().uri().as_str()), challenge);
        }
    }

    /// Whether the request is the first to answer a challenge.
    pub fn take_priority(&mut self, source: SourcePrefix, request: &Request) -> bool {
        nonces(request).any(|nonce| {
            let challenge = self.0.get((source, nonce, request.to().uri().as_str()));
            challenge.is_some_and(|it| std::mem::take(&mut it.has_priority))
        })
    }

    pub fn take(&mut self, source: SourcePrefix, request: &Request) -> Option<Challenge> {
        nonces(request).find_map(|nonce| self.0.take((source, nonce, request.to().uri().as_str())))
    }
}

/// The first challenge of a 401 or 407. The others differ only in their algorithm.
pub(super) fn offer(response: &Response) -> Option<AuthParams<'_>> {
    let name = match response.status() {
        Status::UNAUTHORIZED => HeaderName::WWW_AUTHENTICATE,
        Status::PROXY_AUTHENTICATION_REQUIRED => HeaderName::PROXY_AUTHENTICATE,
        _ => return None,
    };
    AuthParams::parse(response.headers().get(name)?).ok()
}

pub(super) fn is_aka(offer: &AuthParams<'_>) -> bool {
    offer.get("algorithm").is_some_and(|name| name.starts_with("AKA"))
}

pub(super) fn credentials(request: &Request) -> impl Iterator<Item = AuthParams<'_>> {
    let headers = request.headers();
    let lines = headers.all(HeaderName::AUTHORIZATION).chain(headers.all(HeaderName::PROXY_AUTHORIZATION));
    lines.filter_map(|line| AuthParams::parse(line).ok())
}

fn nonces(request: &Request) -> impl Iterator<Item = Cow<'_, str>> {
    credentials(request).filter_map(|it| it.get("nonce")).filter(|nonce| !nonce.is_empty())
}
