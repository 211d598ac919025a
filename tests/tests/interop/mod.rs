//! The `ims` binary from outside: real processes, sockets and Redis, and SIP clients that others wrote.

mod baresip;
mod commands;
mod cx_tls;
mod faults;
mod handsets;
mod lifecycle;
mod replicas;
mod rig;
mod sipp;
mod traces;
mod wire;
