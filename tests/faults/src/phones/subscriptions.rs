//! The phones' subscriptions to their reg event.

use anyhow::Result;

use super::Fleet;
use super::phone::Order;
use super::subscriber::Subscriber;
use crate::journal::{Phase, PhoneId};

impl Fleet {
    pub async fn subscribe(&self, phone: PhoneId) -> Result<()> {
        self.require("SUBSCRIBE", phone, Order::Subscribe).await.map(drop)
    }

    /// `deregister` has the network end the registration of an IMSI. The phone must hear of it in its subscription.
    pub async fn expect_notice(&self, phone: PhoneId, deregister: impl AsyncFnOnce(&str) -> Result<()>) -> Result<()> {
        *self.world.phase.lock() = Phase::Setup;
        deregister(&Subscriber(phone).imsi()).await?;
        self.require("NOTIFY of a network deregistration", phone, Order::ExpectDeregistration).await.map(drop)
    }
}
