//! The `ims` binary from outside: real processes, sockets and Redis, and SIP clients that others wrote.

mod baresip;
mod bundled;
#[cfg(target_os = "linux")]
mod call_servers;
mod commands;
mod completions;
#[cfg(target_os = "linux")]
mod cost;
mod cx_tls;
mod faults;
mod handsets;
#[cfg(target_os = "linux")]
mod ipsec;
mod lifecycle;
#[cfg(target_os = "linux")]
mod load;
mod monitoring;
#[cfg(target_os = "linux")]
mod one_machine;
mod phone;
#[cfg(target_os = "linux")]
mod phone_calls;
mod reg_event;
#[cfg(target_os = "linux")]
mod released;
mod replicas;
mod rig;
mod rollback;
mod simulator;
mod sipp;
#[cfg(target_os = "linux")]
mod sipp_calls;
#[cfg(target_os = "linux")]
mod softphone_calls;
#[cfg(target_os = "linux")]
mod softphones;
mod staff_list;
mod third_party;
mod tls;
mod traces;
mod wire;
