//! Names of earlier releases.

#[deprecated(note = "use `Protection`")]
pub type Way = crate::Protection;

pub(crate) mod load {
    #[deprecated(note = "use `Subscribers`")]
    pub type Roster = crate::load::Subscribers;
}
