//! The `ims` binary from outside: real processes, sockets and Redis, and SIP clients that others wrote.

mod baresip;
mod bundled;
mod commands;
mod cx_tls;
mod faults;
mod handsets;
#[cfg(target_os = "linux")]
mod ipsec;
mod lifecycle;
#[cfg(target_os = "linux")]
mod load;
mod phone;
mod reg_event;
mod replicas;
mod rig;
mod simulator;
mod sipp;
mod third_party;
mod tls;
mod traces;
mod wire;
