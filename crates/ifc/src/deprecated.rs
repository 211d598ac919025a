//! Names of earlier releases.

#[deprecated(note = "use `IfcError`")]
pub type Invalid = crate::IfcError;
#[deprecated(note = "use `TriggerContext`")]
pub type Situation<'a> = crate::TriggerContext<'a>;
#[deprecated(note = "use `IfcSpec`")]
pub type Written = crate::IfcSpec;
