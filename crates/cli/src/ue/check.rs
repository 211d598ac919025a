//! `ims ue check`: one registration from end to end, which leaves nothing behind. It is the chart's test.

use anyhow::{Context, Result, anyhow, ensure};
use ims_auth::{K, Keys, Opc, Sqn};
use ims_identity::{Impi, Impu};
use ims_ue::{Credentials, Identity};
use reqwest::Method;

use super::connection::Connection;
use crate::admin::{Client, Endpoint};
use crate::output;

/// Short, in case the check is killed before it deregisters. A 423 raises it.
const EXPIRES: u32 = 60;

/// With the HSS's SQN this far ahead, the USIM accepts both challenges for any length of IND.
const HEAD_START: &str = "000000000400";

#[derive(clap::Args)]
pub struct Check {
    #[command(flatten)]
    connection: Connection,
    #[command(flatten)]
    admin: Endpoint,
}

impl Check {
    pub async fn run(self) -> Result<()> {
        let (admin, domain) = (Client::new(self.admin)?, self.connection.to.domain.clone());
        let impi = Impi::in_domain(&format!("check-{:016x}", rand::random::<u64>()), &domain)?;
        let identity = Identity { impu: Impu::parse(&format!("sip:{impi}"))?, impi, domain };
        let keys = Keys { k: K::from(rand::random::<[u8; 16]>()), opc: Opc::from(rand::random::<[u8; 16]>()) };

        let (k, opc) = (keys.k.to_hex(), keys.opc.to_hex());
        let new = serde_json::json!({"impi": identity.impi, "k": k, "opc": opc, "sqn": HEAD_START});
        admin.send(admin.request(Method::POST, &["subscribers"]).json(&new)).await?;
        let outcome = register_and_deregister(&self.connection, &identity, keys).await;
        let deleted = admin.send(admin.request(Method::DELETE, &["subscribers", identity.impi.as_str()])).await;
        outcome.map_err(|error| anyhow!(output::printable_lines(&format!("{error:#}"))))?;
        deleted.with_context(|| format!("the subscriber {} is left behind", identity.impi))?;
        output::line(&format!("{} registered with AKA, deregistered and was deleted", identity.impu))
    }
}

async fn register_and_deregister(connection: &Connection, identity: &Identity, keys: Keys) -> Result<()> {
    let registered = connection.register(identity, &Credentials::aka(keys, Sqn::ZERO), EXPIRES, None).await;
    let (mut handset, registration) = registered.context("cannot register")?;
    handset.register(0).await.context("cannot deregister")?;
    ensure!(registration.rspauth_verified, "the network did not prove itself with rspauth");
    Ok(())
}
