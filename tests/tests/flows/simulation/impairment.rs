//! A network that loses, repeats, reorders and holds back datagrams.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ims_runtime::Entropy;
use ims_sip::Network;
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until};

#[derive(Default)]
struct State {
    is_rough: bool,
    frozen_until: HashMap<SocketAddr, Instant>,
}

pub struct Impairment(Arc<Mutex<State>>, JoinHandle<()>);

impl Impairment {
    pub fn over(network: &Network, seed: u64) -> Self {
        let (shared, dice) = (Arc::<Mutex<State>>::default(), Entropy::seeded(seed));
        let (state, mut diverted, network) = (shared.clone(), network.divert(), network.clone());
        let carrying = tokio::spawn(async move {
            while let Some(datagram) = diverted.recv().await {
                let state = state.lock();
                let thaws = [datagram.from, datagram.to].map(|end| state.frozen_until.get(&end).copied());
                let leaves = thaws.into_iter().flatten().fold(Instant::now(), Instant::max);
                let (copies, longest) = match (state.is_rough, dice.u64() % 10) {
                    (false, _) => (1, 20),
                    (true, 0) => (0, 1),
                    (true, 1) => (2, 400),
                    (true, _) => (1, 60),
                };
                for _ in 0..copies {
                    let (network, datagram) = (network.clone(), datagram.clone());
                    let arrives = leaves + Duration::from_millis(dice.u64() % longest);
                    tokio::spawn(async move {
                        sleep_until(arrives).await;
                        network.deliver(datagram);
                    });
                }
            }
        });
        Self(shared, carrying)
    }

    pub fn set_rough(&self, is_rough: bool) {
        self.0.lock().is_rough = is_rough;
    }

    pub fn freeze(&self, addresses: &[String], time: Duration) {
        self.0.lock().frozen_until.extend(addresses.iter().map(|it| (it.parse().unwrap(), Instant::now() + time)));
    }
}

impl Drop for Impairment {
    fn drop(&mut self) {
        self.1.abort();
    }
}
