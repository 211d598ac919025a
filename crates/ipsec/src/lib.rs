//! Access security between a phone and its P-CSCF (TS 33.203 §7): sec-agree (RFC 3329) and ESP (RFC 4303).
//!
//! Nothing here does I/O, reads a clock or draws random numbers. A [`SecurityList`] is the value of one of the three
//! sec-agree headers, a [`Policy`] picks an [`Offer`] from it, and the [`Associations`] made from both ends' offers
//! seal and open packets.

mod algorithm;
mod associations;
mod deprecated;
mod esp;
mod keys;
mod replay;
mod sec_agree;

pub use algorithm::{AlgorithmError, Encryption, Integrity, Suite};
pub use associations::{Associations, Opened, Port, SharedSpi};
pub use deprecated::*;
pub use esp::{OpenError, TooLarge, spi_of};
pub use replay::ReplayWindow;
pub use sec_agree::list::{Fingerprint, SecurityList};
pub use sec_agree::mechanism::{ListError, Mechanism};
pub use sec_agree::offer::{Mode, Offer, Preference, SaEndpoint, Spi, Unusable};
pub use sec_agree::policy::{NoAgreement, Policy};
