//! The limit on wrong passwords from one source, whoever they are tried on.
//!
//! The source of a datagram can be forged, so there are two counts. A source is proven if it answers a challenge or has
//! a connection, and too many failures then get its answers to challenges refused. Too many unproven failures only get
//! its unsolicited credentials ignored, which costs a real phone one more challenge.

use std::time::Duration;

use ims_sip::{AuthParams, Edit, HeaderName, Method, Request, Response, Status};
use tokio::time::Instant;

use super::bounded::{RateLimiter, SourcePrefix};
use super::challenges::{Challenge, credentials, is_aka, offer};

const PERIOD: Duration = Duration::from_secs(60);

/// A REGISTER from whose answer its sender could learn whether a password is right.
#[derive(Clone, Copy)]
pub(super) struct Guess {
    source: SourcePrefix,
    answers_challenge: bool,
    is_proven: bool,
}

impl Guess {
    pub fn of(
        request: &Request,
        source: SourcePrefix,
        answered: Option<Challenge>,
        is_connected: bool,
    ) -> Option<Self> {
        // The key of a SIM cannot be guessed, and handsets by the thousand may share an address with a guesser.
        let could_be = request.method() == Method::Register && !answered.is_some_and(|it| it.is_aka);
        let answers_challenge = answered.is_some();
        let guess = Self { source, answers_challenge, is_proven: answers_challenge || is_connected };
        (could_be && has_response(request)).then_some(guess)
    }
}

pub(crate) enum Throttle {
    Refuse(Duration),
    IgnoreCredentials,
}

pub(super) struct GuessLimiter {
    proven: RateLimiter,
    unproven: RateLimiter,
}

impl GuessLimiter {
    pub fn new(per_minute: u32) -> Self {
        Self { proven: RateLimiter::new(per_minute, PERIOD), unproven: RateLimiter::new(per_minute, PERIOD) }
    }

    pub fn throttle(&mut self, guess: Guess, now: Instant) -> Option<Throttle> {
        let wait = self.proven.wait(guess.source, now);
        if guess.answers_challenge {
            return wait.map(Throttle::Refuse);
        }
        wait.or_else(|| self.unproven.wait(guess.source, now)).map(|_| Throttle::IgnoreCredentials)
    }

    pub fn judge(&mut self, guess: Guess, response: &Response, now: Instant) {
        // A Digest challenge without `stale` says that the password was wrong, whatever the nonce (RFC 7616 §3.3).
        let is_stale = |offer: &AuthParams<'_>| offer.get("stale").is_some_and(|it| it.eq_ignore_ascii_case("true"));
        if response.status() == Status::FORBIDDEN || offer(response).is_some_and(|it| !is_aka(&it) && !is_stale(&it)) {
            if guess.is_proven { &mut self.proven } else { &mut self.unproven }.charge(guess.source, now);
        }
    }
}

pub(super) fn has_response(request: &Request) -> bool {
    credentials(request).any(|it| it.get("response").is_some_and(|response| !response.is_empty()))
}

/// Empties the nonce and the response, so that the request is challenged again. The user name stays.
pub(super) fn ignore_credentials(request: &mut Request) {
    request.headers_mut().rewrite(HeaderName::AUTHORIZATION, |line| match AuthParams::parse(line) {
        Ok(params) => Edit::Replace(params.with("nonce", "").with("response", "").to_string()),
        Err(_) => Edit::Keep,
    });
}
