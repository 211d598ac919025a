//! Names of earlier releases.

#[deprecated(note = "use `SaEndpoint`")]
pub type Endpoint = crate::SaEndpoint;
