//! The steady load. Its steps come at a fixed rate, and do not wait for each other.

use std::pin::pin;
use std::time::Duration;

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::{Instant, MissedTickBehavior, interval};

use super::Fleet;
use super::phone::Order;
use crate::checker::Standing;
use crate::journal::{Phase, PhoneId};

/// A step that takes longer has probably met the fault, and a copy of its request may still be on its way.
const SLOW: Duration = Duration::from_millis(300);
/// A later REGISTER would repair what a fault has lost, so phones fall silent all through the load. One that is in
/// doubt does not, since it could not be checked.
const SILENCE_CHANCE: f64 = 0.25;

impl Fleet {
    /// Keeps up the load until `script` ends, and then waits for the steps in hand and has the phones in doubt try again.
    pub async fn under_load<T>(&self, script: impl Future<Output = Result<T>>) -> Result<T> {
        *self.world.phase.lock() = Phase::Load;
        let (mut script, mut random) = (pin!(script), StdRng::seed_from_u64(!self.world.plan.seed));
        let (mut idle, mut steps) = (self.active.clone(), FuturesUnordered::new());
        let mut ticks = interval(Duration::from_secs(1) / self.world.plan.rate);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let result = loop {
            tokio::select! {
                result = &mut script => break result?,
                _ = ticks.tick(), if !idle.is_empty() && steps.len() < self.world.plan.most_in_hand => {
                    let phone = idle.swap_remove(random.random_range(..idle.len()));
                    let peer = self.active[random.random_range(..self.active.len())];
                    steps.push(self.step(phone, peer, random.random()));
                }
                Some(step) = steps.next() => {
                    let (phone, has_changed) = step?;
                    let can_be_spared = idle.len() + steps.len() > self.active.len() / 3
                        && !matches!(self.standing(phone), Standing::InDoubt(_));
                    if !(can_be_spared && (has_changed || random.random_bool(SILENCE_CHANCE))) {
                        idle.push(phone);
                    }
                }
            }
        };
        while steps.next().await.transpose()?.is_some() {}
        self.end_doubts().await?;
        Ok(result)
    }

    /// A `fickle` phone undoes a slow step at once, so that a stale write would show. Tells whether it has.
    async fn step(&self, phone: PhoneId, peer: PhoneId, fickle: bool) -> Result<(PhoneId, bool)> {
        let began = Instant::now();
        self.order(phone, Order::Any { peer }).await?;
        let changes = fickle && began.elapsed() > SLOW;
        if changes {
            self.order(phone, Order::Change).await?;
        }
        Ok((phone, changes))
    }
}
