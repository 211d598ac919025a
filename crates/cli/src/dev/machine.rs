//! What a one-machine core keeps from one run to the next: its token key, and the addresses that it chose.
//!
//! Paths and the routes of calls hold both. The record is in the subscriber store, which outlasts a loss of the state
//! store as the HSS's restoration information does, and which is already guarded as a place for keys.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context as _, Result};
use ims_runtime::Entropy;
use ims_store::{Change, Fault, Record, Store, StoreError, Table, Update};

const ID: &str = "core";
/// Several cores may share one Redis, each with a `--sip` of its own.
const MAX_RUNS: usize = 16;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

include!(concat!(env!("OUT_DIR"), "/kube_ims.state.machine.v1.rs"));

impl Record for Machine {
    const KIND: &'static str = "machine";
    const FORMAT: u32 = 1;
    const SECRET: bool = true;
}

/// Where one run listened for SIP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SipAddresses {
    pub sip: SocketAddr,
    /// The P-CSCF's core side.
    pub pcscf: SocketAddr,
    pub icscf: SocketAddr,
    pub scscfs: Vec<SocketAddr>,
}

impl StoredRun {
    fn of(run: &SipAddresses) -> Self {
        let [sip, pcscf, icscf] = [run.sip, run.pcscf, run.icscf].map(|address| address.to_string());
        Self { sip, pcscf, icscf, scscfs: run.scscfs.iter().map(SocketAddr::to_string).collect() }
    }

    /// The run, if it was one of the core that is given this `--sip`.
    fn at(&self, sip: SocketAddr) -> Option<SipAddresses> {
        let run = SipAddresses {
            sip: self.sip.parse().ok()?,
            pcscf: self.pcscf.parse().ok()?,
            icscf: self.icscf.parse().ok()?,
            scscfs: self.scscfs.iter().map(|address| address.parse().ok()).collect::<Option<_>>()?,
        };
        let has_address = run.sip.ip() == sip.ip() || run.sip.ip().is_unspecified() || sip.ip().is_unspecified();
        (has_address && [0, run.sip.port()].contains(&sip.port())).then_some(run)
    }
}

impl Machine {
    fn add(&mut self, run: &SipAddresses) {
        self.runs.retain(|earlier| earlier.at(run.sip).is_none());
        self.runs.insert(0, StoredRun::of(run));
        self.runs.truncate(MAX_RUNS);
    }
}

pub struct MachineStore {
    table: Table<Machine>,
    record: Machine,
    /// A record that does not open is left alone at first, since the sealing key may only be mistyped.
    is_unreadable: bool,
}

impl MachineStore {
    /// Waits for the store. The first run makes the key.
    pub async fn load(store: &Store, entropy: &Entropy) -> Result<Self> {
        let (table, fresh) = (store.table(), Machine { token_key: entropy.bytes::<32>().into(), runs: Vec::new() });
        match update(&table, &fresh, |_| {}).await {
            Ok(record) => Ok(Self { table, record, is_unreadable: false }),
            Err(StoreError::Unreadable {
                fault: fault @ (Fault::NoKey | Fault::WrongKey | Fault::Damaged), ..
            }) => {
                tracing::warn!("the record of the last run's ports and token key {fault}, so this run has new ones");
                Ok(Self { table, record: fresh, is_unreadable: true })
            }
            Err(error) => Err(error).context("cannot read the last run's ports and token key"),
        }
    }

    /// The key in hex, as `--token-key` takes it.
    pub fn token_key(&self) -> String {
        hex::encode(&self.record.token_key)
    }

    pub fn last_run(&self, sip: SocketAddr) -> Option<SipAddresses> {
        self.record.runs.iter().find_map(|run| run.at(sip))
    }

    /// Call it before any phone is served.
    pub async fn save(&mut self, run: &SipAddresses) -> Result<()> {
        self.record.add(run);
        if !self.is_unreadable {
            update(&self.table, &self.record, |record| record.add(run)).await.context("cannot store the ports")?;
        }
        Ok(())
    }

    /// Call it once the HSS is ready, which it is only with the sealing key of its subscribers.
    pub async fn replace_if_unreadable(&self) -> Result<()> {
        if self.is_unreadable {
            self.table.put(ID, Change::put(&self.record)).await.context("cannot store the ports and the token key")?;
        }
        Ok(())
    }
}

/// Always writes, so that the record is sealed as soon as a sealing key is set.
async fn update(table: &Table<Machine>, absent: &Machine, edit: impl Fn(&mut Machine)) -> Result<Machine, StoreError> {
    let decide = |stored: Option<Machine>| {
        let mut record = stored.unwrap_or_else(|| absent.clone());
        edit(&mut record);
        Ok::<_, StoreError>(Update::Write(Change::put(record.clone()), record))
    };
    let mut failures = 0_u64;
    loop {
        match table.update(ID, decide).await {
            Err(error @ StoreError::Unavailable { .. }) => {
                failures += 1;
                // The first failures are only a connection that is still being opened.
                if failures == 20 {
                    tracing::warn!(%error, "waiting for the store that has the ports and the token key");
                }
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            outcome => return outcome,
        }
    }
}

#[cfg(test)]
mod tests {
    use ims_runtime::Context;
    use ims_store::Options;

    use super::*;

    fn run(sip: &str, port: u16) -> SipAddresses {
        let inner = |offset| SocketAddr::from(([127, 0, 0, 1], port + offset));
        SipAddresses { sip: sip.parse().unwrap(), pcscf: inner(0), icscf: inner(1), scscfs: vec![inner(2)] }
    }

    #[tokio::test]
    async fn cores_that_share_a_store_have_one_key_and_each_its_own_ports() {
        let context = Context::new("test");
        let store = Store::memory(&context, Options::named("subscribers"));
        let load = async || MachineStore::load(&store, &context.entropy).await.unwrap();
        let (mut one, mut other) = (load().await, load().await);
        let runs = [run("192.0.2.1:5060", 100), run("192.0.2.2:5060", 200), run("192.0.2.1:5062", 300)];
        one.save(&runs[0]).await.unwrap();
        other.save(&runs[1]).await.unwrap();
        one.save(&runs[2]).await.unwrap();

        let machine = load().await;
        assert!(machine.token_key() == one.token_key() && machine.token_key() == other.token_key());
        let last = |sip: &str| machine.last_run(sip.parse().unwrap());
        assert_eq!(last("192.0.2.1:5060").as_ref(), Some(&runs[0]));
        assert_eq!(last("0.0.0.0:5060").as_ref(), Some(&runs[1]));
        assert_eq!(last("192.0.2.1:0").as_ref(), Some(&runs[2]));
        assert_eq!(last("192.0.2.3:5060"), None);
    }
}
