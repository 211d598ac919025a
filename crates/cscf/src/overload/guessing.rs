//! The limit on wrong passwords from one source, whoever they are tried on.
//!
//! Anyone can put another's address on a datagram, so failures are counted twice over. Those from a proven source
//! have its answers refused. The others only have its unasked credentials ignored, which costs a phone one challenge.

use std::time::Duration;

use ims_sip::{AuthParams, Edit, HeaderName, Method, Request, Response, Status};
use tokio::time::Instant;

use super::challenges::{Challenge, credentials, is_aka, offer};
use super::recent::{Allowance, Source};

const PERIOD: Duration = Duration::from_secs(60);

/// A REGISTER from whose answer its sender could learn whether a password is right.
#[derive(Clone, Copy)]
pub(super) struct Guess {
    source: Source,
    answers_challenge: bool,
    is_proven: bool,
}

impl Guess {
    pub fn of(request: &Request, source: Source, answered: Option<Challenge>, is_connected: bool) -> Option<Self> {
        // The key of a SIM cannot be guessed, and handsets by the thousand may share an address with a guesser.
        let could_be = request.method() == Method::Register && !answered.is_some_and(|it| it.is_aka);
        let answers_challenge = answered.is_some();
        let guess = Self { source, answers_challenge, is_proven: answers_challenge || is_connected };
        (could_be && has_response(request)).then_some(guess)
    }
}

pub(super) enum Curb {
    Refuse(Duration),
    IgnoreCredentials,
}

pub(super) struct Guessing {
    proven: Allowance,
    unproven: Allowance,
}

impl Guessing {
    pub fn new(per_minute: u32) -> Self {
        Self { proven: Allowance::new(per_minute, PERIOD), unproven: Allowance::new(per_minute, PERIOD) }
    }

    pub fn curb(&mut self, guess: Guess, now: Instant) -> Option<Curb> {
        let wait = self.proven.wait(guess.source, now);
        if guess.answers_challenge {
            return wait.map(Curb::Refuse);
        }
        wait.or_else(|| self.unproven.wait(guess.source, now)).map(|_| Curb::IgnoreCredentials)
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

/// Leaves the request a first leg, which still says who it is from.
pub(super) fn ignore_credentials(request: &mut Request) {
    request.headers_mut().rewrite(HeaderName::AUTHORIZATION, |line| match AuthParams::parse(line) {
        Ok(params) => Edit::Replace(params.with("nonce", "").with("response", "").to_string()),
        Err(_) => Edit::Keep,
    });
}
