pub mod crd;
pub mod json;
pub mod spec;
