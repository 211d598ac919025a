//! IMPI, IMPU and home domain (TS 23.003 §13). Each has one canonical spelling, so it can serve as a key.

mod domain;
mod error;
mod impi;
mod impu;
pub mod numbering;
mod text;
mod wildcard;

pub use domain::Domain;
pub use error::{IdentityError, MAX_LENGTH};
pub use impi::Impi;
pub use impu::Impu;
pub use wildcard::Wildcard;
