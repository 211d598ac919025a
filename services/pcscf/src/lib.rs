//! The Proxy-CSCF.
