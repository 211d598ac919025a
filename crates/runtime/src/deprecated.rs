//! Released names that have been replaced.

#[deprecated(note = "use `hash_of`")]
pub fn dice_of(identity: &str) -> u64 {
    crate::directory::selection::hash_of(identity)
}
