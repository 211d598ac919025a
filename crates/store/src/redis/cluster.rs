//! The slot map of a Redis Cluster: which master holds each shard. A shard is one slot, so only those are tracked.
//!
//! The `redis` crate's Cluster client follows `ASK`, and resends a command whose connection broke, without telling its
//! caller. The store must know of both: see [`CommandAttempt`](super::connection::CommandAttempt).

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ims_runtime::Condition;
use redis::{FromRedisValue, Value};
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::dial::{DEADLINE, ServerAddress, Socket, timed_out, within_deadline};
use super::node::{Node, NodeSettings, Target};
use crate::keys::Shard;

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
/// The least time between two refreshes of the map, and the time between them while a master is unreachable.
const MIN_REFRESH_INTERVAL: Duration = Duration::from_millis(200);
/// How many nodes are asked at once when looking for one that answers.
const PARALLEL_QUERIES: usize = 3;

#[derive(Default)]
struct SlotMap {
    /// By shard. Empty until the first reading.
    owners: Vec<Option<ServerAddress>>,
    nodes: HashMap<ServerAddress, Arc<Node>>,
    /// Why the last reading failed.
    failure: Option<String>,
}

struct Shared {
    settings: Arc<NodeSettings>,
    map: watch::Sender<SlotMap>,
    refresh_wanted: Notify,
}

pub(super) struct Cluster {
    shared: Arc<Shared>,
    _refresher: AbortOnDropHandle<()>,
}

impl Cluster {
    pub fn new(settings: Arc<NodeSettings>, seeds: Vec<ServerAddress>, ready: Condition) -> Self {
        let shared = Arc::new(Shared { settings, map: watch::Sender::default(), refresh_wanted: Notify::new() });
        let refresher =
            SlotRefresher { shared: shared.clone(), known: seeds.clone(), seeds, first_to_ask: 0, source: None };
        Self { shared, _refresher: AbortOnDropHandle::new(tokio::spawn(refresher.run(ready))) }
    }

    pub async fn owner(&self, shard: Shard) -> Result<Arc<Node>, String> {
        let (url, mut maps) = (&self.shared.settings.url, self.shared.map.subscribe());
        let map = maps.wait_for(|map| !map.owners.is_empty() || map.failure.is_some()).await.expect("we hold a sender");
        let node = map.owners.get(shard.index()).and_then(|owner| map.nodes.get(owner.as_ref()?));
        node.cloned().ok_or_else(|| match &map.failure {
            Some(reason) => format!("{url}: {reason}"),
            None => format!("{url}: no master serves slot {}", shard.slot()),
        })
    }

    /// The shards of one master, as a set of [`Shard::bit`].
    pub fn shards_at(&self, address: &ServerAddress) -> u128 {
        let map = self.shared.map.borrow();
        let owned = Shard::all().zip(&map.owners).filter(|(_, owner)| owner.as_ref() == Some(address));
        owned.fold(0, |all, (shard, _)| all | shard.bit())
    }

    /// The node that `from` has redirected to, by `HOST:PORT`. If the shard has `moved`, it is the owner from now on.
    pub fn redirect(&self, from: &ServerAddress, to: &str, moved: Option<Shard>) -> Option<Arc<Node>> {
        let (host, port) = to.rsplit_once(':')?;
        let (address, mut node) = (announced(from, host, port.parse().ok()?), None);
        self.shared.map.send_modify(|map| {
            if let Some(owner) = moved.and_then(|shard| map.owners.get_mut(shard.index())) {
                *owner = Some(address.clone());
                self.shared.update_epoch_owners(&map.owners);
                self.refresh_soon();
            }
            node = Some(self.shared.node(map, &address));
        });
        node
    }

    /// Has the map read again soon, from another node.
    pub fn refresh_soon(&self) {
        self.shared.refresh_wanted.notify_one();
    }
}

impl Shared {
    /// Call it before creating a node, which must know its first shard to find its epoch key.
    fn update_epoch_owners(&self, owners: &[Option<ServerAddress>]) {
        self.settings.epochs.iter().for_each(|epochs| epochs.set_owners(owners));
    }

    fn node(&self, map: &mut SlotMap, address: &ServerAddress) -> Arc<Node> {
        let connect = || Arc::new(Node::new(self.settings.clone(), Target::ClusterMaster(address.clone()), None));
        map.nodes.entry(address.clone()).or_insert_with(connect).clone()
    }
}

/// The address that the node `by` announces. An empty host means the host at which `by` was reached.
fn announced(by: &ServerAddress, host: &str, port: u16) -> ServerAddress {
    match by {
        ServerAddress::Tcp(own, _) if host.is_empty() => ServerAddress::Tcp(own.clone(), port),
        _ => ServerAddress::Tcp(host.trim_matches(['[', ']']).into(), port),
    }
}

/// A range of slots, and its servers with the master first.
struct SlotRange {
    slots: std::ops::RangeInclusive<u16>,
    servers: Vec<ServerAddress>,
}

impl SlotRange {
    /// One entry of `CLUSTER SLOTS`.
    fn parse(source: &ServerAddress, entry: &[Value]) -> Option<Self> {
        let number = |value| u16::from_redis_value_ref(value).ok();
        let [first, last, servers @ ..] = entry else { return None };
        let servers = servers.iter().map(|server| {
            let [host, port, ..] = server.as_sequence()? else { return None };
            let host = Option::<String>::from_redis_value_ref(host).ok()?;
            Some(announced(source, &host.unwrap_or_default(), number(port)?))
        });
        Some(Self { slots: number(first)?..=number(last)?, servers: servers.collect::<Option<_>>()? })
    }
}

/// The task that keeps the map fresh.
struct SlotRefresher {
    shared: Arc<Shared>,
    seeds: Vec<ServerAddress>,
    /// The seeds and every server of the last reading.
    known: Vec<ServerAddress>,
    first_to_ask: usize,
    source: Option<(ServerAddress, Socket)>,
}

impl SlotRefresher {
    async fn run(mut self, ready: Condition) {
        loop {
            match self.read().await {
                Ok(ranges) => self.adopt(&ranges),
                Err(reason) => self.shared.map.send_modify(|map| {
                    if map.failure.is_none() {
                        let NodeSettings { store, url, .. } = &*self.shared.settings;
                        tracing::warn!(store, %url, reason, "cannot read the Cluster's slots; trying until it works");
                    }
                    map.failure = Some(reason);
                }),
            }
            // One master is enough for readiness. Otherwise every process would leave its Service, and the shards of
            // the other masters would not be served.
            ready.set(self.masters_up().contains(&true));
            sleep(MIN_REFRESH_INTERVAL).await;
            let up = self.masters_up();
            ready.set(up.contains(&true));
            let are_all_up = !up.is_empty() && !up.contains(&false);
            if !are_all_up || timeout(REFRESH_INTERVAL, self.shared.refresh_wanted.notified()).await.is_ok() {
                // Ask another node next: this one may be partitioned from the rest, and have a stale map.
                self.source = None;
            }
        }
    }

    /// For each shard, whether its master is connected.
    fn masters_up(&self) -> Vec<bool> {
        let map = self.shared.map.borrow();
        let nodes = map.owners.iter().map(|owner| map.nodes.get(owner.as_ref()?));
        nodes.map(|node| node.is_some_and(|node| node.is_up())).collect()
    }

    async fn read(&mut self) -> Result<Vec<SlotRange>, String> {
        if let Some((address, socket)) = &mut self.source
            && let Ok(ranges) = slots(address, socket).await
        {
            return Ok(ranges);
        }
        self.source = None;
        let mut failure = timed_out(DEADLINE);
        self.first_to_ask = (self.first_to_ask + 1) % self.known.len();
        let candidates = [&self.known[self.first_to_ask..], &self.known[..self.first_to_ask]].concat();
        for group in candidates.chunks(PARALLEL_QUERIES) {
            let dialer = &self.shared.settings.url.dialer;
            let queries = group.iter().zip(0..).map(|(address, rank)| {
                Box::pin(async move {
                    // The queries are staggered, so that one connection is usually enough.
                    sleep(rank * MIN_REFRESH_INTERVAL / 4).await;
                    let at = |reason| format!("{address}: {reason}");
                    let mut socket = dialer.dial(address).await.map_err(at)?;
                    Ok((slots(address, &mut socket).await.map_err(at)?, (address.clone(), socket)))
                })
            });
            match futures_util::future::select_ok(queries).await {
                Ok(((ranges, source), _)) => {
                    self.source = Some(source);
                    return Ok(ranges);
                }
                Err(reason) => failure = reason,
            }
        }
        Err(failure)
    }

    fn adopt(&mut self, ranges: &[SlotRange]) {
        self.known.clone_from(&self.seeds);
        for server in ranges.iter().flat_map(|range| &range.servers) {
            if !self.known.contains(server) {
                self.known.push(server.clone());
            }
        }
        let owner = |slot| ranges.iter().find(|range| range.slots.contains(&slot))?.servers.first().cloned();
        let owners: Vec<_> = Shard::all().map(|shard| owner(shard.slot())).collect();
        self.shared.map.send_modify(|map| {
            self.shared.update_epoch_owners(&owners);
            map.nodes.retain(|address, _| owners.iter().flatten().any(|owner| owner == address));
            owners.iter().flatten().for_each(|owner| drop(self.shared.node(map, owner)));
            (map.owners, map.failure) = (owners, None);
        });
    }
}

async fn slots(source: &ServerAddress, socket: &mut Socket) -> Result<Vec<SlotRange>, String> {
    let entries: Vec<Value> =
        within_deadline(redis::cmd("CLUSTER").arg("SLOTS").query_async(&mut socket.commands)).await?;
    let ranges: Option<Vec<_>> = entries.iter().map(|entry| SlotRange::parse(source, entry.as_sequence()?)).collect();
    // A new or reset node lists no slots, and must not erase the map that other nodes gave.
    ranges.filter(|ranges| !ranges.is_empty()).ok_or_else(|| "CLUSTER SLOTS lists no slot with a master".into())
}
