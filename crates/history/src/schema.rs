//! The types of `proto/state/history.proto`.

include!(concat!(env!("OUT_DIR"), "/kube_ims.state.history.v1.rs"));
