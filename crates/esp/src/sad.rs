//! The Security Association Database (SAD) of RFC 4301: the installed SA sets, by our SPIs.

use std::collections::HashMap;
use std::sync::Arc;

use ims_ipsec::Spi;
use ims_sip::Channel;
use parking_lot::RwLock;

use crate::InstallError;
use crate::sa_set::{InstalledSet, Lifecycle};

#[derive(Default)]
pub(crate) struct Sad(RwLock<Table>);

#[derive(Default)]
struct Table {
    /// Each SA set is listed under both of our SPIs.
    by_spi: HashMap<Spi, Arc<InstalledSet>>,
    /// How many SA sets are not closing.
    open: usize,
}

impl Table {
    fn forget(&mut self, set: &InstalledSet) {
        let mut state = set.state.lock();
        if std::mem::replace(&mut state.lifecycle, Lifecycle::Gone) != Lifecycle::Gone {
            state.connections = [None, None];
            self.by_spi.remove(&set.spis[0]);
            self.by_spi.remove(&set.spis[1]);
        }
    }
}

impl Sad {
    pub(crate) fn sets(&self) -> usize {
        self.0.read().open
    }

    pub(crate) fn find(&self, spi: Spi) -> Option<Arc<InstalledSet>> {
        self.0.read().by_spi.get(&spi).cloned()
    }

    pub(crate) fn find_open(&self, spi: Spi) -> Option<Arc<InstalledSet>> {
        self.find(spi).filter(|set| set.state.lock().lifecycle == Lifecycle::Open)
    }

    pub(crate) fn by_channel(&self, channel: Channel) -> Option<Arc<InstalledSet>> {
        self.find_open(Spi::new(channel.0.try_into().ok()?)?).filter(|set| set.channel() == channel)
    }

    pub(crate) fn install(&self, set: Arc<InstalledSet>) -> Result<Channel, InstallError> {
        let mut table = self.0.write();
        for spi in set.spis {
            match table.by_spi.get(&spi).cloned() {
                Some(other) if other.state.lock().lifecycle == Lifecycle::Open => {
                    return Err(InstallError::SpiInUse(spi));
                }
                Some(closing) => table.forget(&closing),
                None => {}
            }
        }
        table.by_spi.extend(set.spis.map(|spi| (spi, Arc::clone(&set))));
        table.open += 1;
        Ok(set.channel())
    }

    pub(crate) fn remove(&self, channel: Channel) {
        let Some(set) = self.by_channel(channel) else { return };
        {
            let (mut table, mut state) = (self.0.write(), set.state.lock());
            if state.lifecycle != Lifecycle::Open {
                return;
            }
            state.lifecycle = Lifecycle::Closing;
            table.open -= 1;
            state.connections.iter().flatten().for_each(|connection| connection.removed.cancel());
        }
        self.forget_if_closed(&set);
    }

    /// A removed SA set stays in the SAD until its last TCP connection has ended, to receive the peer's
    /// acknowledgements.
    pub(crate) fn forget_if_closed(&self, set: &InstalledSet) {
        let state = set.state.lock();
        let is_closed = state.lifecycle == Lifecycle::Closing && state.connections.iter().all(Option::is_none);
        drop(state);
        if is_closed {
            self.0.write().forget(set);
        }
    }
}
