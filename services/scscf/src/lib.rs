//! The Serving-CSCF.
