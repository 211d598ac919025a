//! What a type must declare to be stored.

/// A protobuf message that can be stored.
pub trait Record: prost::Message + Default + 'static {
    /// Names the table in keys. It must never change.
    const KIND: &'static str;
    /// Starts at 1. Raise it for a change that older readers would misread, or lose by writing the record back:
    /// they then refuse the record. Every earlier format must still decode.
    const FORMAT: u32;
    /// Whether the record is sealed when the store has a key.
    const SECRET: bool;
    /// Whether its owner can rebuild it. If so, any operation that finds a damaged record logs it, counts it and sets
    /// it aside. The record then reads as absent, and the tally stays as it is. Once
    /// [`check_key`](crate::Store::check_key) has passed, a record that does not decrypt is treated alike. A record of
    /// a newer format is left alone and stays an error.
    const REBUILDABLE: bool = false;

    /// The oldest format that can hold this record. During an upgrade, older replicas can then still read every record
    /// that uses nothing new.
    fn format(&self) -> u32 {
        Self::FORMAT
    }
}
