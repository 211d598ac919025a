//! The HSS as its peers see it: CSCFs over Cx, and operators over the admin API.

#![allow(clippy::unwrap_used)]

mod admin;
mod assignment;
mod backup;
mod changes;
mod commands;
mod console;
mod export;
mod grpc;
mod import;
mod large;
mod layouts;
mod people;
mod pool;
mod preview;
mod profiles;
mod pushes;
mod races;
mod redis;
mod restoration;
mod rig;
mod sealing;
mod secrets;
mod vectors;
mod workbooks;
