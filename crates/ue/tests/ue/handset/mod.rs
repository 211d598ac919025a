//! The whole phone against a scripted P-CSCF, with ESP, on the in-memory network and a paused clock.

mod calls;
mod challenges;
mod nat;
mod pcscf;
mod refresh;
mod sa_sets;
