//! Offers and answers (RFC 3264) of a phone that has no media: one audio stream, inactive, on the discard port.

use std::net::IpAddr;

pub(crate) const CONTENT_TYPE: &str = "application/sdp";

const AUDIO: &str = "m=audio 9 RTP/AVP 0 8\r\na=rtpmap:0 PCMU/8000\r\na=rtpmap:8 PCMA/8000\r\na=inactive\r\n";

#[derive(Clone, Debug)]
pub(crate) struct Session {
    address: IpAddr,
    id: u32,
    version: u32,
    /// The streams of our last description.
    media: String,
}

impl Session {
    pub fn new(address: IpAddr, id: u32) -> Self {
        Self { address, id, version: 0, media: String::new() }
    }

    /// §8: a later offer keeps the streams that there are.
    pub fn offer(&mut self) -> String {
        self.describe(if self.media.is_empty() { AUDIO.to_owned() } else { self.media.clone() })
    }

    /// §6: takes the first format of the first plain audio stream, and refuses every other stream. `None` if the
    /// offer cannot be read.
    pub fn answer(&mut self, offer: &[u8]) -> Option<String> {
        let mut sections = str::from_utf8(offer).ok().filter(|offer| offer.starts_with("v=0"))?.split("\nm=");
        sections.next();
        let (mut media, mut has_audio) = (String::new(), false);
        for section in sections {
            let mut words = section.lines().next()?.split_whitespace();
            let (kind, port, protocol, format) = (words.next()?, words.next()?, words.next()?, words.next()?);
            let taken = !has_audio && kind == "audio" && port != "0" && matches!(protocol, "RTP/AVP" | "RTP/AVPF");
            media += &format!("m={kind} {} {protocol} {format}\r\n", if taken { 9 } else { 0 });
            if taken {
                has_audio = true;
                let about = [format!("a=rtpmap:{format} "), format!("a=fmtp:{format} ")];
                let kept = section.lines().filter(|line| about.iter().any(|start| line.starts_with(start)));
                media.extend(kept.chain(["a=inactive"]).flat_map(|line| [line.trim_end(), "\r\n"]));
            }
        }
        Some(self.describe(media))
    }

    /// §8: the version counts changes.
    fn describe(&mut self, media: String) -> String {
        self.version = self.version.saturating_add((media != self.media).into());
        self.media = media;
        let Self { address, id, version, media } = self;
        let at = format!("IN IP{} {address}", if address.is_ipv4() { 4 } else { 6 });
        format!("v=0\r\no=- {id} {version} {at}\r\ns=-\r\nc={at}\r\nt=0 0\r\n{media}")
    }
}
