//! One datagram through the parser, the accessors, a proxy's edits and the writer.

#![no_main]

use ims_fuzz::assert_reads_back;
use ims_sip::{HeaderName, Message, Method, Request, Status, proxy};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let message = match Message::parse(bytes) {
        Ok(message) => message,
        // The text becomes a reason phrase.
        Err(error) => return assert!(error.to_string().bytes().all(|byte| (b' '..=b'~').contains(&byte))),
    };
    assert_reads_back(&message);
    for (_, value) in message.headers().iter() {
        assert!(!value.contains(['\r', '\n']) && value == value.trim_matches([' ', '\t']), "{value:?}");
    }
    if let Message::Request(request) = &message {
        accessors_lose_nothing(request);
        edits_touch_nothing_else(request);
        assert_reads_back(&Message::Response(request.response(Status::OK)));
    }
});

/// They give an empty view for what they cannot read, so the parser must have refused all of that.
fn accessors_lose_nothing(request: &Request) {
    let headers = request.headers();
    assert!(!request.uri().as_str().is_empty() && !request.call_id().is_empty());
    assert_eq!(Some(request.from().as_str()), headers.get(HeaderName::FROM));
    assert_eq!(Some(request.to().as_str()), headers.get(HeaderName::TO));
    assert_eq!(Some(request.top_via().as_str()), headers.list(HeaderName::VIA).next());
    assert_eq!(request.cseq().method, request.method().as_str());
    assert_eq!(request.vias().count(), headers.list(HeaderName::VIA).count());
    if matches!(request.method(), Method::Register | Method::Invite | Method::Subscribe) {
        assert_eq!(request.contacts().count(), headers.list(HeaderName::CONTACT).count());
    }
    if request.method() == Method::Register {
        assert_eq!(request.expires().is_some(), headers.contains(HeaderName::EXPIRES));
    }
    assert_eq!(request.max_forwards().is_some(), headers.contains(HeaderName::MAX_FORWARDS));
}

fn edits_touch_nothing_else(request: &Request) {
    const CLAIM: &str = "P-Asserted-Identity";
    const VIA: &str = "SIP/2.0/UDP proxy.example;branch=z9hG4bK1";
    let mut copy = proxy::forward(request);
    let headers = copy.headers_mut();
    headers.prepend(HeaderName::VIA, VIA);
    headers.remove(HeaderName::new(CLAIM));
    headers.remove_first_element(HeaderName::ROUTE);
    headers.remove_first_element(HeaderName::SUPPORTED);

    let (before, after) = (request.headers(), copy.headers());
    assert!(after.list(HeaderName::VIA).eq([VIA].into_iter().chain(before.list(HeaderName::VIA))));
    assert!(after.iter().all(|(name, _)| !name.eq_ignore_ascii_case(CLAIM)));
    for name in [HeaderName::ROUTE, HeaderName::SUPPORTED] {
        assert!(after.list(name).eq(before.list(name).skip(1)), "{name}");
    }
    let edited = ["Via", "Max-Forwards", CLAIM, "Route", "Supported"];
    let is_other = |(name, _): &(&str, &str)| !edited.iter().any(|edited| edited.eq_ignore_ascii_case(name));
    assert!(after.iter().filter(is_other).eq(before.iter().filter(is_other)));
    assert_reads_back(&Message::Request(copy));
}
