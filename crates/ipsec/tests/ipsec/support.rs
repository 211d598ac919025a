//! A phone and a P-CSCF that share CK and IK.

use ims_ipsec::{Associations, OpenError, Port, SaEndpoint, Spi, Suite};

pub const CK: [u8; 16] = *b"\xb4\x0b\xa9\xa3\xc5\x8b\x2a\x05\xbb\xf0\xd9\x87\xb2\x1b\xf8\xcb";
pub const IK: [u8; 16] = *b"\xf7\x69\xbc\xd7\x51\x04\x46\x04\x12\x76\x72\x71\x1c\x6d\x34\x41";
pub const UDP: u8 = 17;

pub fn endpoint(spi_c: u32, spi_s: u32, port_c: u16, port_s: u16) -> SaEndpoint {
    SaEndpoint {
        spi_c: Spi::new(spi_c).unwrap(),
        spi_s: Spi::new(spi_s).unwrap(),
        port_c: port_c.try_into().unwrap(),
        port_s: port_s.try_into().unwrap(),
    }
}

pub fn phone_end() -> SaEndpoint {
    endpoint(1111, 4_000_002_222, 41001, 41002)
}

pub fn pcscf_end() -> SaEndpoint {
    endpoint(3333, 4444, 5101, 5102)
}

pub fn phone(suite: Suite) -> Associations {
    Associations::new(suite, &CK.into(), &IK.into(), phone_end(), pcscf_end()).unwrap()
}

pub fn pcscf(suite: Suite) -> Associations {
    Associations::new(suite, &CK.into(), &IK.into(), pcscf_end(), phone_end()).unwrap()
}

pub fn suite(alg: &str, ealg: &str) -> Suite {
    Suite::new(alg.parse().unwrap(), ealg.parse().unwrap()).unwrap()
}

pub fn seal(sender: &Associations, from: Port, sequence: u32, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    sender.seal(from, sequence.try_into().unwrap(), UDP, payload, &mut packet).unwrap();
    packet
}

pub fn open(receiver: &mut Associations, packet: &[u8]) -> Result<Vec<u8>, OpenError> {
    receiver.open(&mut packet.to_vec()).map(|opened| opened.payload.to_vec())
}
