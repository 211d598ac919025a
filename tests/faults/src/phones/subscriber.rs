//! Who the phones are. Everything follows from a subscriber's number, so the file and the phones agree.

use std::fmt::Write;
use std::ops::Range;

use anyhow::Result;
use clap::value_parser;
use ims_auth::{AkaNonce, K, Keys, Opc, Sqn, Usim};
use ims_identity::Domain;
use ims_ue::{Credentials, Identity};

use super::Addressing;
use crate::journal::PhoneId;

/// Phones that register only for the check, and send its MESSAGEs.
const CHECKER_PHONES: usize = 16;
/// Makes repeat after this many numbers.
pub const MAKES: usize = 8;

#[derive(Clone, Copy, clap::Args)]
pub struct Population {
    /// How many phones; the checker has 16 more of its own
    #[arg(long, value_name = "N", default_value_t = 120, value_parser = value_parser!(u32).range(20..=5000))]
    pub phones: u32,
    /// The number of the first subscriber; each run needs subscribers that have never registered
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub first: u32,
}

impl Population {
    pub fn phones(self) -> Range<PhoneId> {
        self.first as usize..self.first as usize + self.phones as usize
    }

    pub fn checkers(self) -> Range<PhoneId> {
        self.phones().end..self.phones().end + CHECKER_PHONES
    }

    pub fn csv(self) -> Result<String> {
        let mut text = String::from("imsi,msisdn,k,opc,password\n");
        for subscriber in self.phones().chain(self.checkers()).map(Subscriber) {
            let secrets = match subscriber.keys() {
                Some(Keys { k, opc }) => format!("{},{},", k.to_hex(), opc.to_hex()),
                None => format!(",,{}", subscriber.password()),
            };
            writeln!(text, "{},{},{secrets}", subscriber.imsi(), subscriber.msisdn())?;
        }
        Ok(text)
    }
}

#[derive(Clone, Copy)]
pub struct Subscriber(pub PhoneId);

/// How a phone presents itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Make {
    /// It must deregister before it moves.
    Plain,
    /// Its `+sip.instance` makes a new contact replace the old one.
    Instance,
    Outbound,
    /// It has an instance too.
    Ipsec,
}

impl Subscriber {
    pub fn identity(self, domain: &Domain) -> Result<Identity> {
        Ok(Identity::from_imsi(&self.imsi(), domain.clone())?)
    }

    pub fn uri(self, domain: &Domain) -> String {
        format!("sip:+{}@{domain}", self.msisdn())
    }

    /// Some cards are ahead of the HSS, and begin with a resynchronisation.
    pub fn credentials(self) -> Result<Credentials> {
        let sqn = if self.0.is_multiple_of(7) { Sqn::new(1 << 20)? } else { Sqn::ZERO };
        Ok(self.keys().map_or_else(|| Credentials::digest(&self.password()), |keys| Credentials::aka(keys, sqn)))
    }

    pub fn make(self, addressing: Addressing) -> Make {
        match self.0 % MAKES {
            _ if addressing != Addressing::Loopback => Make::Outbound,
            0 => Make::Ipsec,
            1..=3 => Make::Plain,
            4 | 5 => Make::Instance,
            _ => Make::Outbound,
        }
    }

    /// The SQN inside a nonce, whether or not the phone's own card would accept it.
    pub fn sqn_in(self, nonce: &str) -> Option<Sqn> {
        let mut card = Usim::new(self.keys()?, Sqn::ZERO);
        card.authenticate(&AkaNonce::decode(nonce).ok()?).ok().map(|_| card.sqn())
    }

    fn keys(self) -> Option<Keys> {
        let number = self.0 as u128;
        let keys = || Keys { k: K::from(number.to_be_bytes()), opc: Opc::from((!number).to_be_bytes()) };
        self.0.is_multiple_of(2).then(keys)
    }

    fn password(self) -> String {
        format!("password-{}", self.0)
    }

    pub fn imsi(self) -> String {
        format!("00101{:010}", self.0)
    }

    fn msisdn(self) -> String {
        format!("999{:010}", self.0)
    }
}
