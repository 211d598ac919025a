//! A core in memory, and phones to use it with.

mod admin;
mod call;
mod cx;
pub mod dialog;
pub mod handset;
mod ims;
mod peer;
mod records;
mod refusals;
mod standard_hss;
mod ue;

use ims_sip::{AuthParams, Edit, HeaderName, Headers, Request, Response};

pub use self::call::{Leg, Party, accept, connect, deliver, outcome};
pub use self::ims::{ICSCF, Ims, PCSCF, PCSCF_CORE, Plan, SPARE_PCSCF_CORE, Site, pool};
pub use self::peer::{DIRECT, Peer, reginfo};
pub use self::standard_hss::HssKind;
pub use self::ue::Ue;

pub const DOMAIN: &str = "home1.net";
pub const ALICE: &str = "sip:alice@home1.net";
pub const BOB: &str = "sip:+15555550102@home1.net";

pub trait Expect: Sized {
    fn status_is(self, code: u16) -> Self;
}

impl Expect for Response {
    #[track_caller]
    fn status_is(self, code: u16) -> Self {
        assert_eq!(self.status().code(), code, "{self}");
        self
    }
}

/// Every line of a header, whatever its name.
pub fn lines<'a>(headers: &'a Headers, name: &'static str) -> Vec<&'a str> {
    headers.all(HeaderName::new(name)).collect()
}

/// The pool in a header that has the S-CSCF's entry for originating requests, and no other.
pub fn scscf_in<'a>(headers: &'a Headers, name: &'static str) -> &'a str {
    let [entry] = lines(headers, name)[..] else { panic!("not one {name}") };
    entry.strip_prefix("<sip:orig@").and_then(|rest| rest.split_once(";lr;ue=")).expect(entry).0
}

/// A parameter of the first such authentication header.
pub fn auth_param(headers: &Headers, name: &'static str, param: &str) -> Option<String> {
    AuthParams::parse(lines(headers, name).first()?).unwrap().get(param).map(Into::into)
}

pub fn with(mut request: Request, name: &'static str, value: &str) -> Request {
    request.headers_mut().set(HeaderName::new(name), value);
    request
}

/// The request with one parameter of its credentials changed, or with `None` removed.
pub fn with_credential(mut request: Request, param: &'static str, value: Option<&str>) -> Request {
    request.headers_mut().rewrite(HeaderName::AUTHORIZATION, |line| {
        let rest = AuthParams::parse(line).unwrap().without(&[param]);
        Edit::Replace(value.map_or_else(|| rest.to_string(), |value| rest.clone().with(param, value).to_string()))
    });
    request
}
