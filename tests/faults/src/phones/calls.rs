//! Calls and MESSAGEs between registered phones, each step of which must get through at the first attempt.

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::Fleet;
use super::fleet::AT_ONCE;
use super::phone::Order;
use crate::checker::Standing;
use crate::journal::PhoneId;

/// Enough for every make in both parts, and few enough to be served within an outage.
const MOST_PAIRS: usize = 24;

/// Two phones, of which the first acts first.
#[derive(Clone, Copy)]
pub struct Pair(PhoneId, PhoneId);

impl Pair {
    fn reversed(self) -> Self {
        Self(self.1, self.0)
    }
}

impl Fleet {
    /// Pairs off silent phones, so that IPsec phones are among both the callers and the callees.
    pub fn pairs(&self, phones: &[PhoneId]) -> Result<Vec<Pair>> {
        let (ones, others) = phones.split_at(phones.len() / 2);
        let pairs = ones.iter().zip(others.iter().rev()).map(|(&one, &other)| Pair(one, other));
        let pairs: Vec<_> = pairs.take(MOST_PAIRS).collect();
        let protected = |part: fn(&Pair) -> PhoneId| pairs.iter().any(|pair| self.uses_ipsec(part(pair)));
        ensure!(protected(|pair| pair.0) && protected(|pair| pair.1), "too few phones for calls with IPsec");
        Ok(pairs)
    }

    pub async fn call(&self, pairs: &[Pair]) -> Result<()> {
        for_each(pairs, async |Pair(caller, callee)| {
            self.require("INVITE", caller, Order::Call { to: callee }).await.map(drop)
        })
        .await
    }

    /// Each party in turn. A phone sends none before it has had its ACK, so the second shows that an ACK got through.
    pub async fn reinvite(&self, pairs: &[Pair]) -> Result<()> {
        for_each(pairs, async |Pair(one, other)| {
            if self.require("re-INVITE", one, Order::Reinvite).await? {
                self.require("re-INVITE", other, Order::Reinvite).await?;
            }
            Ok(())
        })
        .await
    }

    /// Every second call is ended by its callee.
    pub async fn hang_up(&self, pairs: &[Pair]) -> Result<()> {
        let turned = pairs.iter().enumerate().map(|(at, pair)| if at % 2 == 0 { *pair } else { pair.reversed() });
        for_each(&turned.collect::<Vec<_>>(), async |Pair(one, other)| {
            if self.require("BYE", one, Order::HangUp).await? {
                self.require("The far end of a BYE", other, Order::ExpectNoCall).await?;
            }
            Ok(())
        })
        .await
    }

    /// A MESSAGE each way.
    pub async fn message(&self, pairs: &[Pair]) -> Result<()> {
        for_each(pairs, async |Pair(one, other)| {
            self.require("MESSAGE", one, Order::Message { to: other }).await?;
            self.require("MESSAGE", other, Order::Message { to: one }).await.map(drop)
        })
        .await
    }

    /// Each registered phone but those `spared` sends the next a MESSAGE, and so gets one too. Tells how many they are.
    pub async fn message_around(&self, spared: &[PhoneId]) -> Result<usize> {
        let takes_part = |phone: &PhoneId| !spared.contains(phone) && matches!(self.standing(*phone), Standing::At(_));
        let ring: Vec<_> = self.world.plan.population.phones().filter(takes_part).collect();
        let pairs: Vec<_> = ring.iter().zip(ring.iter().cycle().skip(1)).map(|(&from, &to)| Pair(from, to)).collect();
        for_each(&pairs, async |Pair(from, to)| self.require("MESSAGE", from, Order::Message { to }).await.map(drop))
            .await?;
        Ok(ring.len())
    }
}

async fn for_each(pairs: &[Pair], act: impl AsyncFn(Pair) -> Result<()>) -> Result<()> {
    stream::iter(pairs).map(|&pair| act(pair)).buffer_unordered(AT_ONCE).try_collect().await
}
