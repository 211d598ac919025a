//! The Interrogating-CSCF.
