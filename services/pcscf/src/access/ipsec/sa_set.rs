//! One stored SA set (two pairs of security associations), and its conversion for the ESP layer.

use std::net::IpAddr;
use std::num::NonZeroU16;

use ims_auth::{Ck, Ik};
use ims_cscf::Cscf;
use ims_esp::SequenceNumbers;
use ims_ipsec::{Associations, Mode, SaEndpoint, Spi};
use ims_runtime::UnixTime;
use ims_sip::Channel;

use crate::stored::{SaSet, StoredEndpoint, StoredSequenceNumbers};

const KEYS: &str = "esp-keys";

impl SaSet {
    pub fn seal_keys(cscf: &Cscf, ck: &Ck, ik: &Ik) -> String {
        cscf.seal(KEYS, &[ck.as_bytes(), ik.as_bytes()].concat())
    }

    pub fn channel(&self) -> Channel {
        Channel(self.local().spi_s.into())
    }

    pub fn local(&self) -> StoredEndpoint {
        self.local.unwrap_or_default()
    }

    pub fn peer(&self) -> StoredEndpoint {
        self.peer.unwrap_or_default()
    }

    pub fn expiry(&self) -> UnixTime {
        UnixTime::from_millis(self.expires_at)
    }

    /// Skips one sequence number for each millisecond of the set's life, which is more than any phone is sent. This is
    /// done after a restart, because a store that fails over can lose its last writes.
    pub fn skip_ahead(&mut self, now: UnixTime) {
        let age = now.as_millis().saturating_sub(self.made_at).min((u32::MAX / 2).into()) as u32;
        let StoredSequenceNumbers { limit_at_client, limit_at_server, .. } =
            self.sequence_numbers.get_or_insert_default();
        [limit_at_client, limit_at_server].into_iter().for_each(|limit| *limit = age.max(*limit));
    }

    /// `None` if the keys were sealed under another token key, or the four SPIs are not distinct.
    pub fn activated(&self, cscf: &Cscf, peer: IpAddr) -> Option<ims_esp::SaSet> {
        let keys = cscf.open(KEYS, &self.keys)?;
        let (ck, ik) = keys.split_at_checked(16)?;
        let (ck, ik) = (Ck::from_slice(ck).ok()?, Ik::from_slice(ik).ok()?);
        let (suite, local, remote) = (self.suite.parse().ok()?, self.local().endpoint()?, self.peer().endpoint()?);
        Some(ims_esp::SaSet {
            associations: Associations::new(suite, &ck, &ik, local, remote).ok()?,
            mode: if self.is_encapsulated { Mode::UdpEncapsulatedTunnel } else { Mode::Transport },
            peer,
            progress: self.sequence_numbers.as_ref()?.progress(),
        })
    }
}

impl std::fmt::Debug for SaSet {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?} set {}", self.stage(), self.local().spi_s)
    }
}

impl StoredEndpoint {
    pub fn endpoint(self) -> Option<SaEndpoint> {
        let port = |port: u32| NonZeroU16::new(port.try_into().ok()?);
        let (spi_c, spi_s) = (Spi::new(self.spi_c)?, Spi::new(self.spi_s)?);
        Some(SaEndpoint { spi_c, spi_s, port_c: port(self.port_c)?, port_s: port(self.port_s)? })
    }
}

impl From<SaEndpoint> for StoredEndpoint {
    fn from(SaEndpoint { spi_c, spi_s, port_c, port_s }: SaEndpoint) -> Self {
        Self { spi_c: spi_c.get(), spi_s: spi_s.get(), port_c: port_c.get().into(), port_s: port_s.get().into() }
    }
}

impl StoredSequenceNumbers {
    fn progress(&self) -> SequenceNumbers {
        SequenceNumbers {
            received: [self.received_at_client, self.received_at_server],
            send_limit: [self.limit_at_client, self.limit_at_server],
            outer_port: self.outer_port.and_then(|port| port.try_into().ok()),
            inner: self.inner_local.parse().ok().zip(self.inner_peer.parse().ok()),
        }
    }
}

impl From<SequenceNumbers> for StoredSequenceNumbers {
    fn from(SequenceNumbers { received, send_limit, outer_port, inner }: SequenceNumbers) -> Self {
        let (inner_local, inner_peer) =
            inner.map(|(own, peer)| (own.to_string(), peer.to_string())).unwrap_or_default();
        let ([received_at_client, received_at_server], [limit_at_client, limit_at_server]) = (received, send_limit);
        let outer_port = outer_port.map(u32::from);
        Self {
            received_at_client,
            received_at_server,
            limit_at_client,
            limit_at_server,
            outer_port,
            inner_local,
            inner_peer,
        }
    }
}
