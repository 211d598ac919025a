//! Parsing, editing and framing.

use bytes::Bytes;
use ims_sip::{Edit, Frame, Framer, HeaderName, Message, Method, ParseError, Status};

use crate::support::{options, register, request, response, uri};

const ASSERTED: HeaderName = HeaderName::new("P-Asserted-Identity");

fn fault(bytes: impl AsRef<[u8]>) -> String {
    Message::parse(bytes).unwrap_err().to_string()
}

#[test]
fn compact_and_folded_headers_read_like_plain_ones_and_leave_as_they_came() {
    let text = "MESSAGE tel:+1-555-0100 SIP/2.0\r\nv:SIP/2.0/UDP [2001:db8::1]:5070\r\n\t;branch=z9hG4bKx , SIP/2.0/TCP b\r\n\
                F : \"Zoë, Z\" <sip:zoe@example.com>;tag=1\r\nt:\r\n urn:service:sos\r\ni: id\r\ncseq:  07\r\n MESSAGE\r\n\
                k: path,\r\n  gruu\r\nSUPPORTED: outbound\r\nl: 2\r\n\r\nhi";
    let message = request(text);
    assert_eq!((message.method(), message.uri().user()), (&Method::Message, Some("+1-555-0100")));
    assert_eq!(message.vias().map(|via| via.host()).collect::<Vec<_>>(), ["[2001:db8::1]", "b"]);
    assert_eq!(message.top_via().branch(), Some("z9hG4bKx"));
    assert_eq!(message.from().display_name().unwrap(), "Zoë, Z");
    assert_eq!((message.to().uri().as_str(), message.call_id(), message.cseq().number), ("urn:service:sos", "id", 7));
    assert_eq!(message.headers().list(HeaderName::SUPPORTED).collect::<Vec<_>>(), ["path", "gruu", "outbound"]);
    assert!(message.headers().has_token(HeaderName::SUPPORTED, "GRUU"));
    assert_eq!(message.to_bytes(), text);
}

#[test]
fn a_datagram_without_content_length_ends_with_its_body_and_gains_one() {
    let body = b"\0\xff\r\n\r\n";
    let head = options("").replace("Content-Length: 0\r\n", "");
    let message = request([head.as_bytes(), body].concat());
    assert_eq!(message.body().as_ref(), body);
    assert_eq!(message.to_bytes(), [options("").replace("Length: 0", "Length: 6").as_bytes(), body].concat());
}

#[test]
fn each_fault_is_named() {
    for (from, to, expected) in [
        ("OPTIONS sip:bob@example.com", "OPTIONS bob", "Bad Request-URI: URI without a scheme"),
        ("com SIP/2.0", "com SIP/3.0", "Version is not SIP/2.0"),
        ("com SIP/2.0", "com HTTP/1.1", "Bad start line: no SIP version"),
        ("<sip:alice@example.com>", "<sip:>", "Bad From header: missing host"),
        ("<sip:bob@example.com>", "<sip:@example.com>", "Bad To header: malformed user in URI"),
        (
            "<sip:bob@example.com>",
            "<sip:bob@example.com>, <sip:eve@example.com>",
            "Bad To header: stray text among parameters",
        ),
        ("192.0.2.1", "192.0.2.1:65536", "Bad Via header: malformed port"),
        ("Call-ID: call\r\n", "", "Missing Call-ID header"),
        ("Call-ID: call", "Call-ID: a b", "Bad Call-ID header: not one word of visible ASCII"),
        ("1 OPTIONS", "1 options", "Bad CSeq header: method differs from the request line"),
        ("1 OPTIONS", "+1 OPTIONS", "Bad CSeq header: not a number"),
        ("Length: 0", "Length: 1", "Body shorter than Content-Length"),
        ("\r\n\r\n", "\r\n", "No empty line after the headers"),
    ] {
        assert_eq!(fault(options("").replace(from, to)), expected);
    }
    for (line, expected) in [
        ("f: <sip:eve@example.com>", "More than one From header"),
        ("l: 0", "More than one Content-Length header"),
        ("Max-Forwards: 256", "Bad Max-Forwards header: number out of range"),
        ("Expires: soon", "Bad Expires header: not a number"),
        ("Route: sip:proxy;lr", "Bad Route header: URI needs angle brackets"),
        ("Contact: <sip:a>\r\nm: *", "Bad Contact header: * is not alone"),
        ("Contact: <sip:a>;q=1.5", "Bad Contact header: q is not a number from 0 to 1"),
        ("Contact: <sip:a>;expires=-1", "Bad Contact header: expires is not a number"),
    ] {
        assert_eq!(fault(options(&format!("{line}\r\n")).replace("OPTIONS", "REGISTER")), expected);
    }
}

/// A request, or with a status its response.
fn message(method: &str, status: Option<u16>, lines: &str) -> String {
    let text = options(&format!("{lines}\r\n")).replace("OPTIONS", method);
    status.map_or(text.clone(), |code| format!("SIP/2.0 {code} Phrase\r\n{}", text.split_once("\r\n").unwrap().1))
}

#[test]
fn a_header_that_is_not_read_passes_however_it_is_written() {
    let anywhere =
        "Date: Sat, 5 Nov 2005 23:29:00 UTC\r\nDate: yesterday\r\nWarning: \"\r\nAllow: ,,\r\nRetry-After: soon";
    for (method, status, lines) in [
        ("REGISTER", None, anywhere),
        ("INVITE", None, anywhere),
        ("INVITE", Some(200), anywhere),
        ("INVITE", None, "Expires: Thu, 01 Dec 1994 16:00:00 GMT\r\nExpires: 60"),
        ("INVITE", None, "Contact: <sip:a@b>;q=1.00000;expires=never"),
        ("SUBSCRIBE", None, "Event: presence\r\nExpires: -1"),
        ("REGISTER", None, "Record-Route: sip:proxy;lr"),
        ("MESSAGE", None, "Contact: <sip:>"),
        ("BYE", Some(200), "Contact:\r\nRecord-Route: <"),
        ("INVITE", Some(486), "Contact: nobody"),
        ("INVITE", Some(200), "Max-Forwards: 300\r\nRoute: x\r\nExpires: x\r\nc: a/b\r\nc: a/b"),
    ] {
        let text = message(method, status, lines);
        assert_eq!(Message::parse(&text).expect(lines).to_bytes(), text);
    }
    let invite = request(message("INVITE", None, "Contact: <sip:a@b>;q=2"));
    assert_eq!(invite.contacts().next().unwrap().address().unwrap().uri().as_str(), "sip:a@b");
}

#[test]
fn what_a_dialog_or_a_registrar_reads_must_be_well_formed() {
    for (method, status, lines, expected) in [
        ("INVITE", None, "Contact: <sip:>", "Bad Contact header: missing host"),
        ("UPDATE", Some(200), "Contact: <sip:>", "Bad Contact header: missing host"),
        ("INVITE", Some(180), "Record-Route: sip:a;lr", "Bad Record-Route header: URI needs angle brackets"),
        ("SUBSCRIBE", None, "o: reg;id=1\r\nExpires: x", "Bad Expires header: not a number"),
        ("MESSAGE", None, "c: a/b\r\nc: c/d", "More than one Content-Type header"),
    ] {
        assert_eq!(fault(message(method, status, lines)), expected);
    }
}

#[test]
fn bytes_that_are_not_utf_8_leave_as_they_came_wherever_they_are_copied() {
    // Latin-1, UTF-8 beside it, a cut sequence, and the very characters that stand in for such bytes.
    for name in [&b"Ren\xe9e"[..], b"\xc3\xa9\xe9", b"\xf4\x8f", "\u{10fee9}\u{10fe0a}".as_bytes()] {
        let with_name = |text: String| text.split('~').map(str::as_bytes).collect::<Vec<_>>().join(name);
        let sent =
            with_name(options("Subject: ~\r\n ~\r\n").replace("From: ", "From: \"~\" ").replace("To: ", "To: ~ "));
        let received = request(&sent);
        assert_eq!(received.to_bytes(), sent);

        let stored = received.from().to_string();
        let copy = register().with_header(HeaderName::REPLY_TO, stored).to_bytes();
        let expected = with_name("Reply-To: \"~\" <sip:alice@example.com>;tag=a\r\n".into());
        assert!(copy.windows(expected.len()).any(|window| window == expected));

        let answer = with_name(message("INVITE", Some(486), "Server: ~").replace("Phrase", "~"));
        assert_eq!(response(&answer).to_bytes(), answer);
    }
}

#[test]
fn a_service_code_in_a_tel_uri_may_hold_a_global_number() {
    for code in ["*21*+442079460321#", "%2321*+442079460321%23"] {
        assert_eq!(uri(&format!("tel:{code};phone-context=example.com")).user(), Some(code));
    }
    assert!(ims_sip::Uri::parse("tel:+44+20").is_err() && ims_sip::Uri::parse("tel:44+20").is_err());
}

#[test]
fn a_telephone_number_may_stand_for_the_host_of_a_user() {
    let dialled = uri("sip:123@+1-555-555-0101:5060;user=phone");
    assert_eq!((dialled.user(), dialled.host(), dialled.port()), (Some("123"), Some("+1-555-555-0101"), Some(5060)));
    assert_eq!(uri("sip:123@+15555550101;user=phone").param("user"), Some("phone"));
    for bad in ["sip:123@+", "sip:123@+-", "sip:123@+1x", "sip:123@+é", "sip:+15555550101"] {
        assert!(ims_sip::Uri::parse(bad).is_err(), "{bad}");
    }
}

#[test]
fn size_and_header_count_are_bounded() {
    let padded = |total: usize| options(&format!("X: {}\r\n", "x".repeat(total - options("X: \r\n").len())));
    assert!(Message::parse(padded(65_536)).is_ok());
    assert_eq!(Message::parse(padded(65_537)).unwrap_err(), ParseError::TooLarge { limit: 65_536 });
    assert!(Message::parse(options(&"X: x\r\n".repeat(122))).is_ok());
    assert_eq!(fault(options(&"X: x\r\n".repeat(123))), "More than 128 headers");
}

#[test]
fn no_spelling_hides_a_header_from_remove() {
    let spellings =
        "p-asserted-IDENTITY:1\r\nP-Asserted-Identity \t: 2\r\nP-Asserted-Identity:\r\n\t3\r\ny: 4\r\nY :5\r\n";
    let mut message = request(options(spellings));
    assert_eq!(message.headers().all(ASSERTED).collect::<Vec<_>>(), ["1", "2", "3"]);
    message.headers_mut().remove(ASSERTED);
    message.headers_mut().remove(HeaderName::new("Identity"));
    assert_eq!(message.to_bytes(), options(""));
    assert_eq!(HeaderName::new("F"), HeaderName::FROM);
}

#[test]
fn a_spelling_that_readers_could_disagree_on_is_refused() {
    for (line, expected) in [
        ("X: x\nP-Asserted-Identity: 1", ParseError::BareLineBreak),
        ("X: x\rP-Asserted-Identity: 1", ParseError::BareLineBreak),
        ("P-Asserted-Identity\r\n : 1", ParseError::HeaderLine),
        ("P-Asserted-Identity\0: 1", ParseError::HeaderLine),
        ("P-Asserted-Identity\u{a0}: 1", ParseError::HeaderLine),
        ("\x0bP-Asserted-Identity: 1", ParseError::HeaderLine),
    ] {
        assert_eq!(Message::parse(options(&format!("{line}\r\n"))).unwrap_err(), expected, "{line:?}");
    }
    let indented = options("").replacen("\r\n", "\r\n P-Asserted-Identity: 1\r\n", 1);
    assert_eq!(Message::parse(indented).unwrap_err(), ParseError::HeaderLine);
    let latin1: Vec<u8> =
        options("P-Asserted-Identity~: 1\r\n").bytes().map(|b| if b == b'~' { 0xa0 } else { b }).collect();
    assert_eq!(Message::parse(latin1).unwrap_err(), ParseError::HeaderLine);
}

#[test]
fn written_text_cannot_add_a_line() {
    let hostile = "x\r\nP-Asserted-Identity: 1\r\n\r\n";
    let mut answer = request(options("Subject: s\r\n")).response(Status::OK).with_reason(hostile);
    answer.headers_mut().append(HeaderName::SERVER, hostile);
    answer.headers_mut().prepend(HeaderName::WARNING, hostile);
    answer.headers_mut().set(HeaderName::SUBJECT, hostile);
    answer.headers_mut().rewrite(HeaderName::SUBJECT, |_| Edit::Replace(hostile.into()));
    let read = response(answer.to_bytes());
    assert!(!read.headers().contains(ASSERTED) && read.body().is_empty());
    assert_eq!(read.headers().get(HeaderName::SERVER), Some("x  P-Asserted-Identity: 1"));
}

#[test]
fn edits_touch_only_their_own_lines_and_their_own_copy() {
    let text = options(
        "Route: \"a,b\" <sip:a,b@one>, <sip:two>\r\nx-odd  :kept\r\nroute:<sip:three>\r\nk:a\r\nk:b\r\nk:c\r\n",
    );
    let original = request(&text);
    let mut copy = original.clone();
    copy.headers_mut().remove_first_element(HeaderName::ROUTE);
    copy.headers_mut().prepend(HeaderName::ROUTE, "<sip:zero>");
    copy.headers_mut().rewrite(HeaderName::SUPPORTED, |value| match value {
        "a" => Edit::Drop,
        "b" => Edit::Replace("B".into()),
        _ => Edit::Keep,
    });
    copy.set_uri(uri("sip:next;lr?Subject=dropped"));
    let lines = "Route: <sip:zero>\r\nRoute: <sip:two>\r\nx-odd  :kept\r\nroute:<sip:three>\r\nSupported: B\r\nk:c\r\n";
    assert_eq!(copy.to_string(), options(lines).replacen("sip:bob@example.com", "sip:next;lr", 1));
    assert_eq!(original.to_string(), text);
}

#[test]
fn a_response_repeats_only_what_identifies_the_request() {
    let answer = request(options("v: SIP/2.0/TCP earlier\r\nSubject: s\r\n")).response(Status::FORBIDDEN);
    let expected =
        options("v: SIP/2.0/TCP earlier\r\n").replace("OPTIONS sip:bob@example.com SIP/2.0", "SIP/2.0 403 Forbidden");
    assert_eq!(answer.to_string(), expected);
}

#[test]
fn debug_output_leaves_header_values_out() {
    let message = register().with_header(HeaderName::AUTHORIZATION, "Digest ik=\"secret\"");
    let debug = format!("{message:?}");
    assert!(debug.contains("Authorization") && !debug.contains("secret"));
}

fn frames(stream: &str, max_bytes: usize) -> Result<Vec<Frame>, ParseError> {
    let mut framer = Framer::new(max_bytes);
    framer.buffer().extend_from_slice(stream.as_bytes());
    std::iter::from_fn(|| framer.next_frame().map_err(|unframed| unframed.error).transpose()).collect()
}

#[test]
fn a_stream_is_cut_by_content_length() {
    let first = options("X: y\r\n l: 9\r\n").replace("Content-Length: 0", "L :\r\n 4") + "\r\n\r\n";
    let second = options("");
    let message = |text: &str| Frame::Message(Bytes::from(text.to_owned()));
    let stream = format!("\r\n{first}\r\n\r\n{second}OPT");
    assert_eq!(frames(&stream, 1000).unwrap(), [message(&first), Frame::Ping, message(&second)]);
}

#[test]
fn a_stream_with_no_sure_length_cannot_be_framed() {
    let (name, too_large) = (HeaderName::CONTENT_LENGTH, Err(ParseError::TooLarge { limit: 1000 }));
    assert_eq!(frames(&options("").replace("Content-Length", "X"), 1000), Err(ParseError::Missing(name)));
    assert_eq!(frames(&options("l: 5\r\n"), 1000), Err(ParseError::Duplicate(name)));
    assert_eq!(frames(&options("").replace("Length: 0", "Length: 18446744073709551615"), 1000), too_large);
    assert_eq!(frames(&"x".repeat(1000), 1000), too_large);
}
