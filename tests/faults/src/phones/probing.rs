//! Gathering the checker's evidence, once the load has ended.

use std::time::Duration;

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{sleep, timeout};

use super::Fleet;
use super::fleet::{AT_ONCE, ATTEMPTS};
use super::phone::Order;
use crate::checker::{Standing, says_absent};
use crate::journal::{Journal, Outcome, Phase, PhoneId};

const PAUSE: Duration = Duration::from_secs(1);
/// What is not shown by then counts against the core.
const PATIENCE: Duration = Duration::from_secs(180);

/// An order, and the outcome after which it need not be given again.
#[derive(Clone, Copy)]
struct Probe {
    phone: PhoneId,
    order: Order,
    settles: fn(&Outcome) -> bool,
}

impl Probe {
    fn accepted(phone: PhoneId, order: Order) -> Self {
        Self { phone, order, settles: |outcome| *outcome == Outcome::Accepted }
    }
}

impl Fleet {
    pub async fn probe(&self) -> Result<Journal> {
        *self.world.phase.lock() = Phase::Check;
        match timeout(PATIENCE, self.probe_all()).await {
            Ok(done) => done?,
            Err(_) => eprintln!("the check was cut short after {PATIENCE:?}"),
        }
        Ok(std::mem::take(&mut self.world.journal.lock()))
    }

    /// Only phones in doubt take part: a REGISTER of any other would repair what a fault has lost.
    pub(super) async fn end_doubts(&self) -> Result<()> {
        *self.world.phase.lock() = Phase::Retry;
        let in_doubt = self.active.iter().filter(|&&phone| matches!(self.standing(phone), Standing::InDoubt(_)));
        let retries = in_doubt.map(|&phone| Probe::accepted(phone, Order::Retry)).collect();
        // Those whose turn has not come by then stay in doubt.
        timeout(PATIENCE, self.insist(retries)).await.unwrap_or(Ok(()))
    }

    async fn probe_all(&self) -> Result<()> {
        let population = self.world.plan.population;
        self.insist(population.checkers().map(|checker| Probe::accepted(checker, Order::Register)).collect()).await?;
        let (mut first, mut second) = (Vec::new(), Vec::new());
        for (phone, checker) in population.phones().zip(population.checkers().cycle()) {
            let reach = Probe::accepted(checker, Order::Message { to: phone });
            let send = Probe::accepted(phone, Order::Message { to: checker });
            match self.standing(phone) {
                // Either request may restore what the other needs, so each goes first for half of every make.
                Standing::At(_) => {
                    let (one, other) = if (phone / 16).is_multiple_of(2) { (reach, send) } else { (send, reach) };
                    first.push(one);
                    second.push(other);
                }
                Standing::Unregistered => first.push(Probe { settles: says_absent, ..reach }),
                Standing::InDoubt(_) => {}
            }
        }
        self.insist(first).await?;
        self.insist(second).await?;
        self.insist(population.phones().map(|phone| Probe::accepted(phone, Order::Return)).collect()).await
    }

    async fn insist(&self, mut probes: Vec<Probe>) -> Result<()> {
        for attempt in 0..ATTEMPTS {
            if attempt > 0 && !probes.is_empty() {
                sleep(PAUSE).await;
            }
            let each = stream::iter(probes).map(async |probe| {
                let outcome = self.order(probe.phone, probe.order).await?;
                anyhow::Ok((!(probe.settles)(&outcome)).then_some(probe))
            });
            let unsettled: Vec<_> = each.buffer_unordered(AT_ONCE).try_collect().await?;
            probes = unsettled.into_iter().flatten().collect();
        }
        Ok(())
    }
}
