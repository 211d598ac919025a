//! Trust-domain screening: who may send a request, who a REGISTER is from, and what only the core may learn of it.

mod outcome;
mod registrant;
mod trust;

pub use self::outcome::OutcomeHeader;
pub use self::registrant::{BadRegister, Protection, Registrant, is_emergency, is_emergency_contact};
pub use self::trust::Side;
pub(crate) use self::trust::{Sender, screen};
