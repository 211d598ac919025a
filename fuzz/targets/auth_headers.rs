//! A header value as Authorization or WWW-Authenticate, and as a sec-agree list.

#![no_main]

use ims_auth::{AkaNonce, Algorithm, Auts};
use ims_ipsec::{Mechanism, Mode, Offer, Policy, SecurityList};
use ims_sip::AuthParams;

const CLAIM: &str = "integrity-protected";
const KEPT: [&str; 10] = ["username", "realm", "nonce", "uri", "response", "algorithm", "qop", "nc", "cnonce", "auts"];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(text) = str::from_utf8(bytes) else { return };
    if let Ok(params) = AuthParams::parse(text) {
        border_edits(&params);
        aka_values(&params);
    }
    if let Ok(list) = SecurityList::parse(text.split('\n')) {
        mirrored(&list);
        chosen(&list);
    }
});

/// What the P-CSCF does to these headers: the keys go, and only its own claim is left.
fn border_edits(params: &AuthParams<'_>) {
    let written = params.to_string();
    assert_eq!(AuthParams::parse(&written).expect("what was written parses").to_string(), written);

    let edited = params.clone().without(&["ik", "ck"]).with(CLAIM, "no").to_string();
    let again = match AuthParams::parse(&edited) {
        Ok(again) => again,
        Err(error) => return assert_eq!(error.to_string(), "too many parameters"),
    };
    assert_eq!(again.scheme(), params.scheme());
    assert_eq!(again.get(CLAIM).as_deref(), Some("no"));
    assert!(!again.contains("ik") && !again.contains("ck"));
    assert_eq!(KEPT.map(|name| again.get(name)), KEPT.map(|name| params.get(name)));
}

fn aka_values(params: &AuthParams<'_>) {
    if let Some(Ok(nonce)) = params.get("nonce").map(|text| AkaNonce::decode(&text)) {
        assert_eq!(AkaNonce::decode(&nonce.encode()), Ok(nonce));
    }
    if let Some(text) = params.get("auts")
        && let Ok(auts) = Auts::decode(&text)
    {
        assert_eq!(auts.encode().trim_end_matches('='), text.trim_end_matches('='));
    }
    if let Some(text) = params.get("algorithm")
        && let Ok(algorithm) = text.parse::<Algorithm>()
    {
        assert!(algorithm.name().eq_ignore_ascii_case(&text));
    }
}

/// A list that is sent back verifies, and one that lost an entry on the way does not.
fn mirrored(list: &SecurityList) {
    let (written, fingerprint) = (list.to_string(), list.fingerprint());
    assert!(!written.contains(['\r', '\n']));
    let again: SecurityList = written.parse().expect("what was written parses");
    assert_eq!(again.to_string(), written);
    assert_eq!(again.fingerprint(), fingerprint);
    assert!(again.offers().eq(list.offers()));
    assert_ne!(list.mechanisms()[1..].iter().cloned().collect::<SecurityList>().fingerprint(), fingerprint);

    assert_eq!(list.offers().count() + list.others().count(), list.mechanisms().len());
    for offer in list.offers() {
        assert_eq!(Offer::try_from(&Mechanism::from(offer)), Ok(offer));
    }
}

fn chosen(list: &SecurityList) {
    let policy = Policy::default();
    for mode in [Mode::Transport, Mode::UdpEncapsulatedTunnel] {
        let offers: Vec<Offer> = list.offers().filter(|offer| offer.mode == mode).collect();
        let best = policy.allowed().iter().find_map(|&suite| offers.iter().find(|offer| offer.suite == suite));
        assert_eq!(policy.choose_as_server(list, mode).ok().as_ref(), best);
        let highest = offers.iter().map(|offer| offer.q).max();
        assert_eq!(policy.choose_as_client(list, mode).ok().map(|offer| offer.q), highest);
    }
}
