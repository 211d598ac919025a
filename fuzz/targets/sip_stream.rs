//! A byte stream through the framer. The first byte is the size of the chunks in which the rest arrives.

#![no_main]

use ims_sip::{Frame, Framer, HeaderName, Message, ParseError, Unframed};

/// Small, so that inputs reach it.
const MAX_BYTES: usize = 512;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&size, stream)) = bytes.split_first() else { return };
    let whole = frames([stream]);
    assert_eq!(frames(stream.chunks(usize::from(size).max(1))), whole);

    let mut rest = stream;
    for frame in &whole.0 {
        let Frame::Message(frame) = frame else {
            rest = rest.strip_prefix(b"\r\n\r\n").expect("a ping is two line breaks");
            continue;
        };
        rest = rest.strip_prefix(b"\r\n").unwrap_or(rest);
        rest = rest.strip_prefix(&frame[..]).expect("frames are the stream, in order and with nothing left out");
        assert!(frame.len() <= MAX_BYTES);
        // If the two disagreed on where a message ends, one message could hide in another.
        match Message::parse(frame) {
            Ok(message) => {
                assert!(message.headers().contains(HeaderName::CONTENT_LENGTH));
                assert_eq!(message.to_bytes().len(), frame.len());
            }
            Err(error) => assert_ne!(error, ParseError::ShortBody),
        }
    }
});

fn frames<'a>(chunks: impl IntoIterator<Item = &'a [u8]>) -> (Vec<Frame>, Option<Unframed>) {
    let (mut framer, mut frames) = (Framer::new(MAX_BYTES), Vec::new());
    for chunk in chunks {
        framer.buffer().extend_from_slice(chunk);
        while let Some(frame) = framer.next_frame().transpose() {
            match frame {
                Ok(frame) => frames.push(frame),
                Err(unframed) => return (frames, Some(unframed)),
            }
        }
        assert!(framer.buffer().len() < MAX_BYTES, "the framer waits for more than its limit");
    }
    (frames, None)
}
