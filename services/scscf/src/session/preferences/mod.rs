//! Caller preferences (RFC 3841): which of the callee's contacts a request may go to, and in what order. No I/O.

mod features;

use ims_cscf::header::EVENT;
use ims_sip::{HeaderName, Method, NameAddr, Params, Request};

use self::features::Predicate;
use crate::{Refusal, Result};

const ACCEPT_CONTACT: HeaderName = HeaderName::new("Accept-Contact");
const REJECT_CONTACT: HeaderName = HeaderName::new("Reject-Contact");
const REQUEST_DISPOSITION: HeaderName = HeaderName::new("Request-Disposition");

/// §11. Both are for Accept-Contact and Reject-Contact together.
const MAX_RULES: usize = 20;
const MAX_VALUES: usize = 128;

/// How the caller wants the contacts tried (§9.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disposition {
    /// The caller does not say: those with the same `q` together, and the next lower after them (RFC 3261 §16.6).
    ByQ,
    Parallel,
    Sequential,
    NoFork,
}

impl Disposition {
    pub fn of(request: &Request) -> Self {
        let known = [("no-fork", Self::NoFork), ("sequential", Self::Sequential), ("parallel", Self::Parallel)];
        let asked = known.into_iter().find(|(name, _)| request.headers().has_token(REQUEST_DISPOSITION, name));
        asked.map_or(Self::ByQ, |(_, disposition)| disposition)
    }
}

pub struct Preferences {
    accept: Vec<Accept>,
    reject: Vec<Predicate>,
    /// The request has neither header, and its method and event package stand in (§7.2.2).
    is_implicit: bool,
}

/// One value of Accept-Contact.
struct Accept {
    predicate: Predicate,
    require: bool,
    explicit: bool,
}

/// Higher is better, and the fields count in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// The callee's preference, in thousandths.
    pub q: u16,
    /// The caller's, likewise.
    qa: u16,
    /// An immune contact has the best Qa, but one that declares what the caller wants goes before it.
    has_features: bool,
}

impl Preferences {
    /// A value that cannot be parsed is passed over: the request can be routed without it (RFC 3261 §16.3).
    pub fn of(request: &Request) -> Result<Self> {
        let headers = request.headers();
        if headers.list(ACCEPT_CONTACT).chain(headers.list(REJECT_CONTACT)).count() > MAX_RULES {
            return Err(Refusal::TooManyPreferences { limit: MAX_RULES, what: "rules" });
        }
        let values = |name| headers.list(name).filter_map(|value| Some(Params::split(value).ok()?.1));
        let accept = values(ACCEPT_CONTACT).map(|params| Accept {
            predicate: Predicate::of(params),
            require: params.contains("require"),
            explicit: params.contains("explicit"),
        });
        let (accept, reject): (Vec<_>, Vec<_>) =
            (accept.collect(), values(REJECT_CONTACT).map(Predicate::of).collect());
        if accept.iter().map(|it| &it.predicate).chain(&reject).map(Predicate::size).sum::<usize>() > MAX_VALUES {
            return Err(Refusal::TooManyPreferences { limit: MAX_VALUES, what: "feature values" });
        }
        if accept.is_empty() && reject.is_empty() {
            return Ok(Self::implied_by(request));
        }
        Ok(Self { accept, reject, is_implicit: false })
    }

    fn implied_by(request: &Request) -> Self {
        let event = request.headers().get(EVENT).filter(|_| request.method() == Method::Subscribe);
        let package = event.and_then(|event| event.split(';').next()).map(|name| ("sip.events", name.trim()));
        let predicate = Predicate::of_tokens([("sip.methods", request.method().as_str())].into_iter().chain(package));
        Self {
            accept: vec![Accept { predicate, require: true, explicit: false }],
            reject: Vec::new(),
            is_implicit: true,
        }
    }

    /// §7.2.4: the rank of each contact, or `None` for one that the request must not go to.
    pub fn rank(&self, contacts: &[NameAddr<'_>]) -> Vec<Option<Rank>> {
        let by_q = |contact: &NameAddr<'_>| Rank { q: contact.q().unwrap_or(1000), qa: 1000, has_features: false };
        let rank = |contact: &NameAddr<'_>| match Predicate::of(contact.params()) {
            // §7.2.3: a contact without feature parameters is immune.
            features if features.size() == 0 => Some(by_q(contact)),
            features => Some(Rank { qa: self.qa(&features)?, has_features: true, ..by_q(contact) }),
        };
        let ranks: Vec<_> = contacts.iter().map(rank).collect();
        // The callee's own 405 or 489 tells the caller more than our 480 would.
        match self.is_implicit && ranks.iter().all(Option::is_none) {
            true => contacts.iter().map(by_q).map(Some).collect(),
            false => ranks,
        }
    }

    fn qa(&self, features: &Predicate) -> Option<u16> {
        let is_explicit = |score: f64| score >= 1.0;
        if self.reject.iter().any(|unwanted| unwanted.score(features).is_some_and(is_explicit)) {
            return None;
        }
        let mut scores = Vec::new();
        for Accept { predicate, require, explicit } in &self.accept {
            match predicate.score(features) {
                Some(score) if is_explicit(score) || !explicit => scores.push(score),
                _ if *require => return None,
                Some(_) => scores.push(0.0),
                None => {}
            }
        }
        let mean = if self.accept.is_empty() { 1.0 } else { scores.iter().sum::<f64>() / scores.len().max(1) as f64 };
        Some((mean * 1000.0).round() as u16)
    }
}

#[cfg(test)]
mod tests {
    use std::cmp::Reverse;

    use ims_sip::Uri;

    use super::*;

    fn request(method: Method, headers: &[(&'static str, &str)]) -> Request {
        let empty = Request::new(method, Uri::parse("sip:user@example.com").unwrap());
        headers.iter().fold(empty, |request, (name, value)| request.with_header(HeaderName::new(name), value))
    }

    /// The user part and Qa of the contacts that remain, the best first.
    fn chosen(request: &Request, contacts: &[&'static str]) -> Vec<(&'static str, u16)> {
        let contacts: Vec<_> = contacts.iter().map(|it| NameAddr::parse(it).unwrap()).collect();
        let ranks = Preferences::of(request).unwrap().rank(&contacts);
        let mut kept: Vec<_> = ranks.into_iter().zip(contacts).filter_map(|(rank, it)| Some((rank?, it))).collect();
        kept.sort_by_key(|(rank, _)| Reverse(*rank));
        kept.into_iter().map(|(rank, contact)| (contact.uri().user().unwrap(), rank.qa)).collect()
    }

    #[test]
    fn the_example_of_section_7_2_5_gives_its_order_and_scores() {
        let contacts = [
            r#"sip:u1@h.example.com;audio;video;methods="INVITE,BYE";q=0.2"#,
            r#"sip:u2@h.example.com;audio="FALSE";methods="INVITE";actor="msg-taker";q=0.2"#,
            r#"sip:u3@h.example.com;audio;actor="msg-taker";methods="INVITE";video;q=0.3"#,
            r#"sip:u4@h.example.com;audio;methods="INVITE,OPTIONS";q=0.2"#,
            "sip:u5@h.example.com;q=0.5",
        ];
        let headers = [
            ("Reject-Contact", r#"*;actor="msg-taker";video"#),
            ("Accept-Contact", "*;audio;require"),
            ("Accept-Contact", r#"*;video;explicit, *;methods="BYE";class="business";q=1.0"#),
        ];
        assert_eq!(chosen(&request(Method::Invite, &headers), &contacts), [("u5", 1000), ("u1", 833), ("u4", 500)]);
    }

    #[test]
    fn require_drops_a_contradiction_and_with_explicit_a_contact_that_does_not_say() {
        let contacts =
            ["<sip:no@h>;video=\"FALSE\"", "<sip:half@h>;audio", "<sip:immune@h>", "<sip:yes@h>;audio;video"];
        for (flags, rest) in [
            ("", &[("half", 500), ("no", 0)][..]),
            (";explicit", &[("no", 0), ("half", 0)]),
            (";require", &[("half", 500)]),
            (";require;explicit", &[]),
        ] {
            let request = request(Method::Invite, &[("Accept-Contact", &format!("*;audio;video{flags}"))]);
            assert_eq!(chosen(&request, &contacts), [&[("yes", 1000), ("immune", 1000)], rest].concat(), "{flags}");
        }
    }

    #[test]
    fn the_method_and_event_count_only_without_explicit_preferences_and_never_drop_every_contact() {
        let contacts =
            [r#"<sip:a@h>;methods="INVITE,SUBSCRIBE";events="dialog""#, r#"<sip:b@h>;methods="MESSAGE,SUBSCRIBE""#];
        assert_eq!(chosen(&request(Method::Message, &[]), &contacts), [("b", 1000)]);
        assert_eq!(
            chosen(&request(Method::Subscribe, &[("Event", "dialog;id=1")]), &contacts),
            [("a", 1000), ("b", 500)]
        );
        assert_eq!(chosen(&request(Method::Subscribe, &[("Event", "presence")]), &contacts), [("b", 500)]);
        assert_eq!(chosen(&request(Method::Options, &[]), &contacts), [("a", 1000), ("b", 1000)]);
        let explicit = request(Method::Message, &[("Reject-Contact", "*;video")]);
        assert_eq!(chosen(&explicit, &contacts), [("a", 1000), ("b", 1000)]);
    }

    #[test]
    fn rules_and_values_are_bounded_and_a_malformed_rule_is_passed_over() {
        let is_taken = |value: String| Preferences::of(&request(Method::Invite, &[("Accept-Contact", &value)])).is_ok();
        assert_eq!([20, 21].map(|count| is_taken(vec!["*;audio"; count].join(","))), [true, false]);
        assert_eq!([128, 129].map(|count| is_taken(format!("*;+a=\"{}\"", vec!["b"; count].join(",")))), [true, false]);
        let malformed = request(Method::Invite, &[("Accept-Contact", "*;video=;require;explicit")]);
        assert_eq!(chosen(&malformed, &["<sip:a@h>;audio"]), [("a", 0)]);
    }
}
