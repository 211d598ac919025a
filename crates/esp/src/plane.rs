//! What all parts of the data plane share: the SAD, the sockets and the tasks.
//!
//! Locks are taken in the order SAD, SA set, socket. The owner and SIP are called with none of them held.

use std::net::{IpAddr, SocketAddr};

use ims_ipsec::{Mode, Port};
use ims_sip::DropReason;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::packet::Protocol;
use crate::sa_set::{InstalledSet, SetState};
use crate::sad::Sad;
use crate::sockets::Sockets;
use crate::{Discard, OnDrop};

/// RFC 3948 §2.3.
pub(crate) const NAT_KEEP_ALIVE: &[u8] = &[0xff];

pub(crate) struct DataPlane {
    pub(crate) sad: Sad,
    pub(crate) sockets: Sockets,
    on_drop: Option<OnDrop>,
    runtime: Handle,
    stop: CancellationToken,
}

impl DataPlane {
    pub(crate) fn new(sockets: Sockets, on_drop: Option<OnDrop>) -> Self {
        Self { sad: Sad::default(), sockets, on_drop, runtime: Handle::current(), stop: CancellationToken::new() }
    }

    /// Runs `task` until the plane stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.runtime.spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    pub(crate) fn stop(&self) {
        self.stop.cancel();
        self.sockets.close();
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.stop.is_cancelled()
    }

    pub(crate) fn discard(&self, reason: Discard, from: IpAddr) {
        if let Some(on_drop) = &self.on_drop {
            on_drop(reason, from);
        }
    }

    /// Seals and sends a packet. The SA set stays locked, so that packets leave in the order of their sequence numbers.
    pub(crate) fn emit(
        &self,
        set: &InstalledSet,
        state: &mut SetState,
        port: Port,
        protocol: Protocol,
        bytes: &mut [u8],
    ) -> Result<(), DropReason> {
        let sealed = set.seal(state, port, protocol, bytes)?;
        self.transmit(set, state, &sealed)
    }

    pub(crate) fn transmit(&self, set: &InstalledSet, state: &SetState, bytes: &[u8]) -> Result<(), DropReason> {
        let socket = self.sockets.local_for(set.peer).and_then(|local| local.socket(set.mode));
        let socket = socket.ok_or(DropReason::SendFailed)?;
        let port = match set.mode {
            Mode::Transport => socket.port,
            Mode::UdpEncapsulatedTunnel => state.outer_port().ok_or(DropReason::SendFailed)?,
        };
        socket.send(bytes, SocketAddr::new(set.peer, port))
    }
}
