//! One phone's SA sets, their lifetimes and the hand-over between them (TS 24.229 §5.2.2.2, TS 33.203 §7.4.2a).
//!
//! A set is two pairs of security associations. Its conversion for the ESP layer is here too. There is no I/O here.

use std::net::IpAddr;
use std::num::NonZeroU16;
use std::time::Duration;

use ims_auth::{Ck, Ik};
use ims_cscf::Cscf;
use ims_esp::SequenceNumbers;
use ims_ipsec::{Associations, Mode, SaEndpoint, Spi};
use ims_runtime::UnixTime;
use ims_sip::Channel;
use ims_store::{Change, Record};

use crate::phone::{SaOwner, digest};
use crate::stored::{SaSet, SaSets, SaStage, StoredEndpoint, StoredSequenceNumbers};

/// The purpose of the token that holds a set's CK and IK.
const KEYS: &str = "esp-keys";
/// In use, new, temporary, and one that is closing. Each needs a client port of its own.
pub const MAX_SETS: usize = 4;
/// The reg-await-auth timer, which is the life of a temporary set.
pub const AWAIT_AUTH: Duration = Duration::from_secs(240);
/// 64*T1, in which every transaction ends.
const CLOSING: Duration = Duration::from_secs(32);
/// How long a set outlives its registration.
const MARGIN: Duration = Duration::from_secs(30);

impl Record for SaSets {
    const KIND: &'static str = "esp";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
    const REBUILDABLE: bool = true;
}

impl SaSets {
    pub fn owner(&self) -> Option<SaOwner> {
        Some(SaOwner { ip: self.ip.parse().ok()?, user: digest(&self.impi), is_emergency: self.is_emergency })
    }

    pub fn get(&self, channel: Channel) -> Option<&SaSet> {
        self.sets.iter().find(|set| set.channel() == channel)
    }

    pub fn get_mut(&mut self, channel: Channel) -> Option<&mut SaSet> {
        self.sets.iter_mut().find(|set| set.channel() == channel)
    }

    pub fn at(&self, stage: SaStage) -> Option<&SaSet> {
        self.sets.iter().rfind(|set| set.stage() == stage)
    }

    /// The set for our requests. The new set takes over once the one in use would expire before a transaction ends.
    pub fn for_sending(&self, now: UnixTime) -> Option<&SaSet> {
        let (in_use, new) = (self.at(SaStage::InUse), self.at(SaStage::New));
        in_use.filter(|set| set.expiry() >= now + CLOSING).or(new).or(in_use)
    }

    /// Makes room for a temporary set, before a challenge to a REGISTER that came `over` a set or unprotected. The
    /// previous challenge's set is deleted, unless it has to carry this challenge.
    pub fn make_room(&mut self, over: Option<Channel>, now: UnixTime) {
        let carries = |set: &SaSet| Some(set.channel()) == over;
        self.sets.retain(|set| !matches!(set.stage(), SaStage::Temporary | SaStage::Failed) || carries(set));
        over.into_iter().for_each(|channel| self.fail(channel, now));
        while self.sets.len() >= MAX_SETS {
            let spare = self.sets.iter().position(|set| set.stage() == SaStage::Old && !carries(set));
            self.sets.remove(spare.unwrap_or_default());
        }
    }

    /// Applies a 200 to a REGISTER that came `over` a set. `until` is `None` if the phone is no longer registered.
    pub fn accept(&mut self, over: Channel, until: Option<UnixTime>, now: UnixTime) {
        if let Some(terms) =
            self.get_mut(over).filter(|set| set.stage() == SaStage::Temporary).map(|it| it.terms.take())
        {
            let is_initial = terms.is_none_or(|terms| terms.is_initial);
            let earlier = self.sets.iter().filter(|set| set.channel() != over).map(|set| set.expires_at).max();
            self.sets.retain(|set| set.channel() == over || (!is_initial && set.stage() == SaStage::InUse));
            let stage = if self.sets.len() == 1 { SaStage::InUse } else { SaStage::New };
            if let Some(set) = self.get_mut(over) {
                set.set_stage(stage);
                set.expires_at = earlier.unwrap_or_default().max((now + CLOSING).as_millis());
            }
        }
        let Some(until) = until else { return self.close(&self.established(), now) };
        // If the phone refreshed over a set that has been replaced, the set in use is extended instead.
        let is_current = |set: &SaSet| set.channel() == over && matches!(set.stage(), SaStage::New | SaStage::InUse);
        let current = self.sets.iter().position(is_current);
        let current = current.or_else(|| self.sets.iter().rposition(|set| set.stage() == SaStage::InUse));
        if let Some(set) = current.and_then(|at| self.sets.get_mut(at)) {
            set.expires_at = set.expires_at.max((until + MARGIN).as_millis());
        }
    }

    /// A request came over the new set, so the phone has changed to it.
    pub fn take_into_use(&mut self, channel: Channel, now: UnixTime) {
        if self.get(channel).is_some_and(|set| set.stage() == SaStage::New) {
            for set in &mut self.sets {
                match set.stage() {
                    SaStage::InUse => set.close_as(SaStage::Old, now),
                    SaStage::New => set.set_stage(SaStage::InUse),
                    SaStage::Temporary | SaStage::Old | SaStage::Failed => {}
                }
            }
        }
    }

    /// Marks a temporary set as failed. It stays for a while, to carry the refusal.
    pub fn fail(&mut self, channel: Channel, now: UnixTime) {
        if let Some(set) = self.get_mut(channel).filter(|set| set.stage() == SaStage::Temporary) {
            set.close_as(SaStage::Failed, now);
        }
    }

    /// Drops the temporary set of a challenge that the phone refused, since the phone never created its side.
    pub fn abandon(&mut self, nonce: &str) {
        if self.made_by(nonce).is_some() {
            self.drop_temporary();
        }
    }

    /// Closes sets whose last registration has ended, leaving time for its 200 and its last NOTIFY (§5.2.5).
    pub fn close(&mut self, channels: &[Channel], now: UnixTime) {
        let ending = self.sets.iter_mut().filter(|set| channels.contains(&set.channel()));
        ending.for_each(|set| set.close_as(set.stage(), now));
    }

    /// Shortens sets whose last registration now ends at `until`.
    pub fn shorten(&mut self, channels: &[Channel], until: UnixTime) {
        let ending = self.sets.iter_mut().filter(|set| channels.contains(&set.channel()));
        ending.for_each(|set| set.expires_at = set.expiry().min(until + MARGIN).as_millis());
    }

    pub fn established(&self) -> Vec<Channel> {
        self.sets.iter().filter(|set| set.stage() != SaStage::Temporary).map(SaSet::channel).collect()
    }

    /// The temporary set of the challenge with this nonce.
    pub fn made_by(&self, nonce: &str) -> Option<&SaSet> {
        self.at(SaStage::Temporary).filter(|set| set.terms.as_ref().is_some_and(|terms| terms.nonce == nonce))
    }

    pub fn drop_temporary(&mut self) {
        self.sets.retain(|set| set.stage() != SaStage::Temporary);
    }

    pub fn expire(&mut self, now: UnixTime) {
        self.sets.retain(|set| set.expiry() > now);
    }

    pub fn next_expiry(&self) -> Option<UnixTime> {
        self.sets.iter().map(SaSet::expiry).min()
    }

    pub fn into_change(self, now: UnixTime) -> Change<Self> {
        match self.sets.iter().map(SaSet::expiry).max() {
            Some(last) => Change::put(self).ttl(last.since(now)),
            None => Change::delete(),
        }
    }
}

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

    fn close_as(&mut self, stage: SaStage, now: UnixTime) {
        self.set_stage(stage);
        self.expires_at = self.expires_at.min((now + CLOSING).as_millis());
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
