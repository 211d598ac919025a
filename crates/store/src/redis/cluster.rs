//! Which master of a Redis Cluster holds each shard. A shard is one slot, so only those slots are followed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ims_runtime::Condition;
use redis::{FromRedisValue, Value};
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::dial::{Address, DEADLINE, Socket, late, promptly};
use super::node::{Node, Setup, Target};
use crate::names::Shard;

const CALM_INTERVAL: Duration = Duration::from_secs(1);
/// The least time between two readings of the map, and the time between them while a master is away.
const TROUBLED_INTERVAL: Duration = Duration::from_millis(200);
/// How many nodes are asked at once when looking for one that answers.
const SCOUTS: usize = 3;

#[derive(Default)]
struct Map {
    /// By shard. Empty until the first reading.
    owners: Vec<Option<Address>>,
    nodes: HashMap<Address, Arc<Node>>,
    /// Why the last reading failed.
    failure: Option<String>,
}

struct Shared {
    setup: Arc<Setup>,
    map: watch::Sender<Map>,
    doubted: Notify,
}

pub(super) struct Cluster {
    shared: Arc<Shared>,
    _reader: AbortOnDropHandle<()>,
}

impl Cluster {
    pub fn new(setup: Arc<Setup>, seeds: Vec<Address>, ready: Condition) -> Self {
        let shared = Arc::new(Shared { setup, map: watch::Sender::default(), doubted: Notify::new() });
        let reader = Reader { shared: shared.clone(), known: seeds.clone(), seeds, turn: 0, informant: None };
        Self { shared, _reader: AbortOnDropHandle::new(tokio::spawn(reader.run(ready))) }
    }

    pub async fn owner(&self, shard: Shard) -> Result<Arc<Node>, String> {
        let (url, mut maps) = (&self.shared.setup.url, self.shared.map.subscribe());
        let map = maps.wait_for(|map| !map.owners.is_empty() || map.failure.is_some()).await.expect("we hold a sender");
        let node = map.owners.get(shard.index()).and_then(|owner| map.nodes.get(owner.as_ref()?));
        node.cloned().ok_or_else(|| match &map.failure {
            Some(reason) => format!("{url}: {reason}"),
            None => format!("{url}: no master serves slot {}", shard.slot()),
        })
    }

    /// The shards of one master, as a set of [`Shard::bit`].
    pub fn shards_at(&self, address: &Address) -> u128 {
        let map = self.shared.map.borrow();
        let owned = Shard::all().zip(&map.owners).filter(|(_, owner)| owner.as_ref() == Some(address));
        owned.fold(0, |all, (shard, _)| all | shard.bit())
    }

    /// The node that `from` has redirected to, by `HOST:PORT`. If the shard has `moved`, it is the owner from now on.
    pub fn redirect(&self, from: &Address, to: &str, moved: Option<Shard>) -> Option<Arc<Node>> {
        let (host, port) = to.rsplit_once(':')?;
        let (address, mut node) = (announced(from, host, port.parse().ok()?), None);
        self.shared.map.send_modify(|map| {
            if let Some(owner) = moved.and_then(|shard| map.owners.get_mut(shard.index())) {
                *owner = Some(address.clone());
                self.shared.tell_owners(&map.owners);
                self.doubt();
            }
            node = Some(self.shared.node(map, &address));
        });
        node
    }

    /// Has the map read again soon, from another node.
    pub fn doubt(&self) {
        self.shared.doubted.notify_one();
    }
}

impl Shared {
    /// It comes before any new node, which needs to know where its epoch key is.
    fn tell_owners(&self, owners: &[Option<Address>]) {
        self.setup.epochs.iter().for_each(|epochs| epochs.set_owners(owners));
    }

    fn node(&self, map: &mut Map, address: &Address) -> Arc<Node> {
        let connect = || Arc::new(Node::new(self.setup.clone(), Target::ClusterMaster(address.clone()), None));
        map.nodes.entry(address.clone()).or_insert_with(connect).clone()
    }
}

/// A node that gives no host means the one by which it was reached.
fn announced(by: &Address, host: &str, port: u16) -> Address {
    match by {
        Address::Tcp(own, _) if host.is_empty() => Address::Tcp(own.clone(), port),
        _ => Address::Tcp(host.trim_matches(['[', ']']).into(), port),
    }
}

/// A range of slots, and its servers with the master first.
struct Range {
    slots: std::ops::RangeInclusive<u16>,
    servers: Vec<Address>,
}

impl Range {
    /// One entry of `CLUSTER SLOTS`.
    fn parse(informant: &Address, entry: &[Value]) -> Option<Self> {
        let number = |value| u16::from_redis_value_ref(value).ok();
        let [first, last, servers @ ..] = entry else { return None };
        let servers = servers.iter().map(|server| {
            let [host, port, ..] = server.as_sequence()? else { return None };
            let host = Option::<String>::from_redis_value_ref(host).ok()?;
            Some(announced(informant, &host.unwrap_or_default(), number(port)?))
        });
        Some(Self { slots: number(first)?..=number(last)?, servers: servers.collect::<Option<_>>()? })
    }
}

/// The task that keeps the map fresh.
struct Reader {
    shared: Arc<Shared>,
    seeds: Vec<Address>,
    /// The seeds and every server of the last reading.
    known: Vec<Address>,
    turn: usize,
    informant: Option<(Address, Socket)>,
}

impl Reader {
    async fn run(mut self, ready: Condition) {
        loop {
            match self.read().await {
                Ok(ranges) => self.adopt(&ranges),
                Err(reason) => self.shared.map.send_modify(|map| {
                    if map.failure.is_none() {
                        let Setup { store, url, .. } = &*self.shared.setup;
                        tracing::warn!(store, %url, reason, "cannot read the Cluster's slots; trying until it works");
                    }
                    map.failure = Some(reason);
                }),
            }
            // With one master away the others still serve, which they could not if every process left its Service.
            ready.set(self.masters_up().contains(&true));
            sleep(TROUBLED_INTERVAL).await;
            let up = self.masters_up();
            ready.set(up.contains(&true));
            let is_whole = !up.is_empty() && !up.contains(&false);
            if !is_whole || timeout(CALM_INTERVAL, self.shared.doubted.notified()).await.is_ok() {
                // It may be the one that is cut off, and so the last to learn.
                self.informant = None;
            }
        }
    }

    /// For each shard, whether its master is connected.
    fn masters_up(&self) -> Vec<bool> {
        let map = self.shared.map.borrow();
        let nodes = map.owners.iter().map(|owner| map.nodes.get(owner.as_ref()?));
        nodes.map(|node| node.is_some_and(|node| node.is_up())).collect()
    }

    async fn read(&mut self) -> Result<Vec<Range>, String> {
        if let Some((address, socket)) = &mut self.informant
            && let Ok(ranges) = slots(address, socket).await
        {
            return Ok(ranges);
        }
        self.informant = None;
        let mut failure = late(DEADLINE);
        self.turn = (self.turn + 1) % self.known.len();
        let candidates = [&self.known[self.turn..], &self.known[..self.turn]].concat();
        for group in candidates.chunks(SCOUTS) {
            let dialer = &self.shared.setup.url.dialer;
            let scouts = group.iter().zip(0..).map(|(address, place)| {
                Box::pin(async move {
                    // A head start for the first, so that one connection is usually all it takes.
                    sleep(place * TROUBLED_INTERVAL / 4).await;
                    let at = |reason| format!("{address}: {reason}");
                    let mut socket = dialer.dial(address).await.map_err(at)?;
                    Ok((slots(address, &mut socket).await.map_err(at)?, (address.clone(), socket)))
                })
            });
            match futures_util::future::select_ok(scouts).await {
                Ok(((ranges, informant), _)) => {
                    self.informant = Some(informant);
                    return Ok(ranges);
                }
                Err(reason) => failure = reason,
            }
        }
        Err(failure)
    }

    fn adopt(&mut self, ranges: &[Range]) {
        self.known.clone_from(&self.seeds);
        for server in ranges.iter().flat_map(|range| &range.servers) {
            if !self.known.contains(server) {
                self.known.push(server.clone());
            }
        }
        let owner = |slot| ranges.iter().find(|range| range.slots.contains(&slot))?.servers.first().cloned();
        let owners: Vec<_> = Shard::all().map(|shard| owner(shard.slot())).collect();
        self.shared.map.send_modify(|map| {
            self.shared.tell_owners(&owners);
            map.nodes.retain(|address, _| owners.iter().flatten().any(|owner| owner == address));
            owners.iter().flatten().for_each(|owner| drop(self.shared.node(map, owner)));
            (map.owners, map.failure) = (owners, None);
        });
    }
}

async fn slots(informant: &Address, socket: &mut Socket) -> Result<Vec<Range>, String> {
    let entries: Vec<Value> = promptly(redis::cmd("CLUSTER").arg("SLOTS").query_async(&mut socket.commands)).await?;
    let ranges: Option<Vec<_>> = entries.iter().map(|entry| Range::parse(informant, entry.as_sequence()?)).collect();
    // A node that has just been made or reset knows of none, and must not wipe what the others have told.
    ranges.filter(|ranges| !ranges.is_empty()).ok_or_else(|| "CLUSTER SLOTS lists no slot with a master".into())
}
