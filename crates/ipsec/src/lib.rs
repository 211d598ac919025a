//! Access security between a phone and its P-CSCF (TS 33.203 §7): agreeing on algorithms, and ESP with them.
//!
//! Nothing here does I/O, reads a clock or draws random numbers. A [`SecurityList`] is the value of one of the three
//! sec-agree headers, a [`Policy`] picks an [`Offer`] from it, and the [`Associations`] made from both ends' offers
//! seal and open packets.

mod algorithm;
mod associations;
mod error;
mod esp;
mod keys;
mod list;
mod mechanism;
mod offer;
mod policy;
mod replay;

pub use algorithm::{Encryption, Integrity, Suite};
pub use associations::{Associations, Opened, Port};
pub use error::{AlgorithmError, ListError, NoAgreement, OpenError, SharedSpi, TooLarge, Unusable};
pub use esp::spi_of;
pub use list::{Fingerprint, SecurityList};
pub use mechanism::Mechanism;
pub use offer::{Endpoint, Mode, Offer, Preference, Spi};
pub use policy::Policy;
pub use replay::ReplayWindow;
