//! Every request other than REGISTER (TS 24.229 §5.2.6, §5.2.10). One from a phone enters at `originating` or
//! `emergency`, and one for a phone at `terminating`.

pub mod emergency;
mod emergency_route;
mod identity;
mod originating;
mod record_route;
mod terminating;
mod unregistered;

pub use self::emergency_route::is_emergency_uri;
pub use self::originating::Originating;
pub use self::terminating::Terminating;
pub use self::unregistered::UnregisteredCallers;
