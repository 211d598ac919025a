//! A header value through every typed view and identity. A second line is a URI to compare the first with.

#![no_main]

use ims_identity::{Impi, Impu};
use ims_sip::{CSeq, Contact, HostPort, Method, NameAddr, Params, Request, Uri, Via, quote, unquote};

const DROPPED: &[&str] = &["tag", "expires", "received", "rport"];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(text) = str::from_utf8(bytes) else { return };
    let (text, other) = text.split_once('\n').unwrap_or((text, "sip:a@b"));
    if let Ok(view) = Uri::parse(text) {
        uri(view, other);
    }
    if let Ok(view) = NameAddr::parse(text) {
        name_addr(view);
        uri(view.uri(), other);
    }
    if let Ok(Contact::Address(view)) = Contact::parse(text) {
        assert_eq!(view.expires().is_some(), view.params().contains("expires"));
        assert_eq!(view.q().is_some_and(|q| q <= 1000), view.params().contains("q"));
    }
    if let Ok(view) = Via::parse(text) {
        via(view);
    }
    if let Ok((head, params)) = Params::split(text) {
        let written = format!("{head}{}", params.without(DROPPED));
        let (head_again, again) = Params::split(&written).expect("what was written parses");
        assert_eq!(head_again, head);
        assert_rest_is_kept(params, again);
    }
    if let Ok(view) = CSeq::parse(text) {
        assert_eq!(CSeq::parse(&view.to_string()), Ok(view));
    }
    if let Ok(host) = text.parse::<HostPort>() {
        let written = format!("sip:{host}");
        let uri = Uri::parse(&written).expect("a host fits in a URI");
        assert_eq!((uri.host(), uri.port(), uri.ip()), (Some(host.host()), host.port(), host.ip()));
    }
    assert_eq!(unquote(&quote(text)), text.replace(|character: char| character.is_ascii_control(), " "));
    identities(text);
});

fn uri(view: Uri<'_>, other: &str) {
    assert!(view.as_str().bytes().all(|byte| byte.is_ascii_graphic() && !b"<>\"".contains(&byte)));
    // A registrar finds a binding by this.
    assert!(view.equivalent(&view), "{view} differs from itself");
    if let Ok(other) = Uri::parse(other) {
        assert_eq!(view.equivalent(&other), other.equivalent(&view), "{view} and {other}");
    }
    let request = Request::new(Method::Options, view);
    let place = |uri: Uri<'_>| format!("{:?}", (uri.scheme(), uri.user(), uri.host(), uri.port(), uri.params()));
    assert_eq!(place(request.uri()), place(view));
}

fn name_addr(view: NameAddr<'_>) {
    let written = view.without(DROPPED).to_string();
    let again = NameAddr::parse(&written).expect("what was written parses");
    assert_eq!((again.display_name(), again.uri().as_str()), (view.display_name(), view.uri().as_str()));
    assert_rest_is_kept(view.params(), again.params());
    assert_eq!(NameAddr::parse(&format!("{written};tag=1")).map(|tagged| tagged.tag()), Ok(Some("1")));
}

fn via(view: Via<'_>) {
    let written = view.without(DROPPED).to_string();
    let again = Via::parse(&written).expect("what was written parses");
    assert_eq!((again.transport(), again.host(), again.port()), (view.transport(), view.host(), view.port()));
    assert_rest_is_kept(view.params(), again.params());
    assert!(view.received().is_none() || view.params().contains("received"));
    assert!(view.rport().is_none() || view.params().contains("rport"));
}

fn assert_rest_is_kept(before: Params<'_>, after: Params<'_>) {
    let kept = before.iter().filter(|param| !DROPPED.iter().any(|name| name.eq_ignore_ascii_case(param.name)));
    assert_eq!(after.iter().collect::<Vec<_>>(), kept.collect::<Vec<_>>());
}

/// An identity is a key in the store, and goes back into headers.
fn identities(text: &str) {
    if let Ok(impu) = Impu::parse(text) {
        assert_eq!(Impu::parse(impu.as_str()).as_ref(), Ok(&impu));
        assert!(Uri::parse(impu.as_str()).is_ok(), "{impu} is no URI");
        assert!(Impi::parse(impu.as_str()).is_err());
    }
    if let Ok(impi) = Impi::parse(text) {
        assert_eq!(Impi::parse(impi.as_str()).as_ref(), Ok(&impi));
        assert_eq!(quote(impi.as_str()), format!("\"{impi}\""));
    }
}
