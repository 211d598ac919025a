//! The subscribers that a test's core starts with.

use ims_auth::{K, Keys, Op, Opc, Sqn};
use ims_identity::Domain;
use ims_ue::{Credentials, Identity};

pub const DOMAIN: &str = Domain::TEST_NETWORK;
pub const PASSWORD: &str = "wonderland";

// SIPp is reliable only with keys that are printable text.
pub const K_TEXT: &str = "0123456789abcdef";
pub const OP_TEXT: &str = "fedcba9876543210";
pub const AMF_TEXT: &str = "AB";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Aka,
    /// SHA-256 and MD5.
    Digest,
    /// For SIPp and baresip, which give up at a challenge with another algorithm.
    DigestMd5,
    /// With the address that the packet core gave the phone.
    Giba(&'static str),
    /// With the line's identifier.
    Nass(&'static str),
}

#[derive(Clone, Copy, Debug)]
pub struct Subscriber {
    pub imsi: &'static str,
    pub scheme: Scheme,
}

pub const AKA: Subscriber = Subscriber { imsi: "001010000000001", scheme: Scheme::Aka };
pub const DIGEST: Subscriber = Subscriber { imsi: "001010000000002", scheme: Scheme::Digest };
pub const DIGEST_MD5: Subscriber = Subscriber { imsi: "001010000000003", scheme: Scheme::DigestMd5 };
pub const EVERYONE: [Subscriber; 3] = [AKA, DIGEST, DIGEST_MD5];

impl Subscriber {
    pub fn identity(&self) -> Identity {
        Identity::from_imsi(self.imsi, DOMAIN.parse().unwrap()).unwrap()
    }

    pub fn credentials(&self) -> Credentials {
        if self.scheme == Scheme::Aka { Credentials::aka(keys(), Sqn::ZERO) } else { Credentials::digest(PASSWORD) }
    }
}

pub fn keys() -> Keys {
    let k = K::from_slice(K_TEXT.as_bytes()).unwrap();
    Keys { opc: Opc::derive(&k, &Op::from_slice(OP_TEXT.as_bytes()).unwrap()), k }
}

pub fn csv(subscribers: &[Subscriber]) -> String {
    let [k, op, amf] = [K_TEXT, OP_TEXT, AMF_TEXT].map(hex::encode);
    let rows = subscribers.iter().map(|Subscriber { imsi, scheme }| match scheme {
        Scheme::Aka => format!("{imsi},{k},{op},{amf},,,,\n"),
        Scheme::Digest => format!("{imsi},,,,{PASSWORD},,,\n"),
        Scheme::DigestMd5 => format!("{imsi},,,,{PASSWORD},md5,,\n"),
        Scheme::Giba(address) => format!("{imsi},,,,,,{address},\n"),
        Scheme::Nass(line) => format!("{imsi},,,,,,,{line}\n"),
    });
    std::iter::once("imsi,k,op,amf,password,digest,ip,line_id\n".to_owned()).chain(rows).collect()
}
