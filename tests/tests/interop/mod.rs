//! The `ims` binary from outside: real processes, sockets and Redis, and SIP clients that others wrote.

mod baresip;
mod bundled;
mod commands;
mod cx_tls;
mod faults;
mod handsets;
mod lifecycle;
mod reg_event;
mod replicas;
mod rig;
mod sipp;
mod third_party;
mod traces;
mod wire;
