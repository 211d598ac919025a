//! Phones, and the network's half of each exchange.

use std::net::SocketAddr;

use ims_auth::{Algorithm, Amf, Digest, Ha1, Keys, Qop, Rand, Sqn, Vector};
use ims_sip::{AuthParams, HeaderName, Request, Response, Status};
use ims_ue::{Credentials, Identity, Phone};

pub const REALM: &str = "ims.example";
pub const IMPI: &str = "001010000000001@ims.example";
pub const PASSWORD: &str = "wonderland";

pub fn address() -> SocketAddr {
    "192.0.2.1:5060".parse().expect("an address")
}

pub fn identity() -> Identity {
    Identity::from_imsi("001010000000001", REALM.parse().expect("a domain")).expect("an IMSI")
}

pub fn keys() -> Keys {
    Keys { k: [1; 16].into(), opc: [2; 16].into() }
}

pub fn sqn(value: u64) -> Sqn {
    Sqn::new(value).expect("48 bits")
}

pub fn vector(keys: &Keys, number: u64) -> Vector {
    keys.vector(sqn(number), Amf::default(), Rand(u128::from(number).to_be_bytes()))
}

pub fn aka_phone(seen: u64) -> Phone {
    Phone::new(identity(), Credentials::aka(keys(), sqn(seen)), address(), 1)
}

pub fn digest_phone() -> Phone {
    Phone::new(identity(), Credentials::digest(PASSWORD), address(), 1)
}

/// A 401 with one challenge for each of these lists of further parameters.
pub fn challenge(request: &Request, nonce: &str, offers: &[&str]) -> Response {
    offers.iter().fold(request.response(Status::UNAUTHORIZED), |response, offer| {
        response
            .with_header(HeaderName::WWW_AUTHENTICATE, format!(r#"Digest realm="{REALM}", nonce="{nonce}", {offer}"#))
    })
}

pub fn aka_challenge(request: &Request, vector: &Vector) -> Response {
    challenge(request, &vector.nonce().encode(), &[r#"algorithm=AKAv1-MD5, qop="auth""#])
}

pub fn md5_challenge(request: &Request, nonce: &str) -> Response {
    challenge(request, nonce, &[r#"algorithm=MD5, qop="auth""#])
}

/// A 200 that binds the request's contact for `expires` seconds.
pub fn ok(request: &Request, expires: u32) -> Response {
    let contact = request.headers().get(HeaderName::CONTACT).expect("a contact");
    request.response(Status::OK).with_header(HeaderName::CONTACT, format!("{contact};expires={expires}"))
}

pub fn param(request: &Request, name: &str) -> Option<String> {
    let header = request.headers().get(HeaderName::AUTHORIZATION)?;
    AuthParams::parse(header).expect("a well-formed Authorization").get(name).map(String::from)
}

/// The sum over the request's own parameters: its response for `REGISTER`, and `rspauth` for no method.
pub fn sum(request: &Request, password: &[u8], method: &str) -> String {
    let [algorithm, nonce, uri, nc, cnonce] =
        ["algorithm", "nonce", "uri", "nc", "cnonce"].map(|name| param(request, name).unwrap_or_default());
    let algorithm: Algorithm = algorithm.parse().expect("a known algorithm");
    let qop = if param(request, "qop").is_some() { Qop::Auth { nc: &nc, cnonce: &cnonce } } else { Qop::None };
    let ha1 = Ha1::new(algorithm, IMPI, REALM, password);
    Digest { algorithm, nonce: &nonce, uri: &uri, qop }.response(&ha1, method).to_string()
}

pub fn proves(request: &Request, password: impl AsRef<[u8]>) -> bool {
    param(request, "response") == Some(sum(request, password.as_ref(), "REGISTER"))
}

pub fn ok_with_rspauth(request: &Request, password: impl AsRef<[u8]>) -> Response {
    let info = format!(r#"qop=auth, rspauth="{}""#, sum(request, password.as_ref(), ""));
    ok(request, 600).with_header(HeaderName::AUTHENTICATION_INFO, info)
}
