//! The STUN keep-alive that shares a UDP port with SIP (RFC 5626 §8): Binding requests of RFC 5389 and nothing more.

use std::net::{IpAddr, SocketAddr};

const HEADER_LEN: usize = 20;
const MAGIC_COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];
const BINDING_REQUEST: u16 = 0x0001;
const BINDING_SUCCESS: u16 = 0x0101;
const BINDING_ERROR: u16 = 0x0111;
const ERROR_CODE: u16 = 0x0009;
const UNKNOWN_ATTRIBUTES: u16 = 0x000a;
const XOR_MAPPED_ADDRESS: u16 = 0x0020;
/// An attribute below this must be understood (RFC 5389 §15).
const FIRST_OPTIONAL: u16 = 0x8000;
/// USERNAME, MESSAGE-INTEGRITY, REALM and NONCE, which mean nothing to a usage without authentication.
const IGNORED: [u16; 4] = [0x0006, 0x0008, 0x0014, 0x0015];

/// No SIP message starts with one of these two bytes.
pub(crate) fn is_stun(datagram: &[u8]) -> bool {
    matches!(datagram.first(), Some(0 | 1)) && datagram.get(4..8) == Some(&MAGIC_COOKIE)
}

/// The answer to a well-formed Binding request, which tells the phone whether its NAT has given it another address.
pub(crate) fn answer(datagram: &[u8], source: SocketAddr) -> Option<Vec<u8>> {
    let (header, mut attributes) = datagram.split_first_chunk::<HEADER_LEN>()?;
    if kind_and_length(header)? != (BINDING_REQUEST, attributes.len()) {
        return None;
    }
    let mut unknown = Vec::new();
    while !attributes.is_empty() {
        let (kind, length) = kind_and_length(attributes)?;
        attributes = attributes.get(4 + length.next_multiple_of(4)..)?;
        if kind < FIRST_OPTIONAL && !IGNORED.contains(&kind) {
            unknown.extend(kind.to_be_bytes());
        }
    }

    let cookie_and_id = &header[4..];
    let (kind, body) = match unknown.is_empty() {
        true => (BINDING_SUCCESS, attribute(XOR_MAPPED_ADDRESS, &xor_address(source, cookie_and_id))),
        false => {
            (BINDING_ERROR, [attribute(ERROR_CODE, &[0, 0, 4, 20]), attribute(UNKNOWN_ATTRIBUTES, &unknown)].concat())
        }
    };
    Some([&kind.to_be_bytes(), &(body.len() as u16).to_be_bytes(), cookie_and_id, &body].concat())
}

fn kind_and_length(bytes: &[u8]) -> Option<(u16, usize)> {
    let &[a, b, c, d] = bytes.first_chunk()?;
    Some((u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]).into()))
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&kind.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// RFC 5389 §15.2.
fn xor_address(address: SocketAddr, mask: &[u8]) -> Vec<u8> {
    let xor = |bytes: &[u8]| bytes.iter().zip(mask).map(|(byte, mask)| byte ^ mask).collect::<Vec<_>>();
    let (family, ip) = match address.ip() {
        IpAddr::V4(ip) => (1, xor(&ip.octets())),
        IpAddr::V6(ip) => (2, xor(&ip.octets())),
    };
    [vec![0, family], xor(&address.port().to_be_bytes()), ip].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: [u8; 12] = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12];

    fn message(kind: u16, attributes: &[u8]) -> Vec<u8> {
        [&kind.to_be_bytes()[..], &[0, attributes.len() as u8], &MAGIC_COOKIE, &ID, attributes].concat()
    }

    fn ask(datagram: &[u8]) -> Option<Vec<u8>> {
        answer(datagram, "[2001:db8::1]:5060".parse().unwrap())
    }

    #[test]
    fn an_ipv6_address_is_masked_by_the_cookie_and_the_transaction_id() {
        let address = [0x01, 0x13, 0xa9, 0xfa, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 13];
        let expected = message(0x0101, &[&[0, 0x20, 0, 20, 0, 2, 0x32, 0xd6][..], &address].concat());
        assert_eq!(ask(&message(1, &[0x80, 0x22, 0, 1, b'x', 0, 0, 0])), Some(expected));
    }

    #[test]
    fn an_attribute_that_must_be_understood_and_is_not_gets_420() {
        let expected = message(0x0111, &[0, 9, 0, 4, 0, 0, 4, 20, 0, 10, 0, 2, 0, 3, 0, 0]);
        assert_eq!(ask(&message(1, &[0, 3, 0, 4, 0, 0, 0, 6])), Some(expected));
    }

    #[test]
    fn only_a_whole_binding_request_is_answered() {
        let request = message(1, &[0x80, 0x22, 0, 1, b'x', 0, 0, 0]);
        assert!((0..request.len()).all(|end| ask(&request[..end]).is_none()));
        assert_eq!(ask(&message(1, &[0x80, 0x22, 0, 9])), None);
        assert_eq!(ask(&message(0x0101, &[])), None);
    }
}
