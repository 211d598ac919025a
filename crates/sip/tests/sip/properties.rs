//! Seeded properties of the parser and the framer.

use ims_sip::{AuthParams, Config, Endpoint, Frame, Framer, HeaderName, Message, NameAddr, Network, Params};
use ims_sip::{ParseError, Status, Uri, Via, quote, unquote};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::support::{addr, options, options_via, request, settle};

const LINES: &[&str] = &[
    "m: \"Zoë, \\\"Z\\\"\" <sip:z%41@[2001:db8::1]:5;lr?a=b>;q=0.5;expires=60 , tel:+1-2;x\r\n",
    "v: SIP/2.0/TCP a:1;received=::1 ,\r\n SIP/2.0/UDP b\r\n",
    "Route:\r\n\t<sip:a;lr>,<urn:x:y>\r\n",
    "Authorization: Digest a=\"b\\\\\",c=d\r\n",
    "x-Any \t:\r\n",
    "k: a,,b\r\n",
];
const PIECES: &[&str] = &[
    "\r\n", "\r", "\n", " ", "\t", "\"", "\\", "<", ">", ";", ",", ":", "=", "@", "%", "[", "]", "?", "*", "é", "\0",
    "9", "sip:", "l:", "",
];

fn valid() -> impl Strategy<Value = Vec<u8>> {
    (vec(select(LINES), 0..6), vec(any::<u8>(), 0..40), any::<bool>()).prop_map(|(lines, body, is_response)| {
        let mut head = options_via("UDP a;branch=z9hG4bK1;rport", &lines.concat());
        if is_response {
            head = head.replace("OPTIONS sip:bob@example.com SIP/2.0", "SIP/2.0 299 Ça va");
        }
        [head.replace("Length: 0", &format!("Length: {}", body.len())).as_bytes(), &body].concat()
    })
}

/// A valid message with a few places overwritten by what matters to the grammar.
fn damaged() -> impl Strategy<Value = Vec<u8>> {
    (valid(), vec((any::<Index>(), 0..3usize, select(PIECES)), 1..4)).prop_map(|(mut bytes, edits)| {
        for (at, length, piece) in edits {
            let at = at.index(bytes.len());
            bytes.splice(at..bytes.len().min(at + length), piece.bytes());
        }
        bytes
    })
}

fn frames<'a>(chunks: impl IntoIterator<Item = &'a [u8]>) -> (Vec<Frame>, Option<ParseError>) {
    let (mut framer, mut frames) = (Framer::new(450), Vec::new());
    for chunk in chunks {
        framer.buffer().extend_from_slice(chunk);
        while let Some(frame) = framer.next_frame().transpose() {
            match frame {
                Ok(frame) => frames.push(frame),
                Err(unframed) => return (frames, Some(unframed.error)),
            }
        }
    }
    (frames, None)
}

/// Every view of a value, and whether what it renders reads back.
fn views_are_sound(value: &str) -> bool {
    Uri::parse(value).ok().is_none_or(|uri| uri.equivalent(&uri))
        && NameAddr::parse(value).ok().is_none_or(|view| NameAddr::parse(&view.without(&["q"]).to_string()).is_ok())
        && Via::parse(value).ok().is_none_or(|view| Via::parse(&view.without(&["rport"]).to_string()).is_ok())
        && AuthParams::parse(value).ok().is_none_or(|view| AuthParams::parse(&view.with("x", "y").to_string()).is_ok())
        && Params::split(value).ok().is_none_or(|(_, params)| params.iter().all(|param| !param.name.is_empty()))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(3261),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_valid_message_leaves_as_it_came(bytes in valid()) {
        prop_assert_eq!(Message::parse(&bytes).unwrap().to_bytes(), bytes);
    }

    #[test]
    fn any_bytes_in_an_unread_header_leave_as_they_came(value in vec(select(&b"a \"\0\x80\x8f\xa9\xba\xbb\xc3\xe9\xf4\xff"[..]), 0..12)) {
        let bytes = options("X: ~\r\n").split('~').map(str::as_bytes).collect::<Vec<_>>().join(&value[..]);
        prop_assert_eq!(Message::parse(&bytes).unwrap().to_bytes(), bytes);
    }

    #[test]
    fn noise_is_refused(bytes in vec(any::<u8>(), 0..300)) {
        prop_assert!(Message::parse(bytes).is_err());
    }

    #[test]
    fn what_survives_damage_is_stable_and_has_sound_views(bytes in damaged()) {
        if let Ok(message) = Message::parse(bytes) {
            let wire = message.to_bytes();
            prop_assert_eq!(Message::parse(&wire).unwrap().to_bytes(), wire);
            let headers = message.headers();
            prop_assert!(headers.iter().all(|(_, value)| !value.contains(['\r', '\n']) && views_are_sound(value)));
            prop_assert!(headers.list(HeaderName::CONTACT).chain(headers.list(HeaderName::VIA)).all(views_are_sound));
        }
    }

    #[test]
    fn views_survive_any_text(prefix in select(&["", "sip:a", "<sip:a>", "SIP/2.0/UDP a", "Digest a="][..]), pieces in vec(select(PIECES), 0..8)) {
        let value = format!("{prefix}{}", pieces.concat());
        prop_assert!(views_are_sound(&value));
    }

    #[test]
    fn an_endpoint_answers_a_damaged_message_at_most_once_and_only_to_its_source(bytes in damaged()) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let sent = runtime.block_on(async {
            let network = Network::new();
            let (endpoint, mut incoming) = Endpoint::attach(&network, Config::new(addr("192.0.2.2:5060"))).unwrap();
            tokio::spawn(async move {
                while let Some(transaction) = incoming.next().await {
                    transaction.respond(transaction.request().response(Status::OK));
                }
            });
            network.bind(addr("192.0.2.1:7000")).unwrap().send_to(bytes.clone(), endpoint.local_addr());
            let mut tap = network.tap();
            settle().await;
            tap.take()
        });
        prop_assert!(sent.len() <= 1 && sent.iter().all(|datagram| datagram.to.ip() == addr("192.0.2.1:0").ip()));
        if let Ok(Message::Request(_)) = Message::parse(bytes) {
            prop_assert!(Message::parse(&sent[0].bytes).is_ok());
        }
    }

    #[test]
    fn framing_does_not_depend_on_chunking(
        parts in vec(prop_oneof![4 => valid(), 1 => damaged(), 2 => Just(b"\r\n".to_vec())], 1..6),
        size in 1..90usize,
    ) {
        let stream = parts.concat();
        prop_assert_eq!(frames(stream.chunks(size)), frames([stream.as_slice()]));
    }

    #[test]
    fn the_framer_and_the_parser_agree_on_where_a_message_ends(bytes in damaged()) {
        if let Some(Frame::Message(frame)) = frames([bytes.as_slice()]).0.first()
            && let Ok(message) = Message::parse(frame)
        {
            prop_assert_eq!(message.to_bytes().len(), frame.len());
        }
    }

    #[test]
    fn quoted_text_comes_back_and_stays_in_its_header(pieces in vec(select(PIECES), 0..12)) {
        let text = pieces.concat();
        let sent = request(options("")).with_header(HeaderName::CONTACT, format_args!("{} <sip:a>", quote(&text)));
        let read = request(sent.to_bytes());
        let expected = text.replace(|character: char| character.is_ascii_control(), " ");
        prop_assert_eq!(read.contacts().next().unwrap().address().unwrap().display_name().unwrap(), expected.as_str());
        prop_assert_eq!(unquote(&quote(&text)).into_owned(), expected);
    }
}
