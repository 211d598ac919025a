//! Our entries in a dialog's route set (RFC 5658), and the check that a phone follows the rest (TS 24.229 §5.2.6.3.5).
//!
//! Nothing is stored. The token that a phone is given has a digest of the hops after us.

use std::borrow::Cow;
use std::fmt::Write;

use ims_cscf::{Cscf, DIALOG, POOL, RETARGETED, TOKENIZED_BY};
use ims_sip::{Contact, HeaderName, Headers, Method, NameAddr, Request, Response, Uri};
use percent_encoding::percent_decode_str;

use crate::phone::digest;
use crate::stored::FlowToken;

/// A NOTIFY that overtakes the 200 to its SUBSCRIBE, or comes from another fork, makes the dialog (RFC 6665 §4.3).
pub fn is_recorded(request: &Request) -> bool {
    ims_cscf::starts_dialog(request) || (request.method() == Method::Notify && request.to().tag().is_some())
}

/// Our two entries: one with the token for the core, and one for the address that the phone knows.
pub struct RecordRoute {
    cscf: Cscf,
    core_name: String,
    access: String,
    token: FlowToken,
}

/// The entries in a phone's request. Each response gets a token that is bound to the route which it shows.
pub struct PendingRecordRoute {
    entries: RecordRoute,
    unbound: String,
    /// The last entry that the phone was sent, so that a response that is repeated stays the same.
    bound: Option<(RouteDigest, String)>,
}

/// Digests of where a phone's requests must go after us.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct RouteDigest {
    whole: u64,
    /// Of the hops alone, if `whole` covers the target too.
    hops: Option<u64>,
}

impl RecordRoute {
    pub fn new(cscf: &Cscf, core_name: &str, access: String, token: FlowToken, request: &Request) -> Self {
        Self { cscf: cscf.clone(), core_name: core_name.into(), access, token: token.for_dialog(request.call_id()) }
    }

    /// For a request to a phone. Returns the whole Record-Route, which its responses must repeat.
    pub fn towards_phone(self, request: &mut Request) -> String {
        let route_digest = route_digest(
            request.headers().list(HeaderName::RECORD_ROUTE),
            contact(request.headers()),
            self.token.is_unregistered(),
        );
        let headers = request.headers_mut();
        headers.prepend(HeaderName::RECORD_ROUTE, self.core_entry(Some(route_digest)));
        headers.prepend(HeaderName::RECORD_ROUTE, &self.access);
        headers.list(HeaderName::RECORD_ROUTE).collect::<Vec<_>>().join(", ")
    }

    /// For a phone's request, whose route only the response will show.
    pub fn towards_core(self, request: &mut Request) -> PendingRecordRoute {
        let (headers, unbound) = (request.headers_mut(), self.core_entry(None));
        headers.prepend(HeaderName::RECORD_ROUTE, &self.access);
        headers.prepend(HeaderName::RECORD_ROUTE, &unbound);
        PendingRecordRoute { entries: self, unbound, bound: None }
    }

    fn core_entry(&self, route_digest: Option<RouteDigest>) -> String {
        let mut token = self.token.clone();
        (token.route_digest, token.hops_digest) =
            (route_digest.map(|it| it.whole), route_digest.and_then(|it| it.hops));
        format!("<sip:{}@{};lr>", token.seal(&self.cscf), self.core_name)
    }
}

impl PendingRecordRoute {
    /// RFC 3261 §16.7 step 8.
    pub fn bind(&mut self, response: &mut Response) {
        if !makes_dialog(response) {
            return;
        }
        let (headers, own) = (response.headers(), user(&self.unbound));
        let mut route: Vec<_> = headers.list(HeaderName::RECORD_ROUTE).take_while(|hop| user(hop) != own).collect();
        let route_digest =
            route_digest(route.iter().rev().copied(), contact(headers), self.entries.token.is_unregistered());
        self.bound.take_if(|(last, _)| *last != route_digest);
        let (_, entry) = self.bound.get_or_insert_with(|| (route_digest, self.entries.core_entry(Some(route_digest))));
        route.extend([entry.as_str(), &self.entries.access]);
        let route = route.join(", ");
        response.headers_mut().set(HeaderName::RECORD_ROUTE, route);
    }
}

pub fn makes_dialog(response: &Response) -> bool {
    (101..300).contains(&response.status().code())
}

/// The token of a phone's dialog and the hops after us, if the request has the route that the phone was given.
///
/// The far end may have changed its Contact since (RFC 3261 §12.2). Only the S-CSCF knows, so it is asked to check.
pub fn checked<'a>(cscf: &Cscf, request: &'a Request) -> Option<(FlowToken, Vec<Cow<'a, str>>)> {
    let (token, mut rest, taken) = read(cscf, request)?;
    if token.route_digest != Some(taken.whole) {
        let last = rest.last_mut().filter(|_| may_retarget(&token, taken, request))?;
        *last = format!("<{};{RETARGETED}>", NameAddr::parse(last).ok()?.uri()).into();
    }
    Some((token, rest))
}

/// The token of a dialog with no hop after us, if the Request-URI is not the far end's first Contact.
pub fn retargeted(cscf: &Cscf, request: &Request) -> Option<FlowToken> {
    let (token, rest, taken) = read(cscf, request)?;
    (rest.is_empty() && token.route_digest != Some(taken.whole) && may_retarget(&token, taken, request))
        .then_some(token)
}

fn may_retarget(token: &FlowToken, taken: RouteDigest, request: &Request) -> bool {
    let starts_nothing = matches!(request.method(), Method::Ack | Method::Bye);
    token.hops_digest.is_some() && token.hops_digest == taken.hops && (starts_nothing || !token.is_unregistered())
}

fn read<'a>(cscf: &Cscf, request: &'a Request) -> Option<(FlowToken, Vec<Cow<'a, str>>, RouteDigest)> {
    let (at, token) = FlowToken::in_route(cscf, request)?;
    let rest = || request.headers().list(HeaderName::ROUTE).skip(at + 1);
    let taken = route_digest(rest(), Some(request.uri()), token.is_unregistered());
    Some((token, rest().map(Cow::from).collect(), taken))
}

/// A digest of the hops, however a phone spells them (RFC 3261 §19.1.4). If the last hop is ours, it sends straight to
/// the target, so the digest covers the target's address too. For an unregistered caller it covers the whole target, or
/// a gateway could take a request for another number as a new call.
fn route_digest<'a>(
    route: impl Iterator<Item = &'a str>,
    target: Option<Uri<'_>>,
    is_unregistered: bool,
) -> RouteDigest {
    let (mut text, mut ends_with_us) = (String::new(), true);
    for hop in route {
        let user = user(hop).unwrap_or_default();
        ends_with_us = user.starts_with(DIALOG);
        match NameAddr::parse(hop).map(|hop| hop.uri()) {
            Ok(uri) => describe(&mut text, &user, &uri, |_| true),
            Err(_) => text.push_str(hop),
        }
    }
    let hops = (ends_with_us || is_unregistered).then(|| digest(&text));
    if let Some(target) = target.filter(|_| hops.is_some()) {
        let user = target.unescaped_user().filter(|_| is_unregistered).unwrap_or_default();
        describe(&mut text, &format!("target {user}"), &target, |name| ["maddr", POOL, TOKENIZED_BY].contains(&name));
    }
    RouteDigest { whole: digest(&text), hops }
}

fn describe(text: &mut String, user: &str, uri: &Uri<'_>, counts: impl Fn(&str) -> bool) {
    let plain = |part: &str| percent_decode_str(part).decode_utf8_lossy().to_ascii_lowercase();
    let params = uri.params().iter().map(|it| (plain(it.name), it.value.map(plain)));
    let mut params: Vec<_> = params.filter(|(name, _)| name != "lr" && counts(name)).collect();
    params.sort();
    let host = uri.ip().map_or_else(|| uri.host().unwrap_or_default().to_ascii_lowercase(), |ip| ip.to_string());
    // Writing to a String cannot fail.
    let _ = writeln!(text, "{:?} {user}@{host} {:?} {params:?}", uri.scheme(), uri.port());
}

fn user(hop: &str) -> Option<Cow<'_, str>> {
    NameAddr::parse(hop).ok()?.uri().unescaped_user()
}

pub fn contact(headers: &Headers) -> Option<Uri<'_>> {
    Some(Contact::parse(headers.list(HeaderName::CONTACT).next()?).ok()?.address()?.uri())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_may_be_respelled_but_not_changed() {
        let of = |route: &[&str]| route_digest(route.iter().copied(), None, false);
        let given = of(&["<sip:a@one.example;lr;pool=p;x>", "<sip:[2001:db8::1]:5070;lr>"]);
        assert_eq!(given, of(&["<SIP:a@ONE.example;x;Pool=p;lr=on>", "\"x\" <sip:[2001:DB8:0::1]:5070;lr>"]));
        assert_eq!(given, of(&["<sip:%61@one.example;lr;p%6Fol=%70;x>", "<sip:[2001:db8::1]:5070;lr>"]));
        for first in ["<sip:A@one.example;lr;pool=p;x>", "<sip:a@one.example;lr;pool=p;x;orig>", "<sip:a@one.example>"]
        {
            assert_ne!(given, of(&[first, "<sip:[2001:db8::1]:5070;lr>"]), "{first}");
        }
    }

    #[test]
    fn without_a_route_the_address_of_the_target_is_bound() {
        let of = |target| route_digest(std::iter::empty(), Some(Uri::parse(target).unwrap()), false);
        assert_eq!(of("sip:a@192.0.2.9:5060"), of("sip:b@192.0.2.9:5060;transport=tcp"));
        for other in ["sip:a@192.0.2.8:5060", "sip:a@192.0.2.9:5061", "sip:a@192.0.2.9:5060;m%61ddr=192.0.2.8"] {
            assert_ne!(of("sip:a@192.0.2.9:5060"), of(other), "{other}");
        }
    }
}
