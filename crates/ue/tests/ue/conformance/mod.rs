//! The system simulator against our phone, whole and broken in one way at a time.

mod invalid;
mod rig;
mod runs;
mod valid;
