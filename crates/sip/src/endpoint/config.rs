//! The configuration of an endpoint.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::{HostPort, Limits, Observer, Timers};

#[derive(Clone)]
pub struct Config {
    /// Where UDP and TCP listen. Port 0 picks a free one, and `[::]` also takes IPv4.
    pub bind: SocketAddr,
    /// The sent-by of our Via, if peers cannot use the bound address. Without a port it takes the bound one.
    pub advertised: Option<HostPort>,
    pub limits: Limits,
    pub timers: Timers,
    /// Makes branches and tags repeatable. Only for simulation: whoever can guess a branch can forge a response.
    pub seed: Option<u64>,
    pub observer: Option<Arc<dyn Observer>>,
}

impl Config {
    pub fn new(bind: SocketAddr) -> Self {
        Self {
            bind,
            advertised: None,
            limits: Limits::default(),
            timers: Timers::default(),
            seed: None,
            observer: None,
        }
    }
}
