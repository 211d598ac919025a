//! The test messages of RFC 4475 and RFC 5118, and REGISTERs shaped like those of real clients, through a proxy.

use std::path::{Path, PathBuf};

use ims_sip::{AuthParams, HeaderName, Message, Params, Request};

use crate::proxying::Chain;
use crate::support::request;

fn folder(name: &str) -> PathBuf {
    Path::new(env!("SHARED_DATA")).join(name)
}

fn torture(folder: &Path, name: &str) -> Vec<u8> {
    std::fs::read(folder.join(format!("{name}.dat"))).unwrap()
}

/// Each file of a folder of messages kept as text, by name, as wire bytes.
fn texts(folder: &Path) -> Vec<(String, String)> {
    let read = |path: PathBuf| {
        let text =
            std::fs::read_to_string(&path).unwrap().replace("{ue_host}", "192.0.2.1").replace("{ue_port}", "5060");
        let (head, body) = text.split_once("\n\n").unwrap_or((&text, ""));
        let body = body.replace('\n', "\r\n");
        let length = format!("Content-Length: {}", body.len());
        let lines = head.lines().map(|line| if line.starts_with("Content-Length") { &length } else { line });
        let head = lines.collect::<Vec<_>>().join("\r\n");
        (path.file_name().unwrap().to_str().unwrap().to_owned(), format!("{head}\r\n\r\n{body}"))
    };
    std::fs::read_dir(folder).unwrap().map(|entry| read(entry.unwrap().path())).collect()
}

/// Only the two headers that a proxy must edit may differ, and those only as it must edit them.
async fn assert_forwarded_unchanged(name: &str, bytes: &[u8]) -> Request {
    let mut chain = Chain::new();
    let sent = chain.send(bytes).await.unwrap();
    assert_eq!(sent.to, chain.next_hop.local_addr(), "{name}: {}", String::from_utf8_lossy(&sent.bytes));
    let (before, after) = (request(bytes), request(sent.bytes));
    assert_eq!(after.max_forwards(), Some(before.max_forwards().map_or(70, |hops| hops - 1)), "{name}");
    let vias = |request: &Request, ours: usize| -> Vec<String> {
        let mut vias = request.vias().skip(ours);
        let top = vias.next().unwrap().without(&["received", "rport"]).to_string();
        std::iter::once(top).chain(vias.map(|via| via.to_string())).collect()
    };
    assert_eq!(vias(&after, 1), vias(&before, 0), "{name}");
    let rest = |mut request: Request| {
        request.headers_mut().remove(HeaderName::VIA);
        request.headers_mut().remove(HeaderName::MAX_FORWARDS);
        request.headers_mut().remove(HeaderName::CONTENT_LENGTH);
        request.to_bytes()
    };
    assert_eq!(rest(after.clone()), rest(before), "{name}");
    after
}

#[tokio::test(start_paused = true)]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
async fn valid_rfc_4475_requests_are_forwarded_unchanged() {
    let folder = folder("rfc4475");
    for name in "wsinv intmeth esc01 escnull esc02 lwsdisp longreq dblreq semiuri transports mpart01".split(' ') {
        let bytes = torture(&folder, name);
        // In dblreq a second request trails the first, and is to be ignored.
        let length =
            if name == "dblreq" { bytes.windows(4).position(|w| w == b"\r\n\r\n").unwrap() + 4 } else { bytes.len() };
        assert_eq!(Message::parse(&bytes).unwrap().to_bytes(), bytes[..length], "{name}");
        assert_forwarded_unchanged(name, &bytes).await;
    }
}

#[test]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
fn valid_rfc_4475_responses_are_relayed_unchanged() {
    let folder = folder("rfc4475");
    for name in ["unreason", "noreason"] {
        let bytes = torture(&folder, name);
        let answer = String::from_utf8(bytes.clone()).unwrap().replacen("\r\n", "\r\nVia: SIP/2.0/UDP proxy\r\n", 1);
        let relayed = ims_sip::proxy::relay(&crate::support::register(), crate::support::response(answer));
        assert_eq!(relayed.to_bytes(), bytes, "{name}");
    }
}

/// The status line of the proxy's answer, if it gives one.
async fn answer_to(bytes: &[u8]) -> Option<String> {
    let sent = Chain::new().send(bytes).await?;
    Some(String::from_utf8_lossy(&sent.bytes).lines().next().unwrap().to_owned())
}

#[tokio::test(start_paused = true)]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
async fn invalid_rfc_4475_messages_are_refused_each_for_its_own_fault() {
    let folder = folder("rfc4475");
    for (name, status, fault) in [
        ("badinv01", Some(400), "Bad Via header: parameter without a name"),
        ("clerr", Some(400), "Body shorter than Content-Length"),
        ("ncl", Some(400), "Bad Content-Length header: not a number"),
        ("scalar02", Some(400), "Bad CSeq header: number out of range"),
        ("scalarlg", None, "Bad CSeq header: number out of range"),
        ("quotbal", Some(400), "Bad To header: unclosed quote"),
        ("ltgtruri", Some(400), "Bad Request-URI: URI without a scheme"),
        ("lwsruri", Some(400), "Bad start line: stray white space"),
        ("lwsstart", Some(400), "Bad start line: stray white space"),
        ("trws", Some(400), "Bad start line: stray white space"),
        ("escruri", Some(400), "Bad Request-URI: headers are not allowed"),
        ("regbadct", Some(400), "Bad Contact header: URI needs angle brackets"),
        ("badaspec", Some(400), "Bad To header: white space inside angle brackets"),
        ("baddn", Some(400), "Bad From header: malformed display name"),
        ("badvers", Some(505), "Version is not SIP/2.0"),
        ("mismatch01", Some(400), "Bad CSeq header: method differs from the request line"),
        ("mismatch02", Some(400), "Bad CSeq header: method differs from the request line"),
        ("bigcode", None, "Bad start line: status code is not 100 to 699"),
    ] {
        let bytes = torture(&folder, name);
        assert_eq!(Message::parse(&bytes).unwrap_err().to_string(), fault, "{name}");
        assert_eq!(answer_to(&bytes).await, status.map(|code| format!("SIP/2.0 {code} {fault}")), "{name}");
    }
}

#[tokio::test(start_paused = true)]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
async fn the_other_rfc_4475_messages_get_what_a_proxy_owes_them() {
    let folder = folder("rfc4475");
    // §3.1.2.12 lets an element that does not use the Date of baddate pass it.
    for name in "baddate badbranch unksm2 invut regaut01 cparam01 cparam02 regescrt sdp01 inv2543".split(' ') {
        assert_forwarded_unchanged(name, &torture(&folder, name)).await;
    }
    for (name, expected) in [
        ("insuf", Some("SIP/2.0 400 Missing From header")),
        ("multi01", Some("SIP/2.0 400 More than one From header")),
        ("mcl01", Some("SIP/2.0 400 More than one Content-Length header")),
        ("unkscm", Some("SIP/2.0 416 Unsupported URI Scheme")),
        ("novelsc", Some("SIP/2.0 416 Unsupported URI Scheme")),
        ("bext01", Some("SIP/2.0 420 Bad Extension")),
        ("zeromf", Some("SIP/2.0 483 Too Many Hops")),
        ("bcast", None),
    ] {
        assert_eq!(answer_to(&torture(&folder, name)).await.as_deref(), expected, "{name}");
    }
}

#[tokio::test(start_paused = true)]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
async fn rfc_5118_messages_are_forwarded_unchanged_but_for_the_bad_one() {
    let folder = folder("rfc5118");
    let messages = texts(&folder);
    assert_eq!(messages.len(), 12);
    for (name, text) in messages {
        if name == "ipv6-bad" {
            assert_eq!(answer_to(text.as_bytes()).await.unwrap(), "SIP/2.0 400 Bad Request-URI: malformed port");
        } else {
            assert_eq!(request(&text).to_string(), text, "{name}");
            assert_forwarded_unchanged(&name, text.as_bytes()).await;
        }
    }
}

#[tokio::test(start_paused = true)]
#[cfg_attr(not(shared_data), ignore = "needs ../shared/data")]
async fn registers_of_real_clients_are_read_and_forwarded() {
    let folder = folder("registers");
    for (name, text) in texts(&folder) {
        if name.starts_with("16") {
            assert_eq!(answer_to(text.as_bytes()).await.unwrap(), "SIP/2.0 400 Bad From header: missing host");
            continue;
        }
        let forwarded = assert_forwarded_unchanged(&name, text.as_bytes()).await;
        let headers = forwarded.headers();
        assert_eq!(forwarded.contacts().count(), 1, "{name}");
        assert!(headers.all(HeaderName::AUTHORIZATION).all(|value| AuthParams::parse(value).unwrap().contains("uri")));
        let mut offers = headers.list(HeaderName::new("Security-Client"));
        assert!(offers.all(|offer| Params::split(offer).unwrap().1.contains("spi-c")), "{name}");
    }
}
