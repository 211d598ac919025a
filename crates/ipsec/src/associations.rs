//! One end's view of the four security associations that one authentication sets up (TS 33.203 §7.1).

use std::num::NonZeroU32;

use ims_auth::{Ck, Ik};

use crate::keys::Keys;
use crate::{OpenError, ReplayWindow, SaEndpoint, Spi, Suite, TooLarge, esp};

/// One of this end's protected ports. A client port talks to the peer's server port, and the reverse.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Port {
    Client,
    Server,
}

/// An authentic packet that was not seen before.
///
/// The caller must still drop it if the ports inside are not [`Associations::ports`] of `port` (RFC 4301 §5.2), or if
/// it does not handle `next_header`. 59 marks a dummy packet (RFC 4303 §2.6).
#[derive(Debug, PartialEq, Eq)]
pub struct Opened<'a> {
    pub port: Port,
    pub sequence: u32,
    /// The IP protocol number of `payload`.
    pub next_header: u8,
    pub payload: &'a [u8],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("SPI {0} is used twice: the four associations share their keys, so each needs its own")]
pub struct SharedSpi(pub Spi);

/// Two outbound and two inbound SAs, with nothing on the heap. It is not `Clone`, because a copy of the replay windows
/// would accept a packet a second time.
#[derive(Debug)]
pub struct Associations {
    suite: Suite,
    keys: Keys,
    local: SaEndpoint,
    peer: SaEndpoint,
    /// Indexed by [`Port`].
    windows: [ReplayWindow; 2],
}

impl Associations {
    /// The four SAs share their keys, so their SPIs must differ. Otherwise IVs would repeat, and a packet could be
    /// reflected to its sender. A P-CSCF that gets this error picks other SPIs.
    pub fn new(suite: Suite, ck: &Ck, ik: &Ik, local: SaEndpoint, peer: SaEndpoint) -> Result<Self, SharedSpi> {
        let mut spis = [local.spi_c, local.spi_s, peer.spi_c, peer.spi_s];
        spis.sort_unstable();
        if let Some(pair) = spis.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(SharedSpi(pair[0]));
        }
        let windows = [ReplayWindow::above(0), ReplayWindow::above(0)];
        Ok(Self { suite, keys: Keys::derive(suite, ck, ik), local, peer, windows })
    }

    /// Refuses from now on every packet to `port` whose sequence number is `floor` or less.
    ///
    /// After a restart no old packet is accepted, provided that the stored floor was at least each packet's number
    /// before that packet was acted on.
    pub fn resume(&mut self, port: Port, floor: u32) {
        self.windows[port as usize] = ReplayWindow::above(floor.max(self.highest_received(port)));
    }

    /// What to store for [`resume`](Self::resume).
    pub fn highest_received(&self, port: Port) -> u32 {
        self.windows[port as usize].highest()
    }

    pub fn suite(&self) -> Suite {
        self.suite
    }

    pub fn local(&self) -> SaEndpoint {
        self.local
    }

    pub fn peer(&self) -> SaEndpoint {
        self.peer
    }

    /// The number of `port`, and of the peer's port that it talks to.
    pub fn ports(&self, port: Port) -> (u16, u16) {
        match port {
            Port::Client => (self.local.port_c.get(), self.peer.port_s.get()),
            Port::Server => (self.local.port_s.get(), self.peer.port_c.get()),
        }
    }

    /// The length of the packet that [`seal`](Self::seal) makes from `payload` bytes.
    pub fn sealed_len(&self, payload: usize) -> usize {
        esp::sealed_len(&self.keys, payload)
    }

    /// Appends to `out` the ESP packet that carries `payload`, of IP protocol `next_header`, from our port `from`.
    ///
    /// The caller counts `sequence` for each port, and must never use a number twice with the same CK, IK and SPI,
    /// even across a restart: the IV is made from it. When the numbers run out, the set needs new keys.
    pub fn seal(
        &self,
        from: Port,
        sequence: NonZeroU32,
        next_header: u8,
        payload: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), TooLarge> {
        let spi = match from {
            Port::Client => self.peer.spi_s,
            Port::Server => self.peer.spi_c,
        };
        esp::seal(&self.keys, spi, sequence.get(), next_header, payload, out)
    }

    /// Checks and decrypts in place one packet, given from its SPI to its ICV.
    ///
    /// The ICV is checked before the replay window, so that a forgery is never counted as a replay. A packet that is
    /// not authentic changes neither the window nor `packet`.
    pub fn open<'a>(&mut self, packet: &'a mut [u8]) -> Result<Opened<'a>, OpenError> {
        let (spi, sequence) = esp::header_of(packet)?;
        let port = match spi {
            spi if spi == self.local.spi_c.get() => Port::Client,
            spi if spi == self.local.spi_s.get() => Port::Server,
            _ => return Err(OpenError::UnknownSpi),
        };
        let body = esp::unprotect(&self.keys, packet)?;
        if !self.windows[port as usize].accept(sequence) {
            return Err(OpenError::Replayed(sequence));
        }
        let (next_header, payload) = esp::unpad(body)?;
        Ok(Opened { port, sequence, next_header, payload })
    }
}
