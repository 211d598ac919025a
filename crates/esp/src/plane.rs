//! The state that a data plane's handles and tasks share: the table of sets, and the way out for their packets.
//!
//! The table is locked before a set, and a set before a socket. The owner and SIP are called with none of them held.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ims_ipsec::{Mode, Port, Spi};
use ims_sip::{Channel, DropReason, Endpoint, Incoming, Intake};
use parking_lot::RwLock;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::carrier::EspCarrier;
use crate::inbound::NAT_KEEP_ALIVE;
use crate::ledger::{self, Bound};
use crate::packet::Protocol;
use crate::set::{Entry, Life, State};
use crate::wire::Wire;
use crate::{Config, Discard, InstallError, Ledger, OnDrop, Set};

#[derive(Default)]
struct Table {
    /// Each set is here under both of our SPIs.
    by_spi: HashMap<Spi, Arc<Entry>>,
    /// Those that are not closing.
    open: usize,
}

impl Table {
    fn forget(&mut self, entry: &Entry) {
        let mut state = entry.state.lock();
        if std::mem::replace(&mut state.life, Life::Gone) != Life::Gone {
            state.connections = [None, None];
            self.by_spi.remove(&entry.spis[0]);
            self.by_spi.remove(&entry.spis[1]);
        }
    }
}

pub(crate) struct Plane {
    pub(crate) wire: Wire,
    pub(crate) intake: Intake,
    pub(crate) ledger: RwLock<Option<Arc<dyn Ledger>>>,
    /// Bytes that may still wait for the ledger.
    pub(crate) backlog: Arc<Semaphore>,
    /// Connections that may still be made, indexed by [`Port`]. Those we open are counted apart from those we
    /// accept, so that peers cannot use them up.
    pub(crate) connections: [Arc<Semaphore>; 2],
    pub(crate) gather_time: Duration,
    table: RwLock<Table>,
    on_drop: Option<OnDrop>,
    runtime: Handle,
    stop: CancellationToken,
}

impl Plane {
    pub(crate) fn start(wire: Wire, config: Config) -> (Arc<Self>, Endpoint, Incoming) {
        let Config { mut sip, on_drop, .. } = config;
        sip.bind = SocketAddr::new(wire.sides[0].address, wire.server_port.get());
        let connections = sip.limits.connections.min(Semaphore::MAX_PERMITS);
        let (mut carried, gather_time) = (None, sip.limits.gather_time);
        let plane = Arc::new_cyclic(|plane| {
            let (endpoint, incoming, intake) = Endpoint::carried(sip, Arc::new(EspCarrier(plane.clone())));
            carried = Some((endpoint, incoming));
            Self {
                wire,
                intake,
                gather_time,
                ledger: RwLock::default(),
                backlog: Arc::new(Semaphore::new(ledger::TOTAL_BYTES)),
                connections: [connections; 2].map(|permits| Arc::new(Semaphore::new(permits))),
                table: RwLock::default(),
                on_drop,
                runtime: Handle::current(),
                stop: CancellationToken::new(),
            }
        });
        plane.listen();
        let (endpoint, incoming) = carried.expect("new_cyclic has run its closure");
        (plane, endpoint, incoming)
    }

    /// Runs `task` until the plane stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.runtime.spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    pub(crate) fn stop(&self) {
        self.stop.cancel();
        self.wire.close();
    }

    pub(crate) fn discard(&self, reason: Discard, from: IpAddr) {
        if let Some(on_drop) = &self.on_drop {
            on_drop(reason, from);
        }
    }

    pub(crate) fn sets(&self) -> usize {
        self.table.read().open
    }

    pub(crate) fn entry(&self, spi: Spi) -> Option<Arc<Entry>> {
        self.table.read().by_spi.get(&spi).cloned()
    }

    pub(crate) fn open_entry(&self, spi: Spi) -> Option<Arc<Entry>> {
        self.entry(spi).filter(|entry| entry.state.lock().life == Life::Open)
    }

    pub(crate) fn channel(&self, channel: Channel) -> Option<Arc<Entry>> {
        self.open_entry(Spi::new(channel.0.try_into().ok()?)?).filter(|entry| entry.channel() == channel)
    }

    pub(crate) fn install(&self, set: Set) -> Result<Channel, InstallError> {
        let side = self.wire.side_for(set.peer).ok_or(InstallError::NoAddress(set.peer))?;
        side.socket(set.mode).ok_or(InstallError::Mode(set.mode))?;
        let entry = Arc::new(Entry::new(set, side.address));
        let mut table = self.table.write();
        for spi in entry.spis {
            match table.by_spi.get(&spi).cloned() {
                Some(other) if other.state.lock().life == Life::Open => return Err(InstallError::SpiInUse(spi)),
                Some(closing) => table.forget(&closing),
                None => {}
            }
        }
        table.by_spi.extend(entry.spis.map(|spi| (spi, Arc::clone(&entry))));
        table.open += 1;
        Ok(entry.channel())
    }

    pub(crate) fn remove(&self, channel: Channel) {
        let Some(entry) = self.channel(channel) else { return };
        {
            let (mut table, mut state) = (self.table.write(), entry.state.lock());
            if state.life != Life::Open {
                return;
            }
            state.life = Life::Closing;
            table.open -= 1;
            state.connections.iter().flatten().for_each(|slot| slot.end());
        }
        self.forget_if_closed(&entry);
    }

    /// A removed set stays in the table until its last connection has ended, to hear the peer's acknowledgements.
    pub(crate) fn forget_if_closed(&self, entry: &Entry) {
        let state = entry.state.lock();
        let is_closed = state.life == Life::Closing && state.connections.iter().all(Option::is_none);
        drop(state);
        if is_closed {
            self.table.write().forget(entry);
        }
    }

    /// Sends a datagram or segment from our `port`, now or once the ledger has given it a number.
    pub(crate) fn send(
        self: &Arc<Self>,
        entry: &Arc<Entry>,
        port: Port,
        protocol: Protocol,
        mut bytes: Vec<u8>,
    ) -> Result<(), DropReason> {
        let mut state = entry.state.lock();
        if state.life == Life::Gone || self.stop.is_cancelled() {
            return Err(DropReason::SendFailed);
        }
        if state.runs_low(port) && self.ledger.read().is_some() {
            let must_wait = state.is_at_limit(port);
            let waiting = self.ask_ledger(entry, &mut state);
            if must_wait {
                let is_held = waiting.hold(&self.backlog, Bound::Out, port, protocol, bytes);
                return if is_held { Ok(()) } else { Err(DropReason::QueueFull) };
            }
        }
        self.emit(entry, &mut state, port, protocol, &mut bytes)
    }

    /// The set stays locked, so that packets leave in the order of their numbers.
    pub(crate) fn emit(
        &self,
        entry: &Entry,
        state: &mut State,
        port: Port,
        protocol: Protocol,
        bytes: &mut [u8],
    ) -> Result<(), DropReason> {
        let sealed = entry.seal(state, port, protocol, bytes)?;
        self.transmit(entry, state, &sealed)
    }

    fn transmit(&self, entry: &Entry, state: &State, bytes: &[u8]) -> Result<(), DropReason> {
        let socket = self.wire.side_for(entry.peer).and_then(|side| side.socket(entry.mode));
        let socket = socket.ok_or(DropReason::SendFailed)?;
        let port = match entry.mode {
            Mode::Transport => socket.port,
            Mode::UdpEncapsulatedTunnel => state.outer_port().ok_or(DropReason::SendFailed)?,
        };
        socket.send(bytes, SocketAddr::new(entry.peer, port))
    }

    pub(crate) fn keep_alive(&self, channel: Channel) {
        if let Some(entry) = self.channel(channel).filter(|entry| entry.mode == Mode::UdpEncapsulatedTunnel) {
            // One that is lost is made up for by the next.
            let _ = self.transmit(&entry, &entry.state.lock(), NAT_KEEP_ALIVE);
        }
    }
}
