//! The records of `proto/state/pcscf.proto`. Their methods are in the modules that use them.

include!(concat!(env!("OUT_DIR"), "/kube_ims.state.pcscf.v1.rs"));
